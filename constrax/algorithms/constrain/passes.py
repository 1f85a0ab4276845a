"""Measuring returned constraints, by further backward passes through the loss."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from constrax._core import reductions, trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.algorithms.constrain.measurement import (
    PROBES,
    Measurement,
    Push,
    image_of,
    sampled_norms,
    with_overlap,
)
from constrax.algorithms.constrain.numerics import TINY, ratio_where
from constrax.algorithms.constrain.penalty import Check
from constrax.algorithms.constrain.response import opposing_gradient
from constrax.algorithms.constrain.step import Step
from constrax.constraints.base import Constraints, Pullback, Rows

Backward = Callable[[Scalar, dict[str, jax.Array]], PyTree]
"""From the weights of the loss and of some residuals to the gradient of their sum."""

_Pullback = Callable[[Scalar, list[jax.Array]], PyTree]
_Results = tuple[tuple[Measurement, ...], jax.Array]


class Linearized(Constraints):
    """Rows that the loss has evaluated already."""

    rows: Rows
    pullback: Pullback = static()

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        return self.rows, self.pullback

    def size(self, params: PyTree) -> int:
        return self.rows.output.size


def measure_returned(
    checks: dict[str, Check], backward: Backward, step: Step
) -> tuple[dict[str, Measurement], jax.Array]:
    """A measurement for each name, and the loss's `opposing_gradient`.

    The names with a norm for each row are measured as one, so that many cost no more than a few.
    To save memory the passes run one at a time, in a loop, and no gradient is kept between them.
    """
    joined = {name: check for name, check in checks.items() if check.sample_norms is not None}
    apart = {name: check for name, check in checks.items() if name not in joined}

    def by_name(vector: Any) -> dict[str, jax.Array]:
        ends = itertools.accumulate(check.rows.output.size for check in joined.values())
        return dict(zip(joined, jnp.split(vector, [*ends][:-1]), strict=True))

    def pullback(on_loss: Scalar, weights: list[jax.Array]) -> PyTree:
        named = dict(zip(apart, weights, strict=False))
        return backward(on_loss, named | by_name(weights[-1]) if joined else named)

    each = [*apart.values()]
    if joined:
        each.append(_joined([*joined.values()], lambda w: backward(0, by_name(w)), step))
    if apart or each[0].rows.output.size > PROBES:
        results, opposing = _measure_by_images(each, pullback, step)
    else:
        results, opposing = _measure_by_norms(each[0], pullback, step)
    measurements = dict(zip(apart, results, strict=False))
    if joined:
        for name, norms in by_name(results[-1].squared_norms).items():
            measurements[name] = Measurement(norms, results[-1].curvature)
    return measurements, opposing


def _measure_by_norms(check: Check, pullback: _Pullback, step: Step) -> _Results:
    """`measure` for a few rows, by backward passes alone."""

    def leaf_norms(weights: jax.Array) -> jax.Array:
        return trees.leaf_norms(pullback(weights[0], [weights[1:]]))

    size, dtype = check.rows.output.size, check.curvature.dtype
    each = jax.lax.map(leaf_norms, jnp.eye(1 + size, dtype=dtype))
    loss, sample = each[0], jnp.sum(each[1:] ** 2, axis=1)
    terms = Push.of(check, sample, step).terms
    # The slope comes from ‖g + d‖² − ‖g‖² − ‖d‖², which is accurate if d is about as long as g.
    scale = jnp.where(jnp.any(loss > 0), reductions.norm(loss), 1)
    weights = scale * terms * ratio_where(sample > TINY, 1, reductions.root(sample), 0)
    pair = jnp.stack([jnp.insert(weights, 0, on_loss) for on_loss in (0, 1)])
    direction, both = jax.lax.map(leaf_norms, pair)
    length = reductions.norm(direction)
    product = jnp.sum(jnp.where(direction > 0, both**2 - loss**2 - direction**2, 0)) / 2
    opposing = opposing_gradient(ratio_where(length > 0, -product, length, 0), loss, direction)
    return (Measurement(sample, (length / scale) ** 2 / jnp.sum(terms**2)),), opposing


def _measure_by_images(checks: list[Check], pullback: _Pullback, step: Step) -> _Results:
    """The same for any rows. The image J d of a gradient gives its product with any of theirs."""
    pushes = [Push.of(c, c.sample_norms and c.sample_norms(), step) for c in checks]
    weights = [push.weights for push in pushes]

    def one_pass(chosen: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Of the loss's gradient, or of one check's direction."""
        own = [jnp.where(chosen == 1 + i, w, 0) for i, w in enumerate(weights)]
        gradient = pullback(jnp.float32(chosen == 0), own)
        # The loss's own backward pass need not have a derivative.
        images = image_of(functools.partial(pullback, 0), weights, gradient, step)
        products = [
            jnp.sum(jnp.where(w == 0, 0, w * x)) for w, x in zip(weights, images, strict=True)
        ]
        stretches = [*map(Push.stretch, pushes, images)]
        return trees.leaf_norms(gradient), jnp.stack(products), jnp.stack(stretches)

    norms, products, stretches = jax.lax.map(one_pass, jnp.arange(1 + len(checks)))
    lengths = jnp.sum(norms[1:] ** 2, axis=1)
    found = map(Push.measurement, pushes, lengths, jnp.diag(stretches[1:]))
    # The joint direction is the sum of the checks', each at unit length.
    units = ratio_where(lengths > TINY, 1, reductions.root(lengths), 0)
    along = jnp.sum(jnp.where(units[None] > 0, products * units[None], 0), axis=1)
    count = jnp.sum(units > 0, dtype=lengths.dtype)
    length = count if len(checks) == 1 else jnp.sum(jnp.where(units > 0, units * along[1:], 0))
    slope = ratio_where(length > 0, -along[0], reductions.root(length), 0)
    opposing = opposing_gradient(slope, norms[0], jnp.max(norms[1:], axis=0))
    return with_overlap(found, length, count), opposing


def _joined(parts: list[Check], pullback: Pullback, step: Step) -> Check:
    def arrays(check: Check) -> tuple[Any, ...]:
        rows = check.rows.output, *check.rows.bounds()
        return *rows, check.multipliers, check.squared_norms, check.penalty_scale, check.reliability

    *rows, multipliers, norms, scale, reliability = map(
        jnp.concatenate, zip(*map(arrays, parts), strict=True)
    )
    family = Linearized(Rows(*rows), pullback)
    return parts[0]._replace(
        rows=family.rows,
        pullback=pullback,
        multipliers=multipliers,
        squared_norms=norms,
        penalty_scale=scale,
        reliability=reliability,
        sample_norms=lambda: sampled_norms(family, pullback, norms, step),
    )
