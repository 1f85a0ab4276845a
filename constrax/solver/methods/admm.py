"""ADMM for many projections onto polyhedra that share their matrix.

The iteration is that of Stellato et al., "OSQP: an operator splitting solver for quadratic
programs" (2020), written as Douglas–Rachford splitting on the one sequence s = z + y / ρ:

    z = clip(s, lower, upper),   y = ρ (s − z),   x = target − Aᵀy,
    s ← s + α (I + ρ A Aᵀ)⁻¹ (A x − z).

Under `vmap` the inverse is the same for every member, so an iteration for all is one product of
matrices. As in iterative refinement, only the residual A x − z needs the working precision: the
iterations between two residuals find a correction to s, in float32.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
from constrax._linalg import inverses
from constrax._linalg.operators import LinearMap
from constrax.solver.methods.unit_rows import UnitRows
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem

# α. OSQP's is 1.6; a projection is strongly convex, and bears more.
_RELAXATION = 1.8
# A residual costs about three iterations, and this many gain about two digits. They are a step.
_BLOCK = 10
# By then an active-set method would have finished every member on its own.
_MOST_STEPS = 40
# A block costs about as much as that method does for this share of the members, so so many are
# left to it.
_STRAGGLERS = 0.01
# A row's value carries about this many roundings of the largest entries of the target and point.
_ROUNDINGS = 4


class _Splitting(NamedTuple):
    """Members lie along the last axis, which vectorises well however few the rows."""

    s: jax.Array
    x: jax.Array
    residual: jax.Array
    solved: jax.Array
    steps: jax.Array
    blocks: jax.Array


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """One member's share of the work. It leaves half of the steps to the next method."""
    A, lower, upper, norms = UnitRows.of(problem)
    own = lower, upper, problem.target, start.y * norms, limits.aim, limits.steps // 2
    x, y, steps, solved = _member(A, jnp.max(norms), own)
    end = start._replace(x=x, y=y / norms, steps=steps)
    return end.stopped(limits, passed=solved, finished=True)


@jax.custom_batching.custom_vmap
def _member(A: jax.Array, largest: jax.Array, own: tuple) -> list[jax.Array]:
    return [found[..., 0] for found in _batch(A, largest, 1, *(part[..., None] for part in own))]


@_member.def_vmap
def _members(count: int, batched: list, A: jax.Array, largest: jax.Array, own: tuple) -> tuple:
    parts = (v.T if flag else v[..., None] for v, flag in zip(own, batched[2], strict=True))
    return [found.T for found in _batch(A, largest, count, *parts)], [True] * 4


def _batch(A: jax.Array, largest: jax.Array, count: int, *own: jax.Array) -> tuple[jax.Array, ...]:
    """x, y, the steps, and which members are solved. `largest` is the norm of the longest row."""
    (m, n), (lower, upper, targets, y, tol, max_steps) = A.shape, own
    targets = jnp.broadcast_to(targets, (n, count))
    # The Gram matrix of independent unit rows has a mean eigenvalue of 1, and that of all m rows
    # has m / n. Active rows want the inverse of the one, and the rest less.
    penalty = min(1.0, math.sqrt(2 * n / m))
    inverse = inverses.of_shifted_gram(A.astype(jnp.float32), penalty)
    length, eps = jnp.max(jnp.abs(targets), axis=0), jnp.finfo(A.dtype).eps

    def measured(s: jax.Array, steps: jax.Array, blocks: jax.Array) -> _Splitting:
        z = jnp.clip(s, lower, upper)
        x = targets - dot(A.T, penalty * (s - z))
        residual = dot(A, x) - z
        size = jnp.max(jnp.abs(x), axis=0)
        # The duality gap is about the error times the move, and the loss half the move's square.
        scale = jnp.minimum(size, jnp.max(jnp.abs(x - targets), axis=0) / 2)
        allowed = tol * jnp.minimum(scale, 1 / largest) + _ROUNDINGS * eps * (length + size)
        # A row with no multiplier need only be feasible, however far its z is from settling.
        outside = residual + z - jnp.clip(residual + z, lower, upper)
        error = jnp.abs(jnp.where(s == z, outside, residual))
        return _Splitting(s, x, residual, jnp.max(error, axis=0) <= allowed, steps, blocks)

    def going(state: _Splitting) -> jax.Array:
        return ~state.solved & (state.steps < max_steps)

    def block(state: _Splitting) -> _Splitting:
        change = _iterate(inverse, lower - state.s, upper - state.s, state.residual)
        s = jnp.where(going(state)[None, :], state.s + change, state.s)
        return measured(s, state.steps + going(state), state.blocks + 1)

    def unfinished(state: _Splitting) -> jax.Array:
        return (jnp.sum(going(state)) > int(_STRAGGLERS * count)) & (state.blocks < _MOST_STEPS)

    s = jnp.clip(dot(A, targets - dot(A.T, y)), lower, upper) + y / penalty
    last = jax.lax.while_loop(
        unfinished, block, measured(s, jnp.zeros(count, "int32"), jnp.int32(0))
    )
    return last.x, penalty * (last.s - jnp.clip(last.s, lower, upper)), last.steps, last.solved


def _iterate(
    inverse: LinearMap, lower: jax.Array, upper: jax.Array, residual: jax.Array
) -> jax.Array:
    """The change in s over one block, given the bounds less s."""
    lower, upper, residual = (v.astype(jnp.float32) for v in (lower, upper, residual))

    def step(_: jax.Array, ds: jax.Array) -> jax.Array:
        dz = jnp.clip(ds, lower, upper) - jnp.clip(0, lower, upper)
        return ds + _RELAXATION * (inverse(residual + ds - 2 * dz) + dz - ds)

    return jax.lax.fori_loop(0, _BLOCK, step, jnp.zeros_like(residual))
