"""The augmented Lagrangian's force, with a penalty that is set from the optimizer's gain.

Rows are scaled to unit gradient, so that a value is a distance and a multiplier a force.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.draws import Draws
from constrax._core.reductions import root
from constrax._core.types import PyTree, Scalar
from constrax.algorithms.constrain.response import TINY, Response, extent, finite_or, ratio_where
from constrax.constraints.base import Pullback, Rows
from constrax.transforms.augmented import shifted

# κ, the share of a violation that the penalty removes in a step. Plain descent is stable below 2,
# and the rest is a margin for momentum and for gains that differ between entries.
_STIFFNESS = 0.5
# The penalty on rows that may be curved grows over as many steps as Adam remembers a gradient.
_EASING_STEPS = 1000
# The curvature follows a rise at once, and forgets it in about a hundred steps.
_CURVATURE_DECAY = 0.99
# Multipliers stop at this many times the force limit. Only infeasible rows should get there.
_MULTIPLIER_LIMIT = 1e3


class Step(NamedTuple):
    """What all members of a family share in one step.

    Attributes:
        params: The current point.
        count: The steps before this one.
        draws: This step's random numbers.
        response: The optimizer's, so far.
        force_limit: The most force that penalties may add.
        window: The steps over which the reported multipliers are averaged.
    """

    params: PyTree
    count: jax.Array  # type: ignore[assignment]
    draws: Draws
    response: Response
    force_limit: jax.Array
    window: jax.Array

    def averaged(self, mean: jax.Array, multipliers: jax.Array, steps: Any = 1) -> jax.Array:
        """The recent mean, once these multipliers have stood for some steps."""
        return mean + (multipliers - mean) * steps / jnp.maximum(self.window, steps)


class Pull(NamedTuple):
    """What one member of a family asks of a step.

    Attributes:
        held: The multipliers' force Jᵀλ.
        push: The penalty's force Jᵀ([λ + ρc]₊ − λ).
        violation: The member's worst violation, or an estimate of it.
        checks: The constraints evaluated.
        finish: Gives the member's next state, from the share of the push that it may integrate.
        limited: Whether the push counts against the force limit.
    """

    held: PyTree
    push: PyTree
    violation: jax.Array
    checks: int
    finish: Callable[[jax.Array], Any]
    limited: bool = True


class Penalty(NamedTuple):
    """The penalty on some rows.

    Attributes:
        push: Jᵀ([λ + ρc]₊ − λ), each row's part within the force limit.
        curvature: The next estimate of L, the largest eigenvalue of the unit rows' Gram matrix.
        ascend: From a rate α to the next multipliers, [λ + αρc]₊.
    """

    push: PyTree
    curvature: jax.Array
    ascend: Callable[[jax.Array], jax.Array]


def stiffness(step: Step, curvature: jax.Array) -> jax.Array:
    """ρ for a row of unit gradient: κ / (η L)."""
    return _STIFFNESS / (step.response.gain_under_load(step.force_limit) * curvature)


def easing(step: Step, linear: bool) -> Scalar:
    """The share of its penalty that a family gets so early in a run.

    A stiff start binds a network's outputs before it has learned anything, which costs loss for
    good. Plain descent gets the whole penalty, since it could run off without.
    """
    bounded_steps = step.response.peak_gradient > step.response.linear_limit
    share = jnp.minimum((step.count + 1) / _EASING_STEPS, 1).astype(step.force_limit.dtype)
    return 1.0 if linear else jnp.where(bounded_steps, share, 1)


def penalize(
    rows: Rows,
    pullback: Pullback,
    multipliers: jax.Array,
    squared_norms: jax.Array,
    curvature: jax.Array,
    step: Step,
    trust: Scalar = 1.0,
) -> Penalty:
    """The penalty on rows with gradients of these norms. `trust` multiplies ρ."""
    norms = root(squared_norms)
    inverse = ratio_where(squared_norms > TINY, 1, norms, 0)
    forces, rho = multipliers * norms, trust * stiffness(step, curvature) * inverse

    def change(rate: Scalar) -> jax.Array:
        limit = rate * step.force_limit
        return jnp.clip(shifted(rows, forces, rate * rho) - forces, -limit, limit)

    full = change(1.0)
    push = pullback(full * inverse)
    # The push's own Rayleigh quotient is the curvature in the one direction that matters, and
    # comes free. Where rows that overlap become active together, it damps this very step.
    squares = jnp.sum(full**2)
    quotient = ratio_where(squares > TINY, trees.squared_norm(push), squares, 0)
    damping = curvature / jnp.maximum(curvature, quotient)
    remembered = jnp.maximum(_CURVATURE_DECAY * curvature, 1)

    def ascend(rate: jax.Array) -> jax.Array:
        moved = (forces + change(rate * damping)) * inverse
        # A row that cannot be met draws the point to where its gradient vanishes.
        least_norms = jnp.maximum(norms, jnp.maximum(rows.values(), 0) / extent(step.params))
        bound = ratio_where(least_norms > 0, _MULTIPLIER_LIMIT * step.force_limit, least_norms, 0)
        bound = jnp.maximum(bound, jnp.abs(multipliers))
        usable = (inverse > 0) & jnp.isfinite(moved)
        return jnp.where(usable, jnp.clip(moved, -bound, bound), multipliers)

    return Penalty(
        push=optax.tree.scale(damping, push),
        curvature=finite_or(jnp.maximum(remembered, quotient), curvature),
        ascend=ascend,
    )
