"""Constraint generation for a stored family or a region, in one compiled loop.

Each round keeps the rows that have multipliers and adds the most violated others. An answer for the
working set that violates no other row answers the whole problem, and a working set that is
infeasible proves the whole to be. Rows are dropped, so no bound on the rounds is proved.

A region is a stored family whose rows outside the working set are renewed by a search in each
round: see `exchange`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions, selection
from constrax._core.control import choose, first_that_holds, is_one_of, run_if
from constrax._linalg.operators import probe, probed_norms
from constrax._linalg.precision import horizon, ratio
from constrax._linalg.tallies import peak, tally, total
from constrax.solver.generation import exchange
from constrax.solver.model.outcome import Claim, Limits, Outcome, Solve
from constrax.solver.model.problem import Problem
from constrax.solver.verdict import kkt

# A million rows take under ten rounds. After so many, all rows are used.
_MAX_ROUNDS = 100
# The working set is too small once more rows had multipliers than could be kept in so many rounds.
_MAX_CROWDED = 4
# The first rounds may stop at this share of their first violation. That is quick, but only exact
# rounds are sure to make progress.
_PAUSE, _INEXACT_ROUNDS = 0.02, 4
# With more than so many rows for each slot a scan costs more than a solve, and one round is
# inexact.
_CHEAP_SCAN = 100
# After so many rounds, rows are compared by their distance, which costs further passes.
_UNWEIGHED_ROUNDS = 8
# While x moves, the other rows must hold to this share of the aim.
_WHILE_MOVING = 0.01
# With a region, so many of the first rounds may stall and begin again.
_RETRIES = 2


class _Round(NamedTuple):
    """The loop's carry.

    Attributes:
        outcome: Of the last solve, with multipliers for the working set only.
        indices: The rows in the working set; the family's size marks an empty slot.
        safe: The last x at which all rows were finite.
        moved: Whether the last solve moved x by more than `tol`.
        biased: Whether a region's refinement bore on its answer.
        crowded: How often more rows had multipliers than could be kept.
        size: The largest entry of x after the first round, or of the first x.
        values: Of all rows, once the loop is done.
    """

    outcome: Outcome
    indices: jax.Array
    safe: jax.Array
    moved: jax.Array
    biased: jax.Array
    rounds: jax.Array
    crowded: jax.Array
    size: jax.Array
    values: jax.Array
    done: jax.Array


def solve(
    whole: Problem, start: Outcome, limits: Limits, slots: int, method: Solve
) -> tuple[Outcome, jax.Array]:
    """Solves with `slots` rows at a time, and gives the values of all rows at the end.

    It is `STALLED` if the slots prove too few.
    """
    height, has_regions = whole.rows, bool(start.points)
    keep = min(slots // 2, max(slots // 4, 2 * whole.target.size))
    inexact = _INEXACT_ROUNDS if height <= _CHEAP_SCAN * slots else 1

    def play(state: _Round) -> _Round:
        outcome, indices = state.outcome, state.indices
        x, (y, others) = outcome.x, jnp.split(outcome.y, [slots])
        problem, refinement = exchange.searched(
            whole.at(outcome.points), x, (indices, y), state.rounds, limits.tol
        )
        outcome = outcome._replace(points=problem.points)
        rows = problem.family.evaluate(problem.tree(x))
        values = rows.values()
        inside = values.at[indices].get(mode="fill", fill_value=-jnp.inf)
        # The method has met the rows of the working set, unless a search has moved them since.
        unmet = values if has_regions else values.at[indices].set(-jnp.inf, mode="drop")
        worst = reductions.largest(unmet)
        scores, error = _weighed(problem, state, unmet, worst, rows.output, limits)
        # A row that is just within `tol` can hide a larger error of x, so rounds go on while x
        # moves.
        aim = jnp.fmax(limits.aim, outcome.error) if has_regions else _WHILE_MOVING * limits.aim
        feasible = (error <= jnp.where(state.moved, aim, limits.tol)) & ~state.biased
        if has_regions:
            # The worst rows at the first x may all lie on one side of the answer.
            scores = jnp.where(state.rounds == 0, probe(scores, 0), scores)
            scores = scores.at[indices].set(-jnp.inf, mode="drop")
        else:
            # Many rows may share the multiplier of a region's peak, and need not all be kept.
            crowded = (total(jnp.sign(jnp.abs(y))) > keep) & ~feasible
            state = state._replace(crowded=state.crowded + crowded)
        state = state._replace(values=values)
        claim = _claim(state, feasible, error, limits)
        # Where a round has run off, the search finds the points that it should have held.
        retries = has_regions & (claim == Claim.STALLED) & (worst > 0) & (state.rounds <= _RETRIES)
        claim, refinement = jnp.where(retries, Claim.RUNNING, claim), refinement.unless(retries)

        def finish() -> _Round:
            # Its errors are those of the working set alone.
            last = outcome._replace(infeasibility=jnp.full_like(error, jnp.nan))
            return state._replace(outcome=last.claiming(claim), done=jnp.bool_(True))

        def go_on() -> _Round:
            priority = jnp.where(y != 0, jnp.abs(y), jnp.minimum(inside, 0))
            kept = selection.top(jnp.where(jnp.isnan(inside), jnp.inf, priority), keep)
            chosen = jnp.concatenate([indices[kept], selection.candidates(scores, slots - keep)])
            # A row outside the set may have stopped being finite; once inside, steps avoid that.
            safe = jnp.where(jnp.isnan(worst), state.safe, x)
            multipliers = jnp.concatenate([jnp.pad(y[kept], (0, slots - keep)), others])
            few = problem.restricted(chosen)
            hurry = ~feasible & (state.crowded == 0) & (state.rounds < inexact)
            begin = outcome.restarted(safe, multipliers)
            if has_regions:
                afresh = outcome.restarted(start.x, jnp.zeros_like(multipliers))
                begin = choose(retries, afresh, begin._replace(warm=state.rounds > 0))
            pause = jnp.where(hurry, _PAUSE, 0)
            solved = method(refinement.added_to(few), begin, limits._replace(pause=pause))
            moved, size = tally(peaks=[ratio(solved.x - x, solved.lengths), solved.x])
            return state._replace(
                outcome=solved,
                indices=chosen,
                safe=safe,
                moved=(moved > limits.tol) | (outcome.claim == Claim.PAUSED),
                biased=refinement.has_biased(few, solved, limits.tol),
                rounds=state.rounds + 1,
                size=jnp.where(state.rounds == 0, jnp.maximum(size, state.size), state.size),
            )

        return jax.lax.cond(claim == Claim.RUNNING, go_on, finish)

    def with_multipliers(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return carry[0], selection.flagged(carry[0][:height] != 0, slots)

    indices = run_if(start.warm, with_multipliers, (start.y, jnp.full(slots, height, jnp.int32)))[1]
    state = _Round(
        outcome=start._replace(y=whole.on_rows(start.y, indices)).claiming(Claim.PAUSED),
        indices=indices,
        safe=start.x,
        moved=jnp.bool_(True),
        biased=jnp.bool_(False),
        rounds=jnp.int32(0),
        crowded=jnp.int32(0),
        size=peak(start.x),
        values=jnp.zeros(height, start.x.dtype),
        done=jnp.bool_(False),
    )
    state = jax.lax.while_loop(lambda state: ~state.done, play, state)
    y = whole.on_all_rows(state.outcome.y, state.indices)
    return state.outcome._replace(y=y), state.values


def _claim(state: _Round, feasible: jax.Array, error: jax.Array, limits: Limits) -> jax.Array:
    """For the whole problem, from that for the working set and the other rows' `error`."""
    outcome, claim = state.outcome, state.outcome.claim
    spent = (outcome.steps >= limits.steps) & (state.rounds > 0)
    # Only all rows together can show that a problem is unbounded.
    runaway = (claim == Claim.RAY) | (peak(outcome.x) > horizon(outcome.x) * state.size)
    hopeless = (state.crowded > _MAX_CROWDED) | (state.rounds >= _MAX_ROUNDS) | runaway
    hopeless |= (state.rounds > _UNWEIGHED_ROUNDS) & (outcome.steps > limits.steps // 2)
    final = (claim == Claim.OPTIMAL) & (feasible | (hopeless | spent) & (error <= limits.tol))
    final |= is_one_of(claim, Claim.INFEASIBLE, Claim.NOT_FINITE, Claim.OUT_OF_TIME, Claim.STALLED)
    otherwise = first_that_holds(
        {Claim.OUT_OF_STEPS: spent, Claim.STALLED: hopeless}, Claim.RUNNING
    )
    return jnp.where(final, claim, otherwise)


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
        jacobian = problem.jacobian(state.outcome.x)
        if problem.projection:
            sizes = jacobian.row_norms(lengths)[: problem.rows]
        else:
            sizes = probed_norms(jacobian.matvec, lengths)[: problem.rows]
        relative = ratio(values, kkt.tolerated(sizes, outputs, limits.tol))
        return lengths, ratio(values, sizes), reductions.largest(relative)

    long = (state.rounds >= _UNWEIGHED_ROUNDS) | (state.outcome.steps >= limits.steps)
    needed = (worst > 0) & ((worst <= limits.tol) | ~state.moved | long)
    unweighed = jnp.where(worst > 0, jnp.inf, worst)
    return run_if(needed, weigh, (state.outcome.lengths, values, unweighed))[1:]
