"""Measuring returned constraints, by further backward passes through the loss."""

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
    measure,
    penalty_direction,
    sampled_norms,
)
from constrax.algorithms.constrain.numerics import TINY, ratio_where
from constrax.algorithms.constrain.penalty import Check
from constrax.algorithms.constrain.response import opposing_gradient
from constrax.algorithms.constrain.step import Step
from constrax.constraints.base import Constraints, Pullback, Rows

Backward = Callable[[Scalar, dict[str, jax.Array]], PyTree]
"""From the weights of the loss and of some residuals to the gradient of their sum."""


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
    """
    joined = {name: check for name, check in checks.items() if check.sample_norms is not None}
    apart = {name: check for name, check in checks.items() if name not in joined}
    ends = [*itertools.accumulate(check.rows.output.size for check in joined.values())][:-1]

    def by_name(vector: Any) -> dict[str, jax.Array]:
        return dict(zip(joined, jnp.split(vector, ends), strict=True))

    def leaf_norms(weights: jax.Array) -> jax.Array:
        return trees.leaf_norms(backward(weights[0], by_name(weights[1:])))

    each = [*apart.values()]
    if joined:
        each.append(_joined([*joined.values()], lambda w: backward(0, by_name(w)), step))
    if apart or each[0].rows.output.size > PROBES:
        results, opposing = measure(each, trees.widen(backward(1, {})), step)
    else:
        results, opposing = _measure_by_norms(each[0], leaf_norms, step)
    measurements = dict(zip(apart, results, strict=False))
    if joined:
        for name, norms in by_name(results[-1].squared_norms).items():
            measurements[name] = Measurement(norms, results[-1].curvature)
    return measurements, opposing


def _measure_by_norms(
    check: Check, leaf_norms: Callable[[jax.Array], jax.Array], step: Step
) -> tuple[list[Measurement], jax.Array]:
    """`measure` for a few rows, with one pass at a time and no gradient kept between them.

    `leaf_norms` takes the weights of the loss and then of the rows.
    """
    size, dtype = check.rows.output.size, check.curvature.dtype
    each = jax.lax.map(leaf_norms, jnp.eye(1 + size, dtype=dtype))
    loss, sample = each[0], jnp.sum(each[1:] ** 2, axis=1)
    check = Measurement(sample, jnp.zeros((), dtype)).applied_to(check)
    terms = penalty_direction(check, step)[0]
    # The slope comes from ‖g + d‖² − ‖g‖² − ‖d‖², which is accurate if d is about as long as g.
    scale = jnp.where(jnp.any(loss > 0), reductions.norm(loss), 1)
    weights = scale * terms * ratio_where(sample > TINY, 1, reductions.root(sample), 0)
    pair = jnp.stack([jnp.insert(weights, 0, on_loss) for on_loss in (0, 1)])
    direction, both = jax.lax.map(leaf_norms, pair)
    length = reductions.norm(direction)
    product = jnp.sum(jnp.where(direction > 0, both**2 - loss**2 - direction**2, 0)) / 2
    opposing = opposing_gradient(ratio_where(length > 0, -product, length, 0), loss, direction)
    return [Measurement(sample, (length / scale) ** 2 / jnp.sum(terms**2))], opposing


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
