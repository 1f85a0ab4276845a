"""Solving on a few of the rows at a time, with a scan of all rows in between."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions
from constrax._core.control import run_if
from constrax.result import Status
from constrax.solver import kkt, lagrangian, operators, scales, selection
from constrax.solver.outcome import CROWDED, PAUSED, RUNNING, STALLED, STRAINED, Limits, Outcome
from constrax.solver.problem import Point, Problem
from constrax.solver.tallies import peak, tally

_MAX_ROUNDS = 100
_HASTY_ROUNDS = 4
_MAX_CROWDED = 4
_UNWEIGHED_ROUNDS = 8
_PAUSE = 0.02
_CHEAP_SCAN = 100
"""Up to so many rows for each in the working set, a scan costs less than an exact solve."""


class _Round(NamedTuple):
    """The loop's carry.

    Attributes:
        outcome: Of the last solve, with multipliers for the working set only.
        indices: The rows in the working set; the family's size marks an empty slot.
        safe: The last x at which all rows were finite.
        moved: Whether the last solve moved x by more than `tol`.
        crowded: How often more rows had multipliers than could be kept.
    """

    outcome: Outcome
    indices: jax.Array
    safe: jax.Array
    moved: jax.Array
    rounds: jax.Array
    crowded: jax.Array
    done: jax.Array


def solve(
    problem: Problem, start: Outcome, limits: Limits, size: int, direct: bool, patient: bool
) -> Outcome:
    """Solves with `size` rows at a time: some from the last round, the others most violated."""
    height = problem.height
    keep = min(size // 2, max(size // 4, 2 * problem.target.size))

    # Inexact rounds are quick, but only exact ones are sure to make progress.
    hasty = _HASTY_ROUNDS if height <= _CHEAP_SCAN * size else 1

    def play(state: _Round) -> _Round:
        outcome, indices = state.outcome, state.indices
        x, y, normals = outcome.point
        rows = problem.family.evaluate(problem.tree(x))
        values = rows.values()
        inside = values.at[indices].get(mode="fill", fill_value=-jnp.inf)
        outside = values.at[indices].set(-jnp.inf, mode="drop")
        worst = reductions.largest(outside)
        scores, error = _weighed(problem, state, outside, worst, rows.output, limits)
        violation, active = tally(peaks=[jnp.maximum(inside, 0)], sums=[jnp.sign(jnp.abs(y))])
        feasible = error <= jnp.where(state.moved, limits.aim / 100, limits.tol)
        crowded = state.crowded + ((active > keep) & ~feasible)
        status = _verdict(outcome, feasible, error, crowded, state.rounds, limits)

        def finish() -> _Round:
            final = outcome._replace(
                status=status,
                violation=jnp.maximum(worst, violation),
                error=jnp.maximum(outcome.error, error),
            )
            return state._replace(outcome=final, done=jnp.bool_(True))

        def go_on() -> _Round:
            priority = jnp.where(y != 0, jnp.abs(y), jnp.minimum(inside, 0))
            kept = selection.top(jnp.where(jnp.isnan(inside), jnp.inf, priority), keep)
            chosen = jnp.concatenate([indices[kept], selection.candidates(scores, size - keep)])
            # A row outside the set may have stopped being finite; once inside, steps avoid that.
            point = Point(
                jnp.where(jnp.isnan(worst), state.safe, x),
                jnp.pad(y[kept], (0, size - keep)),
                normals,
            )
            few = problem.restricted(jnp.minimum(chosen, height - 1), chosen < height)
            few = few.stored(point.x) if direct else few
            hurry = ~feasible & (crowded == 0) & (state.rounds < hasty)
            begin = Outcome.at(point, outcome.steps)._replace(home=outcome.home, status=status)
            solved = lagrangian.solve(few, begin, limits, patient, jnp.where(hurry, _PAUSE, 0))
            moved = peak((solved.point.x - x) / solved.lengths) > limits.tol
            moved |= outcome.status == PAUSED
            return _Round(solved, chosen, point.x, moved, state.rounds + 1, crowded, state.done)

        return jax.lax.cond(status == RUNNING, go_on, finish)

    x, y, normals = start.point
    indices, first = jnp.full(size, height, jnp.int32), jnp.zeros(size, x.dtype)
    if y.size:
        indices = selection.places(y != 0, size)
        first = y.at[indices].get(mode="fill", fill_value=0)
    outcome = start._replace(point=Point(x, first, normals), status=jnp.int32(PAUSED))
    state = _Round(
        outcome, indices, x, jnp.bool_(True), jnp.int32(0), jnp.int32(0), jnp.bool_(False)
    )
    state = jax.lax.while_loop(lambda state: ~state.done, play, state)
    point = state.outcome.point
    multipliers = jnp.zeros(height, x.dtype).at[state.indices].set(point.multipliers, mode="drop")
    return state.outcome._replace(point=point._replace(multipliers=multipliers))


def _verdict(
    outcome: Outcome,
    feasible: jax.Array,
    error: jax.Array,
    crowded: jax.Array,
    count: jax.Array,
    limits: Limits,
) -> jax.Array:
    """The status of the whole problem, given that of the working set and the other rows."""
    status = outcome.status
    spent = (outcome.steps >= limits.steps) & (count > 0)
    last = (crowded > _MAX_CROWDED) | (count >= _MAX_ROUNDS) | (status == Status.UNBOUNDED)
    last |= (outcome.home > 0) & (peak(outcome.point.x) > 1000 * outcome.home)
    last |= (status == STALLED) | (count > _UNWEIGHED_ROUNDS) & (outcome.steps > limits.steps // 2)
    final = (status == Status.CONVERGED) & (feasible | (last | spent) & (error <= limits.tol))
    # All rows would not help where the working set has come as near as rounding lets it.
    final |= (status == STALLED) & feasible & (outcome.error <= 100 * limits.tol)
    for code in (Status.INFEASIBLE, Status.DIVERGED, STRAINED):
        final |= status == code
    otherwise = jnp.where(spent, Status.MAX_STEPS, jnp.where(last, CROWDED, RUNNING))
    return jnp.where(final, status, otherwise).astype(jnp.int32)


def _weighed(
    problem: Problem,
    state: _Round,
    values: jax.Array,
    worst: jax.Array,
    outputs: jax.Array,
    limits: Limits,
) -> tuple[jax.Array, jax.Array]:
    """Scores by which to pick rows, and their largest relative violation or else infinity.

    The rows' sizes cost further passes, so they are found only if the verdict depends on them or
    the search is taking long.
    """

    def weigh(carry: tuple) -> tuple:
        lengths, values, _ = carry
        jacobian = problem.jacobian(state.outcome.point.x)
        if problem.projection:
            sizes = jacobian.row_norms(lengths)
        else:
            sizes = operators.probed_norms(jacobian.times, lengths)
        relative = scales.ratio(values, kkt.row_scales(sizes, outputs, limits.tol))
        return lengths, scales.ratio(values, sizes), reductions.largest(relative)

    long = (state.rounds >= _UNWEIGHED_ROUNDS) | (state.outcome.steps >= limits.steps)
    needed = (worst > 0) & ((worst <= limits.tol) | ~state.moved | long)
    unweighed = jnp.where(worst > 0, jnp.inf, worst)
    return run_if(needed, weigh, (state.outcome.lengths, values, unweighed))[1:]
