"""Projection onto sparse linear rows, by Hildreth's (1957) method on blocks of rows, with momentum.

Each block takes a step of dual ascent from the point that the one before left. Its rows seldom
share a variable, so the step is nearly that of an exact projection onto each. Between sweeps there
is Nesterov's momentum, restarted by the gradient test of O'Donoghue and Candès (2015). With one
block that is the accelerated dual method. With more it has no proof, and the caller watches it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.rows import take
from constrax._linalg.blocks import ROWS, Block
from constrax._linalg.precision import over
from constrax.solver.methods.first_order.periods import PERIOD, Reached, SparseRows
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem

# A block's uses of each variable are counted in a table of at most this prime size. Variables that
# share an entry only get shorter steps.
_TABLE = 262_139
# A sweep is not symmetric, so momentum can set it spiralling outwards, which the gradient test
# misses. It is also restarted when the squared ascent has grown by this factor.
_GROWTH = 1.5
# The lines of a block's state: its multipliers, their last change, and that less the momentum.
_Y, _CHANGE, _ASCENT = range(3)


class _Sweep(NamedTuple):
    """The state between sweeps. Points are offsets from the point at which the period began.

    Momentum amplifies rounding errors, and those of a small offset are small.

    Attributes:
        free: The minimiser of the Lagrangian without the box.
        before: The same a sweep earlier.
        duals: For each family, the state of each block.
        age: The sweeps since the momentum was restarted, plus 1.
        least: The least squared length of a sweep's ascent since then.
    """

    free: jax.Array
    before: jax.Array
    duals: list[jax.Array]
    age: jax.Array
    least: jax.Array


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Sweeps from the first multipliers. All variables must have the same curvature, above 0."""
    program = SparseRows.of(problem, start, limits.tol)
    loss, multipliers = program.loss, program.multipliers(start)
    softness, one = 1 / loss.curvature[0], jnp.ones_like(start.error)
    steps = [r.each(functools.partial(_steps, len(loss.slope))) / softness for r in program.rows]

    def sweep(origin: Reached, _: jax.Array, state: _Sweep) -> _Sweep:
        momentum = (state.age - 1) / (state.age + 2)

        def ascend(family: int, b: jax.Array, block: Block, carry: tuple) -> tuple:
            (duals, x, progress), step = carry, steps[family][b]
            y, values = duals[b, _Y], origin.values[family][b] + block.matvec(x)
            coast = momentum * duals[b, _CHANGE]
            change = jnp.maximum(coast + step * values, -y)
            lines = jnp.stack([y + change, change, change - coast])
            duals = jax.lax.dynamic_update_index_in_dim(duals, lines, b, 0)
            # Reading the block back lets XLA update in place, where it would copy all the blocks.
            ascent = duals[b, _ASCENT]
            progress += over(ascent[None] * duals[b, _CHANGE:], step[None])
            return duals, block.add_rmatvec(x, -softness * ascent), progress

        ahead = state.free + momentum * (state.free - state.before)
        # The box is one more block, whose multipliers are the part that is clipped off.
        x = jnp.clip(ahead, loss.lower - origin.x, loss.upper - origin.x)
        clipped, duals, progress = ahead - x, list(state.duals), jnp.zeros((2, ROWS), x.dtype)
        for i, rows in enumerate(program.rows):
            duals[i], x, progress = rows.fold(functools.partial(ascend, i), (duals[i], x, progress))
        uphill, residual = jnp.sum(progress, axis=1)
        restart = (uphill < 0) | (residual > _GROWTH * state.least)
        least = jnp.where(restart, jnp.inf, jnp.minimum(state.least, residual))
        return _Sweep(x + clipped, state.free, duals, jnp.where(restart, 1, state.age + 1), least)

    def moved(state: _Sweep, origin: jax.Array, periods: jax.Array) -> tuple[_Sweep, Reached]:
        """With the current point as the origin."""
        x = jnp.clip(origin + state.free, loss.lower, loss.upper)
        y, shift = [duals[:, _Y] for duals in state.duals], x - origin
        values, error = program.error(x, y, program.rmatvec(y))
        state = state._replace(free=state.free - shift, before=state.before - shift)
        return state, Reached(x, y, values, error, one, periods)

    def period(carry: tuple[_Sweep, Reached]) -> tuple[_Sweep, Reached]:
        state, origin = carry
        state = jax.lax.fori_loop(0, PERIOD, functools.partial(sweep, origin), state)
        return moved(state, origin.x, origin.periods + 1)

    free = -softness * (loss.slope + program.rmatvec(multipliers))
    duals = [jnp.stack([y, 0 * y, 0 * y], axis=1) for y in multipliers]
    first = moved(_Sweep(free, free, duals, one, jnp.inf * one), 0 * free, jnp.int32(0))
    end = jax.lax.while_loop(lambda c: c[1].falls_short(limits, first[1].error), period, first)[1]
    return program.outcome(problem, start, end)


def _steps(variables: int, block: Block) -> jax.Array:
    """Steps that are safe for all the rows of a block together, by Cauchy and Schwarz."""
    size = min(variables, _TABLE)
    places = jax.lax.rem(block.columns, jnp.int32(size))
    uses = jnp.zeros(size, block.entries.dtype).at[places].add(jnp.abs(jnp.sign(block.entries)))
    return over(1, jnp.sum(block.entries**2 * take(uses, places), axis=0))
