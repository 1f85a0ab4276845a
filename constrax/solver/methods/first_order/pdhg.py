"""Sparse linear rows under a separable quadratic loss, by restarted Halpern PDHG.

The iteration is that of Chambolle and Pock (2011) with their diagonal steps (Pock and Chambolle,
2011), reflected, anchored and restarted as by Lu and Yang (2024). The restarts and the primal
weight follow PDLP (Applegate and others, 2021). An iteration reads each row once, and a warm start
loses nothing, which suits subproblems with very many active rows that change a little each round.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.types import PyTree
from constrax._linalg.blocks import Block
from constrax._linalg.precision import over
from constrax.solver.methods.first_order.periods import PERIOD, Reached, SparseRows
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem

# PDLP's restarts: the residual has fallen to the first share, or to the second and is rising, or
# the anchor has stood for the third share of the run.
_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36
# Anchors that stand for fewer periods than this lose the acceleration.
_SHORTEST_EPOCH = 5
# The primal weight stays within this factor of its natural value. Where one side has converged,
# PDLP's rule would drive it to 0 or ∞. With no curvature that value is only a guess.
_WEIGHT_RANGE = 30.0
_LINEAR_WEIGHT_RANGE = 1e4
# Reflection needs the scaled matrix's norm to be strictly below 1.
_STEP_MARGIN = 0.99
# A column's unit is drawn to that of its leaf as if by so many more entries. A variable that is in
# only a few rows, with small entries, would otherwise take huge steps.
_PRIOR_ENTRIES = 4


class _Pair(NamedTuple):
    """Primal and dual variables, and Aᵀy."""

    x: jax.Array
    y: list[jax.Array]
    adjoint: jax.Array


class _Epoch(NamedTuple):
    """The loop's carry. `first` and `last` are fixed-point residuals since the anchor was set."""

    point: _Pair
    anchor: _Pair
    age: jax.Array
    first: jax.Array
    last: jax.Array
    reached: Reached


class _Stepper(NamedTuple):
    """The data, and the steps at a primal weight of 1."""

    program: SparseRows
    primal_steps: jax.Array
    dual_steps: list[jax.Array]

    def step(self, z: _Pair, weight: jax.Array, anchor: _Pair, share: jax.Array | None) -> _Pair:
        """One iteration of PDHG. With a share, it is reflected and drawn to the anchor."""
        loss, t = self.program.loss, self.primal_steps / weight
        move = t * (loss.curvature * z.x + loss.slope + z.adjoint) / (1 + t * loss.curvature)
        x = jnp.clip(z.x - move, loss.lower, loss.upper)
        ahead = x + (x - z.x)

        def ascend(family: int, b: jax.Array, block: Block, carry: tuple) -> tuple:
            (y, adjoint), steps = carry, weight * self.dual_steps[family][b]
            new = jnp.maximum(y[b] + steps * (block.matvec(ahead) - block.upper), 0)
            y = jax.lax.dynamic_update_index_in_dim(
                y, _anchored(y[b], new, anchor.y[family][b], share), b, 0
            )
            # Reading the block back lets XLA update y in place, where it would copy all of it.
            return y, block.add_rmatvec(adjoint, y[b])

        adjoint, ys = jnp.zeros_like(x), list(z.y)
        for i, rows in enumerate(self.program.rows):
            ys[i], adjoint = rows.fold(functools.partial(ascend, i), (ys[i], adjoint))
        return _Pair(_anchored(z.x, x, anchor.x, share), ys, adjoint)

    def distances(self, a: _Pair, b: _Pair) -> tuple[jax.Array, jax.Array]:
        """The primal and the dual distance, in the norms of the steps."""
        duals = zip(a.y, b.y, self.dual_steps, strict=True)
        dual = sum(jnp.sum(over((u - v) ** 2, steps)) for u, v, steps in duals)
        return jnp.sqrt(jnp.sum((a.x - b.x) ** 2 / self.primal_steps)), jnp.sqrt(dual)


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Iterates from a warm start, whose `scale` is the primal weight over its natural value."""
    program = SparseRows.of(problem, start, limits.tol)
    stepper, x = _scaled(program, problem.like), problem.onto_box(start.x)
    multipliers = program.multipliers(start)
    origin = _Pair(x, multipliers, program.rmatvec(multipliers))
    natural, spread = _natural_weight(stepper, x)

    def period(state: _Epoch) -> _Epoch:
        weight = natural * state.reached.weight

        def share(k: jax.Array | int) -> jax.Array:
            return 1 / (state.age * PERIOD + k + 2).astype(x.dtype)

        def iterate(k: jax.Array, z: _Pair) -> _Pair:
            return stepper.step(z, weight, state.anchor, share(k))

        before = jax.lax.fori_loop(0, PERIOD - 1, iterate, state.point)
        new = stepper.step(before, weight, state.anchor, None)
        last = functools.partial(_anchored, share=share(PERIOD - 1))
        z = jax.tree.map(last, before, new, state.anchor)
        primal, dual = stepper.distances(new, before)
        residual = jnp.sqrt(weight * primal**2 + dual**2 / weight)
        values, error = program.error(*new)

        age, periods = state.age + 1, state.reached.periods + 1
        first = jnp.where(age == 1, residual, state.first)
        restart = residual < _SUFFICIENT * first
        restart |= (residual < _NECESSARY * first) & (residual > state.last)
        restart |= age >= jnp.maximum(_ARTIFICIAL * periods, _SHORTEST_EPOCH)
        primal, dual = stepper.distances(new, state.anchor)
        balanced = jnp.clip(jnp.sqrt(weight * dual / primal) / natural, 1 / spread, spread)
        weight = jnp.where(restart & (primal > 0) & (dual > 0), balanced, state.reached.weight)
        z, anchor = jax.lax.cond(restart, lambda: (new, new), lambda: (z, state.anchor))
        reached = Reached(new.x, new.y, values, error, weight, periods)
        return _Epoch(z, anchor, age * ~restart, first, residual, reached)

    values, error = program.error(*origin)
    none, unknown = jnp.int32(0), jnp.full_like(error, jnp.inf)
    reached = Reached(x, multipliers, values, error, jnp.nan_to_num(start.scale, nan=1), none)
    state = _Epoch(origin, origin, none, unknown, unknown, reached)
    end = jax.lax.while_loop(lambda state: state.reached.falls_short(limits, error), period, state)
    return program.outcome(problem, start, end.reached)


def _anchored(
    old: jax.Array, new: jax.Array, anchor: jax.Array, share: jax.Array | None
) -> jax.Array:
    if share is None:
        return new
    reflected = new + (new - old)
    return reflected + share * (anchor - reflected)


def _scaled(program: SparseRows, params: PyTree) -> _Stepper:
    """With steps for rows of unit norm, and for variables in units that balance the columns."""
    inverses = [over(1, norms) for norms in program.norms]
    squares = program.rmatvec([inverse**2 for inverse in inverses], jnp.square)
    counts = program.rmatvec(list(map(jnp.sign, inverses)), lambda a: jnp.abs(jnp.sign(a)))
    sizes = [leaf.size for leaf in jax.tree.leaves(params)]
    leaves = zip(jax.lax.split(squares, sizes), jax.lax.split(counts, sizes), strict=True)
    typical = [jnp.full_like(s, jnp.where(s.sum() > 0, s.sum() / c.sum(), 1)) for s, c in leaves]
    units = jnp.sqrt((counts + _PRIOR_ENTRIES) / (squares + _PRIOR_ENTRIES * trees.flat(typical)))

    columns = units * program.rmatvec(inverses, jnp.abs)
    primal = _STEP_MARGIN * units**2 / jnp.maximum(columns, 1)
    sums = [r.each(lambda block: block.mapped(jnp.abs).matvec(units)) for r in program.rows]
    return _Stepper(program, primal, list(map(over, inverses, sums)))


def _natural_weight(stepper: _Stepper, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight at which a step suits the curvature, and how far from it the weight may go."""
    loss, steps = stepper.program.loss, stepper.primal_steps
    curved = jnp.sum(loss.curvature > 0, dtype=x.dtype)
    length = jnp.sqrt(jnp.sum(jnp.maximum(x**2, 1) / steps))
    linear = jnp.sqrt(jnp.sum(steps * loss.slope**2)) / length
    natural = jnp.where(curved > 0, jnp.sum(steps * loss.curvature) / curved, linear)
    spread = jnp.where(curved > 0, _WEIGHT_RANGE, _LINEAR_WEIGHT_RANGE)
    return jnp.where(natural > 0, natural, 1), spread.astype(x.dtype)
