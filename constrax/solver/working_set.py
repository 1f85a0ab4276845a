"""Solving on a few of the rows at a time, with a scan of all rows in between."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions
from constrax._core.control import run_if
from constrax.result import Status
from constrax.solver import kkt, lagrangian, scales
from constrax.solver.lagrangian import PAUSED, RUNNING, Limits, Outcome, choose
from constrax.solver.problem import Point, Problem

CROWDED = -5
"""The working set cannot settle the matter: all rows are needed."""

_MAX_ROUNDS = 200
_MAX_CROWDED = 4
_UNWEIGHED_ROUNDS = 8
_PAUSE = 0.02


class _Round(NamedTuple):
    """`indices` are the rows in the working set, with the family's size for an empty slot."""

    outcome: Outcome
    indices: jax.Array
    safe: jax.Array
    moved: jax.Array
    count: jax.Array
    crowded: jax.Array
    done: jax.Array


def solve(
    problem: Problem, start: Outcome, limits: Limits, size: int, direct: bool, patient: bool
) -> Outcome:
    """Solves with `size` rows at a time: half kept from the last round, half newly violated."""
    height = problem.height

    def play(state: _Round) -> _Round:
        outcome, indices = state.outcome, state.indices
        x, y, normals = outcome.point
        rows = problem.family.evaluate(problem.tree(x))
        values = rows.values()
        inside = values.at[indices].get(mode="fill", fill_value=-jnp.inf)
        outside = values.at[indices].set(-jnp.inf, mode="drop")
        scores, error = _weighed(problem, state, outside, rows.output, limits.tol)
        broken = jnp.isnan(error)
        violation = jnp.maximum(reductions.largest(outside), reductions.largest(inside))

        keep = size // 2
        feasible = error <= jnp.where(state.moved, limits.aim, limits.tol)
        exact = outcome.status != PAUSED
        crowded = state.crowded + ((jnp.sum(y != 0) > keep) & ~feasible)
        status = _verdict(outcome, feasible, error, crowded, state.count, limits)
        done = status != RUNNING

        priority = jnp.where(y != 0, jnp.abs(y), jnp.minimum(inside, 0))
        kept = _top(jnp.where(jnp.isnan(inside), jnp.inf, priority), keep)
        fresh = _candidates(scores, size - keep)
        new_indices = jnp.concatenate([indices[kept], fresh])
        new_y = jnp.concatenate([y[kept], jnp.zeros(size - keep, y.dtype)])
        # A row outside the set may have stopped being finite; with it inside, steps avoid that.
        point = Point(jnp.where(broken, state.safe, x), new_y, normals)

        few = problem.restricted(jnp.minimum(new_indices, height - 1), new_indices < height)
        few = few.stored(point.x) if direct else few
        distances = few.at(point.x).violations() / few.jacobian(point.x).row_norms(jnp.ones_like(x))
        worst = scales.peak(jnp.where(jnp.isfinite(distances), distances, 0)[keep:])
        hurry = ~feasible & (crowded == 0) & (worst > limits.tol * scales.peak(x))
        begin = Outcome.at(point, outcome.steps)._replace(status=status)
        solved = lagrangian.solve(few, begin, limits, patient, jnp.where(hurry, _PAUSE * worst, -1))

        final = outcome._replace(
            status=status, violation=violation, error=jnp.maximum(outcome.error, error)
        )
        moved = scales.peak((solved.point.x - x) / solved.lengths) > limits.tol
        return _Round(
            choose(done, final, solved),
            jnp.where(done, indices, new_indices),
            point.x,
            moved | ~exact,
            state.count + 1,
            crowded,
            done,
        )

    y = start.point.multipliers
    indices = jnp.full(size, height, jnp.int32)
    if y.size:
        indices = _warm(y, size)
    first = start.point._replace(multipliers=_gathered(y, indices))
    zero, outcome = jnp.int32(0), start._replace(point=first, status=jnp.int32(PAUSED))
    state = _Round(outcome, indices, first.x, jnp.bool_(True), zero, zero, jnp.bool_(False))
    state = jax.lax.while_loop(lambda state: ~state.done, play, state)
    point = state.outcome.point
    multipliers = jnp.zeros(height, y.dtype).at[state.indices].set(point.multipliers, mode="drop")
    return state.outcome._replace(point=point._replace(multipliers=multipliers))


def _gathered(y: jax.Array, indices: jax.Array) -> jax.Array:
    if not y.size:
        return jnp.zeros(indices.size, y.dtype)
    return y.at[indices].get(mode="fill", fill_value=0)


def _warm(multipliers: jax.Array, size: int) -> jax.Array:
    """The first rows that have a multiplier."""
    (indices,) = jnp.nonzero(multipliers, size=size, fill_value=multipliers.size)
    return indices.astype(jnp.int32)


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
    last = (crowded > _MAX_CROWDED) | (count >= _MAX_ROUNDS) | (outcome.steps >= limits.steps)
    solved = (status == Status.CONVERGED) & (feasible | last & (error <= limits.tol))
    final = solved | (status == lagrangian.STALLED) & feasible
    for code in (Status.INFEASIBLE, Status.DIVERGED, Status.MAX_STEPS, lagrangian.STRAINED):
        final |= status == code
    return jnp.where(
        final, status, jnp.where(last | (status == Status.UNBOUNDED), CROWDED, RUNNING)
    )


def _weighed(
    problem: Problem, state: _Round, values: jax.Array, outputs: jax.Array, tol: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Scores by which to pick rows, and their largest relative violation or a bound above tol.

    The rows' sizes cost further passes, so they are found only if the verdict depends on them or
    the search is taking long.
    """
    worst = reductions.largest(values)

    def weigh(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, values, _ = carry
        sizes = problem.jacobian(x).row_norms(jnp.maximum(state.outcome.lengths, 0 * x))
        error = reductions.largest(scales.ratio(values, kkt.row_scales(sizes, outputs, tol)))
        return x, scales.ratio(values, sizes), error

    long = state.count >= _UNWEIGHED_ROUNDS
    spent = state.outcome.status == Status.MAX_STEPS
    needed = (worst > 0) & ((worst <= tol) | ~state.moved | long | spent)
    unweighed = jnp.where(worst > 0, jnp.inf, worst)
    _, scores, error = run_if(needed, weigh, (state.outcome.point.x, values, unweighed))
    return jnp.where(jnp.isnan(scores), jnp.inf, scores), error


def _top(scores: jax.Array, count: int) -> jax.Array:
    # Only float32 has a fast `top_k` on CPU.
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]


def _candidates(scores: jax.Array, count: int) -> jax.Array:
    """Rows with high scores, the highest among them, found without sorting.

    Half are the best of runs of consecutive rows, which spreads them over a family whose
    neighbours are alike. Half are the best of every so-many-th row, which takes a whole block of
    violated rows at once.
    """
    height = scores.size

    def winners(scores: jax.Array, groups: int, consecutive: bool) -> jax.Array:
        length = -(-height // groups)
        padded = jnp.pad(scores, (0, groups * length - height), constant_values=-jnp.inf)
        table = padded.reshape(groups, length) if consecutive else padded.reshape(length, groups).T
        places, labels = reductions.first_largest(table), jnp.arange(groups, dtype=jnp.int32)
        found = labels * length + places if consecutive else places * groups + labels
        return jnp.where(padded[found] > -jnp.inf, found, height)

    spread = winners(scores, count // 2, consecutive=True)
    rest = scores.at[spread].set(-jnp.inf, mode="drop")
    return jnp.concatenate([spread, winners(rest, count - count // 2, consecutive=False)])
