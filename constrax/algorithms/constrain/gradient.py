"""The sequence that every member goes through: check, measure if that is due, and penalize."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile.inspection import always_zero
from constrax._core import reductions, trees
from constrax._core.control import computed_if
from constrax._core.types import PyTree
from constrax.algorithms.constrain.accumulation import Position
from constrax.algorithms.constrain.measurement import (
    Measurement,
    is_due,
    measure,
    warn_of_no_gradient,
)
from constrax.algorithms.constrain.members import Member, evaluation_in
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where, share_within
from constrax.algorithms.constrain.penalty import Ascent, Check, Penalty
from constrax.algorithms.constrain.probe import without_frozen
from constrax.algorithms.constrain.response import opposing_slope
from constrax.algorithms.constrain.state import ConstrainState
from constrax.algorithms.constrain.step import Step

# Enough to overrule the loss's gradient, and too little to swamp an adaptive optimizer's moments.
_CLIPPING_RATIO = 4.0
# Multipliers take some hundred steps to settle, in which the loss swings with them.
_SETTLING_STEPS = 1000


class Penalized(NamedTuple):
    """The gradient for the wrapped optimizer, and what is needed to complete the step.

    Attributes:
        gradient: g + Σ [λᵢ + ρᵢcᵢ]₊ ∇cᵢ plus the normals, clipped.
        is_saturated: Whether the clipping took anything off.
        penalties: Of each member that has rows, by its place.
        warm_starts: For the next call.
        step: With what the loss has shown in this call.
    """

    gradient: PyTree
    is_saturated: jax.Array
    penalties: dict[int, Penalty]
    warm_starts: tuple[PyTree, ...]
    step: Step

    @classmethod
    def of(
        cls,
        grads: PyTree,
        members: list[Member],
        state: ConstrainState,
        step: Step,
        extra: dict[str, Any],
    ) -> "Penalized":
        """From the loss's gradient, which holds those of the returned constraints already."""
        if any(member.returned for member in members):
            step = step.opposed_by(step.replicas.mean(evaluation_in(extra).opposing))
        penalties, checks, warm_starts = {}, {}, []
        for i, member in enumerate(members):
            check, warm_start = member.check(state.members[i], state.warm_starts[i], step, extra)
            warm_starts.append(warm_start)
            if check is not None and member.returned:
                penalties[i] = Penalty.of(check, step)
            elif check is not None:
                checks[i] = check
                if check.rows.output.size and all(always_zero(check.pullback, check.rows.output)):
                    warn_of_no_gradient(member.name)

        grads = step.as_heard(grads)
        total = without_frozen(step.frozen, functools.reduce(optax.tree.add, state.normals, grads))
        if not checks:
            return cls(total, jnp.zeros((), bool), penalties, tuple(warm_starts), step)

        measured, step = _measured([*checks.values()], grads, step)
        found, parts = zip(*(_pulled_back(check, step) for check in measured), strict=True)
        added = functools.reduce(optax.tree.add, parts)
        total = optax.tree.add(total, added)
        share = share_within(_clipping_norm(grads, measured, parts, step), trees.norm(total))
        penalties |= zip(checks, found, strict=True)
        step = step.opposed_by(opposing_slope(grads, added))
        return cls(optax.tree.scale(share, total), share < 1, penalties, tuple(warm_starts), step)

    def overrules(self, grads: PyTree) -> jax.Array:
        """Whether the loss may be meant to rise.

        The gradient shows that, unless it came with returned constraints in it. A row that is
        violated by more than the optimizer covers in its usual delay shows it too.
        """
        response, farthest = self.step.response, jnp.zeros(())
        is_early = bool(self.penalties) & (self.step.position.steps < _SETTLING_STEPS)
        for check in (penalty.check for penalty in self.penalties.values()):
            distance = reductions.largest(check.rows.values() * check.inverse_norms)
            farthest = jnp.maximum(farthest, self.step.replicas.mean(distance))
        is_far = farthest > response.delay * reductions.root(response.squared_step)
        return is_early | is_far | (opposing_slope(grads, self.gradient) > 0)

    def next_state(
        self, state: ConstrainState, members: list[Member], has_stepped: jax.Array
    ) -> ConstrainState:
        """A state in which the wrapped optimizer has been called, with the members' next states."""
        calls, entries = self.step.calls + 1, list(state.members)
        steps = Position.of(state.inner, calls).steps
        violations = [jnp.zeros_like(state.worst_violation)]
        for i, penalty in self.penalties.items():
            ascent = Ascent(penalty, has_stepped, self.is_saturated)
            outcome = penalty.check.finish(penalty.check, ascent)
            entries[i] = members[i].after(entries[i], penalty.check, outcome, calls, steps)
            violations.append(outcome.violation)
        return state._replace(
            members=tuple(entries),
            warm_starts=self.warm_starts,
            worst_violation=reductions.largest(jnp.stack(violations)),
            checks=state.checks.plus(sum(p.check.count for p in self.penalties.values())),
        )


def _measured(checks: list[Check], grads: PyTree, step: Step) -> tuple[list[Check], Step]:
    """The checks and the step with what a measurement shows, if one is due."""
    is_urgent = functools.reduce(jnp.logical_or, [check.is_urgent for check in checks])
    results = computed_if(is_due(step.calls, is_urgent), lambda: measure(checks, grads, step))
    found, opposing = step.replicas.mean(results)
    return [*map(Measurement.applied_to, found, checks)], step.opposed_by(opposing)


def _pulled_back(check: Check, step: Step) -> tuple[Penalty, PyTree]:
    """A check's penalty and its gradient, by one backward pass."""
    penalty = Penalty.of(check, step)
    weights = penalty.weights
    if check.remembered is not None:
        weights -= check.remembered[1]
    gradient = trees.widen(check.pullback(weights))

    # The Rayleigh quotient of these weights is a lower bound on the curvature, and comes free.
    squares = jnp.sum(weights**2 * check.squared_norms)
    quotient = finite_or(ratio_where(squares > TINY, trees.squared_norm(gradient), squares, 0), 0)
    if check.multipliers is None:
        # The gradient is the penalty's alone, so it can still be corrected.
        curvature = jnp.maximum(quotient, check.least_curvature)
        gradient = optax.tree.scale(check.curvature / curvature, gradient)
    elif not check.is_noisy:
        # That of n unit rows is at most n. More shows that their gradients have grown.
        used = penalty.is_active
        growth = jnp.maximum(quotient / jnp.maximum(jnp.sum(used, dtype=squares.dtype), 1), 1)
        norms = jnp.where(used, growth, 1) * check.squared_norms
        curvature = jnp.maximum(check.curvature, quotient / growth)
        penalty = Penalty.of(check._replace(squared_norms=norms, curvature=curvature), step)

    if check.remembered is not None:
        gradient = optax.tree.add(gradient, check.remembered[0])
    return penalty, step.replicas.mean(gradient) if check.is_noisy else gradient


def _clipping_norm(
    grads: PyTree, checks: list[Check], parts: tuple[PyTree, ...], step: Step
) -> jax.Array:
    """Large multipliers on curved rows would make plain descent diverge, and deafen Adam."""
    norm = jnp.maximum(step.limit, _CLIPPING_RATIO * trees.norm(grads))
    for check, part in zip(checks, parts, strict=True):
        if check.is_noisy:
            # But clipping a noisy gradient would bias it against the rare batches that matter.
            is_exempt = step.response.has_bounded_steps | (check.multipliers is None)
            norm += jnp.where(is_exempt, trees.norm(part), 0)
    return norm
