"""The loss and the violations of a run's answer over its samples, and whether it is feasible."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions, trees
from constrax._core.reductions import dot
from constrax._core.types import PyTree, Scalar
from constrax._linalg.operators import finite
from constrax.constraints import Constraints
from constrax.loops import tolerance
from constrax.loops.tallies import Ruler, Tally, excess, labelled
from constrax.rates.counting import Counts
from constrax.rates.family import as_rates


class Sample(NamedTuple):
    """The means over some batches of one shape.

    Attributes:
        loss: The loss.
        members: By label.
        batches: How many stand behind the members' means.
        size: The weight of each.
        unseen: The share of its sampling variance that a mean has; 0 if it is of all the data.
    """

    loss: jax.Array
    members: dict[str, Tally | Counts]
    batches: jax.Array
    size: jax.Array
    unseen: jax.Array


class Finding(NamedTuple):
    """The worst violation of some rows, and whether each is within its own tolerance."""

    violation: jax.Array
    holds: jax.Array

    @classmethod
    def of(cls, excesses: jax.Array, allowed: jax.Array) -> "Finding":
        """From each row's excess and tolerance."""
        return cls(reductions.largest(excesses.reshape(-1)), jnp.all(excesses <= allowed))

    @classmethod
    def joined(cls, findings: Sequence["Finding"]) -> "Finding":
        """Of all their rows."""
        violation = reductions.largest(trees.flat([finding.violation for finding in findings]))
        return cls(violation, jnp.all(jnp.array([finding.holds for finding in findings], bool)))

    def feasible(self, tol: Scalar | None) -> jax.Array:
        """The one verdict of the training drivers. A given `tol` is in the constraints' units."""
        return self.holds if tol is None else self.violation <= tol


def loss_of(samples: Sequence[Sample]) -> jax.Array:
    """The mean over all examples."""
    return _pooled(samples, lambda sample: sample.loss)


def of_members(samples: Sequence[Sample]) -> dict[str, Finding]:
    """By label, for all but the rates."""
    tallied = [label for label, found in samples[0].members.items() if isinstance(found, Tally)]
    return {label: _of_member(samples, label) for label in tallied}


def of_family(constraints: Constraints, params: PyTree, *, has_tol: bool) -> Finding:
    """Of a family that reads no data."""
    tallies: Any = Ruler(has_tol).of_family(constraints, params, None, is_sampled=False)
    return Finding.joined([*map(_of_own_rows, tallies.values())])


def counts_of(samples: Sequence[Sample]) -> dict[str, Counts]:
    """By label, the counts of the rates over all batches."""
    parts = [
        {
            k: jax.tree.map(s.batches.__mul__, m)
            for k, m in s.members.items()
            if isinstance(m, Counts)
        }
        for s in samples
    ]
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def of_rates(
    constraints: Constraints, params: PyTree, counts: dict[str, Counts], unseen: jax.Array
) -> dict[str, Finding]:
    """By label. A rate's terms are the rates that it combines."""
    found = {}
    for label, sums in counts.items():
        rates = as_rates(labelled(constraints)[label])
        assert rates is not None
        rows, sampled = rates.judged(params, sums)
        excesses, sizes = excess(rows), jnp.abs(rates.statement.matrix)
        # A scale that has overflowed allows nothing.
        scales = finite(sums.scales())
        allowed = tolerance.ACCURACY * dot(sizes, scales.ravel())[None]
        if sampled is not None:
            variances = unseen * dot(sizes**2, sampled.variances().ravel())
            thirds = unseen * dot(rates.statement.matrix**3, sampled.third_cumulants().ravel())
            thirds = jnp.stack([thirds, -thirds])[: len(excesses)]
            allowed += tolerance.sampling_error(excesses, variances[None], thirds)
        found[label] = Finding.of(excesses, allowed)
    return found


def _of_member(samples: Sequence[Any], label: str) -> Finding:
    # Batches that give another number of means, as sequences of another length do, have other rows.
    alike = collections.defaultdict(list)
    for sample in samples:
        alike[sample.members[label].means.size].append(sample)
    own = [_of_own_rows(sample.members[label]) for sample in samples]
    return Finding.joined(own + [_of_means(group, label) for size, group in alike.items() if size])


def _of_own_rows(tally: Tally) -> Finding:
    return Finding(tally.violation.value, tally.fails.value == 0)


def _of_means(samples: list[Sample], label: str) -> Finding:
    tally = _pooled(samples, lambda sample: sample.members[label])
    batches = jnp.maximum(sum(sample.batches for sample in samples) - 1, 1)
    spread = tally.squares - tally.means**2
    skew = tally.cubes - 3 * tally.means * spread - tally.means**3
    share = samples[0].unseen / batches
    error = tolerance.sampling_error(tally.means, share * spread, share * skew / batches)
    return Finding.of(tally.means, tally.allowed / tally.tried + error)


def _pooled(samples: Sequence[Sample], part: Callable[[Any], PyTree]) -> PyTree:
    """The mean of a part of each, weighted by their examples."""
    if len(samples) == 1:
        return part(samples[0])
    weights = jnp.stack([sample.batches * sample.size for sample in samples])
    shares = weights / jnp.sum(weights)

    def mean(*leaves: jax.Array) -> jax.Array:
        return sum(
            (share * leaf for share, leaf in zip(shares, leaves, strict=True)), jnp.zeros(())
        )

    return jax.tree.map(mean, *map(part, samples))
