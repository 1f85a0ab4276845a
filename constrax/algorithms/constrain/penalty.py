"""The augmented Lagrangian's weights [λ + ρc]₊, with ρ set from the optimizer's step size.

Rows are scaled to unit gradient. A value is then a distance, and a weight is the length of the
gradient that its row adds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import reductions
from constrax._core.reductions import root
from constrax._core.types import PyTree, Scalar
from constrax.algorithms.constrain.numerics import TINY, ratio_where, share_within
from constrax.algorithms.constrain.step import Step
from constrax.constraints.base import Pullback, Rows
from constrax.transforms.augmented import shifted

# κ, the share of a violation that the penalty removes in a step. Plain descent is stable below 2,
# and the rest is a margin for momentum and for step sizes that differ between entries.
_STIFFNESS = 0.5
# The stiffest direction of many exact rows gets this many times κ, or the others would be too slow.
_STIFFEST = 2.0
# The penalty on rows that may be curved grows over this share of the run.
_WARM_UP = 0.1
# Multipliers stop at this many times the limit. Only infeasible rows should get there.
_MULTIPLIER_LIMIT = 1e3


class Outcome(NamedTuple):
    """What a step leaves of one member.

    Attributes:
        rule: Its next state.
        violation: Its worst violation, or an estimate of it.
        values: Of the rows that were checked, if they have places in the family.
        places: Those places, unless all rows were checked. Any past the end is padding.
    """

    rule: Any
    violation: jax.Array
    values: jax.Array | None = None
    places: jax.Array | None = None


class Check(NamedTuple):
    """The rows of one member that a step has evaluated, and what its rule knows of them.

    Attributes:
        rows: The values on which the penalty acts.
        pullback: From a weight for each row to Σ wᵢ ∇cᵢ.
        multipliers: λ, or None if the rows will not come again.
        squared_norms: ‖∇cᵢ‖², and 0 where it is not known yet.
        curvature: L, the largest eigenvalue of the Gram matrix of the active rows at unit length.
        count: The constraints evaluated.
        finish: Gives the outcome, from the check as measured and the multipliers' ascent.
        least_curvature: 1, unless `squared_norms` may be too large.
        penalty_scale: A factor on ρ.
        limit: In place of the step's.
        sample_norms: Measures `squared_norms` anew, unless the rule does so itself.
        is_urgent: Whether a measurement should not wait for its turn.
        reliability: For each row, from 1 if one sample tells its norm, down to 0.
        is_noisy: Whether the gradients depend on the batch.
        remembered: A gradient to add that needs no pass, and the rows' weights within it.
    """

    rows: Rows
    pullback: Pullback
    multipliers: jax.Array | None
    squared_norms: jax.Array
    curvature: jax.Array
    count: int  # type: ignore[assignment]
    finish: Callable[["Check", "Ascent"], Outcome]
    least_curvature: float = 1.0
    penalty_scale: Scalar = 1.0
    limit: jax.Array | None = None
    sample_norms: Callable[[], jax.Array] | None = None
    is_urgent: jax.Array | bool = False
    reliability: Scalar = 1.0
    is_noisy: bool = False
    remembered: tuple[PyTree, jax.Array] | None = None

    @property
    def inverse_norms(self) -> jax.Array:
        """1 / ‖∇cᵢ‖, and 0 for a row with no known gradient, which so gets no penalty."""
        return ratio_where(self.squared_norms > TINY, 1, root(self.squared_norms), 0)


class Penalty(NamedTuple):
    """The penalty on the rows of a check, at unit gradient.

    Attributes:
        multipliers: λ.
        rho: ρ, per unit of each row's value.
        term: [λ + ρc]₊ − λ.
        shares: The factors that bring each row's term, and all together, within the limit.
    """

    check: Check
    step: Step
    multipliers: jax.Array
    rho: jax.Array
    term: jax.Array
    shares: jax.Array

    @classmethod
    def of(cls, check: Check, step: Step) -> "Penalty":
        """The penalty with ρ = κ / (η L)."""
        norms = root(check.squared_norms)
        multipliers = norms * (0 if check.multipliers is None else check.multipliers)
        rho = check.penalty_scale * stiffness(check, step) * check.inverse_norms
        term = shifted(check.rows, multipliers, rho) - multipliers
        limit = step.limit if check.limit is None else check.limit
        shares = share_within(limit, jnp.abs(term))
        length = reductions.norm(shares * term)
        return cls(check, step, multipliers, rho, term, shares * share_within(limit, length))

    @property
    def is_active(self) -> jax.Array:
        """Which rows count. A weight would not tell, since rounding decides whether it is 0."""
        return (self.multipliers != 0) | (self.term != 0)

    @property
    def weights(self) -> jax.Array:
        """The weight of each row's own gradient."""
        change = self.shares * self.term * self.check.inverse_norms
        return change if self.check.multipliers is None else self.check.multipliers + change

    def ascended(self, rate: jax.Array, is_saturated: jax.Array) -> jax.Array:
        """The next multipliers, [λ + αρc]₊ at a rate α.

        A term that is N times its limit takes about N steps to remove. The multipliers slow down
        by N, or they would wind up on the way and carry the point far past its bound.
        """
        check, step, old = self.check, self.step, self.check.multipliers
        assert old is not None
        rho = rate * self.shares**2 * self.rho
        moved = shifted(check.rows, self.multipliers, rho)
        moved *= check.inverse_norms
        # A row that cannot be met draws the point to where its gradient vanishes.
        distances = jnp.maximum(check.rows.values(), 0) / step.extent
        least_norms = jnp.maximum(root(check.squared_norms), distances)
        bound = ratio_where(least_norms > 0, _MULTIPLIER_LIMIT * step.limit, least_norms, 0)
        held = jnp.minimum(jnp.abs(old), step.limit * check.inverse_norms)
        bound = jnp.where(is_saturated, held, jnp.maximum(bound, jnp.abs(old)))
        usable = (check.inverse_norms > 0) & jnp.isfinite(moved)
        return jnp.where(usable, jnp.clip(moved, -bound, bound), old)


class Ascent(NamedTuple):
    """What the multipliers may do once the optimizer has been called.

    Attributes:
        penalty: That of the call.
        has_stepped: False while the optimizer only accumulates.
        is_saturated: Whether the gradient had to be clipped. Then no multiplier grows, and none
            stays above the limit.
    """

    penalty: Penalty
    has_stepped: jax.Array
    is_saturated: jax.Array

    def at_each_step(self, rate: jax.Array) -> jax.Array:
        """The next multipliers of rows that every call checks."""
        return optax.tree.where(
            self.has_stepped, self.at_each_call(rate), self.penalty.check.multipliers
        )

    def at_each_call(self, rate: jax.Array) -> jax.Array:
        """The same for rows that take turns."""
        return self.penalty.ascended(rate, self.is_saturated)


def stiffness(check: Check, step: Step) -> jax.Array:
    """ρ for a row of unit gradient: κ / (η L). It is zero while L is unknown."""
    curvature = check.curvature if check.is_noisy else jnp.maximum(check.curvature / _STIFFEST, 1)
    return ratio_where(curvature > 0, _STIFFNESS, step.step_size * curvature, 0)


def pressure(multipliers: jax.Array, values: jax.Array, check: Check, step: Step) -> jax.Array:
    """|λ| + ρc at unit gradient, by which rows compete for a place. It is negative with slack."""
    inverse, rho = check.inverse_norms, stiffness(check, step)
    found = jnp.abs(multipliers) * root(check.squared_norms) + rho * values * inverse
    return jnp.where(inverse > 0, found, -jnp.inf)


def warm_up(step: Step, linear: bool) -> Scalar:
    """The share of its penalty that a family gets so early in a run.

    A stiff start binds a network's outputs before it has learned anything, which costs loss for
    good. Plain descent gets the whole penalty, since it could run off without.
    """
    share = jnp.minimum((step.progress + 1 / step.horizon) / _WARM_UP, 1)
    return 1.0 if linear else jnp.where(step.response.has_bounded_steps, share, 1)
