"""The dual active-set method, for the projection onto a dense polyhedron.

It follows Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs" (1983), with the identity for the Hessian. The point is always the projection
onto the active rows. The most violated row enters, and rows whose multipliers reach zero on the way
leave. In place of the paper's triangular factors it keeps their N*, the pseudoinverse of the active
rows, so that a step is a few matrix-vector products and one rank-one update, all of fixed shape.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from constrax._core.reductions import dot, first_largest
from constrax._core.types import Scalar
from constrax.solver.methods.unit_rows import UnitRows
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem

# A row's value carries about this many roundings of the lengths of the target and the point.
_ROUNDINGS = 2
# A unit row this many roundings from the span of the active ones counts as lying in it.
_DEPENDENT = 100
# Refinement of the answer gains all that it can in so many passes.
_REFINEMENTS = 2
# A row rarely enters more than twice.
_PIVOTS_PER_VARIABLE = 10
# Beyond so many rows the several kernels of `first_largest` are quicker than the one of `argmax`.
_MANY = 512


class _Active(NamedTuple):
    """The active rows, in min(m, n) slots. An empty slot has the index m, and zeros otherwise."""

    index: jax.Array  # type: ignore[assignment]
    sign: jax.Array  # of the multiplier; zero for an equality, which never leaves
    multipliers: jax.Array
    bounds: jax.Array
    rows: jax.Array
    pseudoinverse: jax.Array  # (N Nᵀ)⁻¹ N for the rows N


class _Pivots(NamedTuple):
    x: jax.Array
    active: _Active
    entering: jax.Array  # the row on its way in; m if none is violated
    multiplier: jax.Array  # what that row has gathered so far
    steps: jax.Array
    stuck: jax.Array


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Rows may be zero, repeated or dependent. Of the first multipliers only the signs count."""
    rows, target = UnitRows.of(problem), problem.target
    pivots = jnp.minimum(limits.steps - start.steps, _PIVOTS_PER_VARIABLE * (target.size + 1))
    x, active = _warm_start(rows, target, jnp.sign(start.y))
    last = _iterate(rows, jnp.linalg.norm(target), x, active, pivots)
    x, y = _refined(rows, target, last.active)
    x = problem.onto_box(x, jnp.concatenate([y < 0, y > 0]))
    lengths = jnp.full_like(x, jnp.sqrt(dot(x, x) / x.size))
    end = start._replace(x=x, y=y / rows.norms, steps=start.steps + last.steps, lengths=lengths)
    passed = (last.entering == len(rows.A)) & jnp.isfinite(lengths[0])
    return end.stopped(limits, passed=passed, finished=True)


def _correction(active: _Active, x: jax.Array) -> jax.Array:
    """x less its projection onto the active rows."""
    return dot(dot(active.rows, x) - active.bounds, active.pseudoinverse)


def _take(array: jax.Array, index: jax.Array) -> jax.Array:
    return array.at[index].get(mode="fill", fill_value=0)


def _warm_start(rows: UnitRows, target: jax.Array, sign: jax.Array) -> tuple[jax.Array, _Active]:
    """The projection onto the equalities and the guessed rows, less those that cannot stay."""
    (m, n), dtype = rows.A.shape, rows.A.dtype
    size, eps = min(m, n), jnp.finfo(dtype).eps
    equality = rows.lower == rows.upper
    sign = jnp.where(equality, 0, sign)
    wanted = equality | (jnp.abs(sign) > 0)
    bounds = jnp.where(sign < 0, rows.lower, rows.upper)
    wanted &= jnp.isfinite(bounds)
    ranks = jnp.cumsum(wanted, dtype=jnp.int32)
    index = jnp.sum(ranks[None, :] <= jnp.arange(size)[:, None], axis=1, dtype=jnp.int32)
    identity = jnp.eye(size, dtype=dtype)

    def factorize(carry: tuple[jax.Array, _Active, jax.Array]) -> tuple:
        index = carry[1].index
        N, signs, empty = _take(rows.A, index), _take(sign, index), index == m
        # The shift lets the factorisation get past a dependent row, whose pivot then shows it.
        shift = jnp.where(empty, 1, _ROUNDINGS * eps)
        factor = jax.lax.linalg.cholesky(
            dot(N, N.T) + identity * shift[None, :], symmetrize_input=False
        )
        inverse = solve_triangular(factor, identity, lower=True)
        pseudoinverse = dot(inverse.T, dot(inverse, N))
        # One Newton–Schulz step undoes the shift.
        pseudoinverse = 2 * pseudoinverse - dot(dot(pseudoinverse, N.T), pseudoinverse)
        active = _Active(index, signs, zeros, _take(bounds, index), N, pseudoinverse)
        move = _correction(active, target)
        y = dot(pseudoinverse, move)
        # The Gram matrix squares the condition, so doubtful rows are left to enter by steps.
        dependent = ~(jnp.diagonal(factor) ** 2 > jnp.sqrt(eps))
        leaving = ~empty & jnp.where(dependent.any(), dependent, signs * y < 0)
        active = active._replace(index=jnp.where(leaving, m, index), multipliers=y)
        return target - move, active, leaving.any()

    zeros, blank = jnp.zeros(size, dtype), jnp.zeros((size, n), dtype)
    start = target, _Active(index, zeros, zeros, zeros, blank, blank), wanted.any()
    return jax.lax.while_loop(lambda carry: carry[2], factorize, start)[:2]


def _most_violated(rows: UnitRows, length: jax.Array, x: jax.Array) -> jax.Array:
    values = dot(rows.A, x)
    allowed = _ROUNDINGS * jnp.finfo(x.dtype).eps * (length + jnp.sqrt(dot(x, x)))
    return _first_largest(jnp.maximum(values - rows.upper, rows.lower - values) - allowed, 0)


def _first_largest(values: jax.Array, floor: Scalar) -> jax.Array:
    """Where the largest value above `floor` is, or the length if none is."""
    index = first_largest(values) if len(values) > _MANY else jax.lax.argmax(values, 0, jnp.int32)
    return jnp.where(_at(values, index) > floor, index, len(values))


def _iterate(
    rows: UnitRows, length: jax.Array, x: jax.Array, active: _Active, max_steps: int | jax.Array
) -> _Pivots:
    m = len(rows.A)
    x = x - _correction(active, x)
    entering, zero = _most_violated(rows, length, x), jnp.zeros((), x.dtype)
    start = _Pivots(x, active, entering, zero, steps=jnp.int32(0), stuck=jnp.bool_(False))
    return jax.lax.while_loop(
        lambda state: (state.entering < m) & (state.steps < max_steps) & ~state.stuck,
        functools.partial(_step, rows, length),
        start,
    )


def _step(rows: UnitRows, length: jax.Array, state: _Pivots) -> _Pivots:
    """Moves towards the entering row until it holds, or an active row's multiplier is zero."""
    active, m = state.active, len(rows.A)
    size = len(active.index)
    row, lower, upper = (_at(array, state.entering) for array in rows[:3])
    value = dot(row, state.x)
    sign = jnp.where(value - upper > lower - value, 1, -1).astype(value.dtype)
    violation = jnp.maximum(jnp.maximum(value - upper, lower - value), 0)

    # The paper's r and z: row = Nᵀr + z, with z orthogonal to the active rows. As in Gram–Schmidt,
    # a second pass removes what rounding left of them.
    r = dot(active.pseudoinverse, row)
    z = row - dot(r, active.rows)
    correction = dot(active.pseudoinverse, z)
    r, z = r + correction, z - dot(correction, active.rows)

    square, vacant = dot(z, z), _first_largest(active.index, m - 1)
    noise = (_DEPENDENT * jnp.finfo(z.dtype).eps) ** 2
    independent = (square > noise) & (vacant < size)
    full = jnp.where(independent, violation / square, jnp.inf)
    rate = sign * active.sign * r
    ratios = jnp.where(rate > 0, jnp.maximum(active.sign * active.multipliers, 0) / rate, jnp.inf)
    partial, blocking = jnp.min(ratios), _first_largest(-ratios, -jnp.inf)
    # With no finite step the dual is unbounded: the rows are infeasible.
    stuck = ~jnp.isfinite(jnp.minimum(full, partial))
    step = jnp.where(stuck, 0, sign * jnp.minimum(full, partial))
    enters = full <= partial
    x = state.x - jnp.where(independent, step, 0) * z
    multiplier = state.multiplier + step

    # Greville's update of the pseudoinverse has one form for a row that enters and one that leaves.
    slot = jnp.where(stuck, size, jnp.where(enters, vacant, blocking))
    here = jnp.arange(size) == slot
    direction = jnp.where(enters, z, _at(active.pseudoinverse, slot))
    weights = jnp.where(enters, r - here, dot(active.pseudoinverse, direction))
    weights = jnp.where(stuck, 0, weights / dot(direction, direction))
    pseudoinverse = active.pseudoinverse - weights[:, None] * direction[None, :]
    bound = jnp.where(sign > 0, upper, lower)
    kept = (enters & ~stuck).astype(z.dtype)
    active = _Active(
        index=jnp.where(here, jnp.where(enters, state.entering, m), active.index),
        sign=jnp.where(here, kept * sign * (lower != upper), active.sign),
        multipliers=jnp.where(here, kept * multiplier, active.multipliers - step * r),
        bounds=jnp.where(here, jnp.where(kept, bound, 0), active.bounds),
        rows=jnp.where(here[:, None], kept * row[None, :], active.rows),
        pseudoinverse=jnp.where(here[:, None] & ~enters, 0, pseudoinverse),
    )
    # Without this the point drifts off the active rows, and their copies then seem violated.
    x = x - _correction(active, x)
    entering = jnp.where(enters, _most_violated(rows, length, x), state.entering)
    return _Pivots(x, active, entering, (1 - kept) * multiplier, state.steps + 1, stuck)


def _at(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _refined(rows: UnitRows, target: jax.Array, active: _Active) -> tuple[jax.Array, jax.Array]:
    """The point and all multipliers, without the rounding that the steps gathered."""

    def refine(_: jax.Array, point: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        y = point[1]
        x = target - dot(y, active.rows)
        move = _correction(active, x)
        return x - move, y + dot(active.pseudoinverse, move)

    x, y = jax.lax.fori_loop(0, _REFINEMENTS, refine, (target, active.multipliers))
    y = jnp.where(active.sign * y < 0, 0, y)
    return x, jnp.zeros_like(rows.lower).at[active.index].set(y, mode="drop")
