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
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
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
    """The loop's carry. `blocks` counts those of the whole batch, and `steps` a member's own."""

    s: jax.Array
    x: jax.Array
    residual: jax.Array
    solved: jax.Array
    steps: jax.Array
    blocks: jax.Array


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """One member's share of the work. It leaves half of the steps to the next method."""
    (A, lower, upper, norms), target = UnitRows.of(problem), problem.target
    # The Gram matrix of independent unit rows has a mean eigenvalue of 1, and that of all m rows
    # has m / n. Active rows want the inverse of the one, and the rest less.
    penalty = min(1.0, math.sqrt(2 * target.size / len(A)))
    inverse = _inverse(A.astype(jnp.float32), penalty)
    length, eps = jnp.max(jnp.abs(target)), jnp.finfo(A.dtype).eps

    def measured(s: jax.Array, steps: jax.Array, blocks: jax.Array) -> _Splitting:
        z = jnp.clip(s, lower, upper)
        x = target - dot(penalty * (s - z), A)
        residual = dot(x, A.T) - z
        size = jnp.max(jnp.abs(x))
        # The duality gap is about the error times the move, and the loss half the move's square.
        scale = jnp.minimum(jnp.minimum(size, jnp.max(jnp.abs(x - target)) / 2), 1 / jnp.max(norms))
        allowed = limits.aim * scale + _ROUNDINGS * eps * (length + size)
        # A row with no multiplier need only be feasible, however far its z is from settling.
        outside = residual + z - jnp.clip(residual + z, lower, upper)
        error = jnp.abs(jnp.where(s == z, outside, residual))
        return _Splitting(s, x, residual, jnp.max(error) <= allowed, steps, blocks)

    def going(state: _Splitting) -> jax.Array:
        return ~state.solved & (state.steps < limits.steps // 2)

    def block(state: _Splitting) -> _Splitting:
        change = _iterate(inverse, lower - state.s, upper - state.s, state.residual)
        s = jnp.where(going(state), state.s + change, state.s)
        return measured(s, state.steps + going(state), state.blocks + 1)

    def unfinished(state: _Splitting) -> jax.Array:
        return (_share(going(state)) > _STRAGGLERS) & (state.blocks < _MOST_STEPS)

    y = start.y * norms
    s = jnp.clip(dot(target - dot(y, A), A.T), lower, upper) + y / penalty
    last = jax.lax.while_loop(unfinished, block, measured(s, start.steps, jnp.int32(0)))
    y = penalty * (last.s - jnp.clip(last.s, lower, upper)) / norms
    end = start._replace(x=last.x, y=y, steps=last.steps)
    return end.stopped(limits, passed=last.solved, finished=True)


@jax.custom_batching.custom_vmap
def _share(flag: jax.Array) -> jax.Array:
    """Under `vmap`, the share of the members for which it holds, as a value that is not batched."""
    return jnp.mean(flag, dtype=jnp.float32)


@_share.def_vmap
def _share_of_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _share(flags), False


def _inverse(A: jax.Array, penalty: float) -> Callable[[jax.Array], jax.Array]:
    """The product with (I + ρ A Aᵀ)⁻¹ = I − ρ A (I + ρ AᵀA)⁻¹ Aᵀ, in whichever form is cheaper."""
    m, n = A.shape
    if m < n:
        inverse = _shifted_inverse(penalty * dot(A, A.T), penalty * m)
        return lambda v: dot(v, inverse)
    left = penalty * dot(A, _shifted_inverse(penalty * dot(A.T, A), penalty * m))
    if m > 2 * n:
        return lambda v: v - dot(v, A, left.T)
    inverse = jnp.eye(m, dtype=A.dtype) - dot(left, A.T)
    return lambda v: dot(v, inverse)


def _shifted_inverse(gram: jax.Array, trace: float) -> jax.Array:
    """(I + gram)⁻¹ by the Newton–Schulz iteration, given a bound on the trace.

    A triangular solve would wake the threads of the BLAS, which then compete with XLA's.
    """
    identity = jnp.eye(len(gram), dtype=gram.dtype)

    def step(_: jax.Array, inverse: jax.Array) -> jax.Array:
        return 2 * inverse - dot(inverse, dot(identity + gram, inverse))

    # The error starts below 1 − 1 / (1 + trace), and each step squares it.
    steps = math.ceil(math.log2((1 + trace) * -math.log(jnp.finfo(gram.dtype).eps)))
    return jax.lax.fori_loop(0, steps, step, identity / (1 + trace))


def _iterate(
    inverse: Callable[[jax.Array], jax.Array],
    lower: jax.Array,
    upper: jax.Array,
    residual: jax.Array,
) -> jax.Array:
    """The change in s over one block, given the bounds less s."""
    lower, upper, residual = (v.astype(jnp.float32) for v in (lower, upper, residual))

    def step(_: jax.Array, ds: jax.Array) -> jax.Array:
        dz = jnp.clip(ds, lower, upper) - jnp.clip(0, lower, upper)
        return ds + _RELAXATION * (inverse(residual + ds - 2 * dz) + dz - ds)

    return jax.lax.fori_loop(0, _BLOCK, step, jnp.zeros_like(residual))
