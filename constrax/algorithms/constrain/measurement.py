"""Measuring the norms of the rows' gradients and their curvature, which takes further passes."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._compile import internals
from constrax._core import trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where
from constrax.algorithms.constrain.penalty import Check, Penalty
from constrax.algorithms.constrain.response import opposing_gradient, opposing_slope
from constrax.algorithms.constrain.step import Step
from constrax.constraints.base import Constraints, OnPart, Pullback
from constrax.constraints.grids import Listed
from constrax.constraints.lattices import Pairs
from constrax.constraints.matrices import Linear
from constrax.constraints.schedules import Scheduled

# One call in this many measures, which then adds under a tenth to a run.
PERIOD = 64
# Norms change fastest at the start.
_EARLY_CALLS = 0, 1, 4, 16, 64
# One in this many does while a rule says that it is urgent.
_URGENT_PERIOD = 4
# Random directions in a measurement. Four give a row's squared norm to about 70%. Up to so many
# rows, a pass for each costs the same and is exact.
PROBES = 4
# The weight of a new measurement in the running mean of a norm.
_NEW_WEIGHT = 0.5
# That of a lower one of a noisy row. Most batches fall short of the mean if a few far exceed it.
_LOWER_WEIGHT = 1 / 8
# That of a single probe at every step, which makes the mean good to about 40%.
_PROBE_WEIGHT = 1 / 8
# A measurement this many times below the mean is no chance: the gradient has shrunk.
_SHRUNK = 30
# The curvature follows a rise at once, and falls by at most this factor at a measurement.
_CURVATURE_DECAY = 0.5


class Measurement(NamedTuple):
    """A sample of each ‖∇cᵢ‖², and of L. Zeros stand for no news."""

    squared_norms: jax.Array | None
    curvature: jax.Array

    def applied_to(self, check: Check) -> Check:
        """The check with what has been learned."""
        if self.squared_norms is not None:
            check = check._replace(squared_norms=_blended(check, self.squared_norms))
        curvature = jnp.maximum(_CURVATURE_DECAY * check.curvature, self.curvature)
        curvature = jnp.maximum(curvature, check.least_curvature)
        is_news = (self.curvature > 0) & jnp.isfinite(curvature)
        return check._replace(curvature=jnp.where(is_news, curvature, check.curvature))


def is_due(
    calls: jax.Array, is_urgent: jax.Array | bool = False, period: int = PERIOD
) -> jax.Array:
    """Whether a call measures.

    A few early calls do, and after the first period one call of each. It is drawn at random, so
    that batches which take turns are all seen. The draws are the same for every key, since under
    `vmap` all runs pay for a measurement that any of them makes.
    """

    def drawn(call: jax.Array, label: int, size: int) -> jax.Array:
        return Draws.at(jnp.zeros(2, jnp.uint32), call).integers(jnp.int32(label), size)

    block, place = jnp.divmod(calls, period)
    is_early = jnp.any(calls == np.array(_EARLY_CALLS, np.int32))
    is_drawn = (block > 0) & (place == drawn(block, 2, period))
    return is_early | is_drawn | is_urgent & (drawn(calls, 1, _URGENT_PERIOD) == 0)


class Push(NamedTuple):
    """The start of the power method for a check's curvature.

    Attributes:
        check: With the sample of its norms taken in.
        sample: That sample, unless the rule measures its norms itself.
        terms: The penalty's, scaled to a largest of 1.
        active: The rows that count.
        idle: Whether none has a penalty.
    """

    check: Check
    sample: jax.Array | None
    terms: jax.Array
    active: jax.Array
    idle: jax.Array

    @classmethod
    def of(cls, check: Check, sample: jax.Array | None, step: Step) -> "Push":
        """In the direction of the penalty's gradient."""
        check = Measurement(sample, jnp.zeros_like(check.curvature)).applied_to(check)
        penalty = Penalty.of(check, step)
        terms = penalty.shares * penalty.term
        # With no row active, the next to be is not known, and so all count.
        idle, counts = ~jnp.any(terms != 0), jnp.bool_(True)
        if check.is_noisy and sample is None:
            # But an example's two bounds would cancel, and nothing else tells their size.
            values = check.rows.values()
            counts = (values >= jnp.minimum(jnp.mean(values), 0)) | (values == jnp.max(values))
        terms = jnp.where(idle, check.rows.side() * counts, terms)
        active = idle & counts | penalty.is_active
        return cls(check, sample, terms / jnp.max(jnp.abs(terms)), active, idle)

    @property
    def weights(self) -> jax.Array:
        """Of each row's own gradient, whose sum is the direction d."""
        return self.terms * self.check.inverse_norms

    def stretch(self, image: jax.Array) -> jax.Array:
        """‖J d‖² over the active rows at unit length, from J d."""
        return jnp.sum(jnp.where(self.active, self.check.inverse_norms * image, 0) ** 2)

    def measurement(self, length: jax.Array, stretch: jax.Array | None) -> Measurement:
        """From ‖d‖² and, unless there are few rows, its `stretch`."""
        if self.sample is not None and self.sample.size == 1:
            return Measurement(self.sample, jnp.ones_like(length))
        squares = jnp.sum(self.terms**2)
        curvature = ratio_where(squares > 0, length, squares, 0)
        if self.terms.size > PROBES:
            # Half a step more, since one push may miss the stiffest direction.
            curvature = ratio_where(length > TINY, stretch, length, 0)
        # But exact rows show their curvature as they come.
        is_unknown = self.idle & (not self.check.is_noisy)
        return Measurement(self.sample, jnp.where(is_unknown, 0, curvature))


def measure(checks: list[Check], grads: PyTree, step: Step) -> tuple[list[Measurement], jax.Array]:
    """A measurement of each check, and the `opposing_gradient` of a loss with this gradient."""
    found, directions = zip(*(_measure(check, step) for check in checks), strict=True)
    joint = directions[0]
    if len(checks) > 1:
        units = [*map(_unit, directions)]
        joint = functools.reduce(optax.tree.add, units)
        found = with_overlap(found, trees.squared_norm(joint), trees.squared_norm(units))
    norms = map(trees.leaf_norms, (grads, joint))
    return list(found), opposing_gradient(opposing_slope(grads, joint), *norms)


def with_overlap(
    found: Iterable[Measurement], joint: jax.Array, apart: jax.Array
) -> tuple[Measurement, ...]:
    """Members that push the same way would each remove the same violation.

    Of their directions at unit length, `joint` is ‖Σ d‖² and `apart` is Σ ‖d‖².
    """
    overlap = jnp.maximum(ratio_where(apart > TINY, joint, apart, 1), 1)
    return tuple(m._replace(curvature=overlap * m.curvature) for m in found)


def _measure(check: Check, step: Step) -> tuple[Measurement, PyTree]:
    """One check's measurement, and the direction of its penalty's gradient."""
    if check.sample_norms is not None and check.squared_norms.size == 1:
        gradient = check.pullback(check.rows.side())
        length = trees.squared_norm(gradient)
        return Measurement(length[None], jnp.ones_like(length)), gradient
    push = Push.of(check, check.sample_norms and check.sample_norms(), step)
    direction = check.pullback(push.weights)
    stretch = None
    if push.terms.size > PROBES:
        stretch = push.stretch(image_of(check.pullback, push.terms, direction, step))
    return push.measurement(trees.squared_norm(direction), stretch), _unit(direction)


def _unit(direction: PyTree) -> PyTree:
    length = trees.norm(direction)
    return optax.tree.scale(ratio_where(length**2 > TINY, 1, length, 0), trees.widen(direction))


def warn_of_no_gradient(name: str | None) -> None:
    """The warning for a constraint that nothing can enforce."""
    subject = "a constraint" if name is None else f"the constraint {name!r}"
    warnings.warn(
        f"{subject} has no gradient in the parameters that are trained, so training ignores it. "
        "For a share or a count use constrax.rates, or give it a smooth stand-in with "
        "constraints.with_proxy; in a loss, return value + proxy - stop_gradient(proxy).",
        stacklevel=2,
    )


def is_linear(family: Constraints, params: PyTree) -> bool:
    """Whether a family is known to be linear, so that its norms are cheap and exact."""
    if isinstance(family, Scheduled):
        return is_linear(family.family, params)
    if isinstance(family, OnPart):
        return family.part.picks_leaves(params) and is_linear(
            family.family, family.part.get(params)
        )
    if isinstance(family, Listed):
        return (pattern := family.grid.pattern(params)) is not None and pattern.affine
    return isinstance(family, Linear | Pairs)


def is_affine(family: Constraints, params: PyTree) -> bool:
    """Whether a family is linear, or is a function whose gradient does not read the parameters."""

    def gradient(params: PyTree) -> PyTree:
        rows, pullback = family.subset(jnp.zeros(1, jnp.int32), params).linearize(params)
        return pullback(jnp.ones_like(rows.output))

    return is_linear(family, params) or not any(jax.tree.leaves(internals.reads(gradient, params)))


def sampled_norms(
    family: Constraints, pullback: Pullback, like: jax.Array, step: Step
) -> jax.Array:
    """An unbiased sample of each ‖∇cᵢ‖², at a cost that does not grow with the number of rows."""
    if (exact := _exact_norms(family, step)) is not None:
        return exact.astype(like.dtype)
    if like.size <= PROBES:
        each = jnp.eye(like.size, dtype=like.dtype)
        return jax.lax.map(lambda row: trees.squared_norm(pullback(row)), each).astype(like.dtype)
    probes = jax.lax.map(lambda i: _probe(pullback, like, step, i), jnp.arange(PROBES))
    return jnp.mean(probes, axis=0)


def tracked_norms(family: Constraints, pullback: Pullback, old: jax.Array, step: Step) -> jax.Array:
    """The running means `old` after one more probe, for rows that change from step to step."""
    if (exact := _exact_norms(family, step)) is not None:
        return exact.astype(old.dtype)
    if old.size == 1:
        sample = trees.squared_norm(pullback(jnp.ones_like(old)))[None]
        return jnp.where(sample > 0, finite_or(sample, old), old)
    sample = _probe(pullback, old, step, 0)
    usable = (sample > TINY) & (sample < jnp.inf)
    # One probe may fall far short, so a new row starts with its like's geometric mean added.
    logarithms = jnp.log(jnp.where(usable, sample, 1))
    typical = jnp.exp(jnp.sum(logarithms) / jnp.maximum(jnp.sum(usable, dtype=old.dtype), 1))
    moved = jnp.where(old > 0, old + _PROBE_WEIGHT * (sample - old), sample + typical)
    return jnp.where(usable, moved, old)


def _blended(check: Check, sample: jax.Array) -> jax.Array:
    old = check.squared_norms
    kept = jnp.where(check.reliability < 1, old, jnp.minimum(old, _SHRUNK * sample))
    kept = jnp.where(old > 0, kept, sample)
    fall = jnp.maximum(_LOWER_WEIGHT, _NEW_WEIGHT * check.reliability**2)
    weight = jnp.where(sample < kept, fall, _NEW_WEIGHT)
    return jnp.where(sample > 0, finite_or(kept + weight * (sample - kept), old), old)


def _exact_norms(family: Constraints, step: Step) -> jax.Array | None:
    if not is_linear(family, step.params):
        return None
    if step.frozen:
        (read,) = internals.reads(lambda params: family.evaluate(params).output, step.params)
        if np.any(np.logical_and(jax.tree.leaves(read), step.frozen)):
            return None
    return family.gradient_norms(step.params) ** 2


def image_of(
    pullback: Callable[..., PyTree], like: PyTree, direction: PyTree, step: Step
) -> PyTree:
    """J z by transposing the pullback, since a custom VJP has no forward derivative."""
    gradient, transpose = jax.vjp(pullback, step.local(jax.tree.map(jnp.ones_like, like)))
    return transpose(step.local(trees.cast_like(direction, gradient)))[0]


def _probe(pullback: Pullback, like: jax.Array, step: Step, number: jax.Array | int) -> jax.Array:
    """Hutchinson's estimate: (J z)ᵢ² has mean ‖∇cᵢ‖² if z has unit covariance."""
    leaves, structure = jax.tree.flatten(step.params)
    draws = Draws.at(jnp.stack(step.draws), number)
    z = [_noise(draws.fork(i), leaf, number) for i, leaf in enumerate(leaves)]
    return image_of(pullback, like, jax.tree.unflatten(structure, z), step) ** 2


def _noise(draws: Draws, like: jax.Array, number: jax.Array | int) -> jax.Array:
    """Independent entries of mean 0 and variance 1, laid out over the devices as `like` is.

    Every term depends on the probe's number, or XLA would compute it before the loop and store it.
    """
    places = jnp.full_like(like, number, jnp.uint32)
    for axis, length in enumerate(like.shape):
        places = places * length + jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis)
    noise = (draws.uniform(places) - 0.5) * math.sqrt(12)
    # On an Auto mesh, only an operation with `like` passes its sharding on.
    return noise + 0 * noise * jax.lax.stop_gradient(like)
