"""Solving Newton's equations (H + ρ + Jᵀ diag(weights) J + Σ Pⱼ) d = −gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import operators, scales
from constrax.solver.operators import Map, Operator, Stored

_MAX_SHIFTS = 30


class System(NamedTuple):
    """The parts of the matrix. `ridge` is the diagonal ρ, and `bends` are the maps Pⱼ."""

    hessian: Operator
    ridge: jax.Array
    jacobian: Operator
    weights: jax.Array
    bends: list[Map]

    def bend(self, v: jax.Array) -> jax.Array:
        return sum((bend(v) for bend in self.bends), jnp.zeros_like(v))

    def times(self, v: jax.Array) -> jax.Array:
        rows = self.jacobian.combine(self.weights * self.jacobian.times(v))
        return self.hessian.times(v) + self.ridge * v + rows + self.bend(v)


def factored(
    system: System, gradient: jax.Array, metric: jax.Array, last_shift: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solves by Cholesky, adding as large a multiple of `metric` as makes the matrix definite.

    Returns:
        The direction, and the multiple, from which the next search starts.
    """
    assert isinstance(system.jacobian, Stored)
    matrix = system.jacobian.gram(system.weights)
    ridge = system.ridge
    if isinstance(system.hessian, Stored):
        matrix += system.hessian.entries
    else:
        ridge += 1
    if system.bends:
        matrix += operators.tabulate(system.bend, gradient, gradient.size)
    rounding = scales.rounding(gradient)
    ridge += rounding * jnp.abs(jnp.diagonal(matrix))

    def cholesky(diagonal: jax.Array) -> jax.Array:
        return jax.lax.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)

    def failed(carry: tuple[jax.Array, ...]) -> jax.Array:
        tries, _, factor = carry
        return (tries < _MAX_SHIFTS) & ~(factor[-1, -1] > 0)

    def attempt(carry: tuple) -> tuple:
        tries, shift, _ = carry
        first = jnp.maximum(last_shift / 8, 100 * rounding)
        shift = jnp.where(tries == 0, 0, jnp.maximum(8 * shift, first))
        return tries + 1, shift, cholesky(ridge + shift * metric)

    if isinstance(system.hessian, Stored):
        start = jnp.int32(0), jnp.zeros_like(last_shift), jnp.zeros_like(matrix)
        _, shift, factor = jax.lax.while_loop(failed, attempt, start)
    else:
        shift, factor = last_shift, cholesky(ridge)
    return operators.finite(-jax.scipy.linalg.cho_solve((factor, True), gradient)), shift


class _Krylov(NamedTuple):
    products: jax.Array
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    flat: jax.Array


def iterated(
    system: System, gradient: jax.Array, diagonal: jax.Array, accuracy: jax.Array, limit: int
) -> tuple[jax.Array, jax.Array]:
    """Solves by conjugate gradients, which stop where the curvature is not positive.

    Returns:
        The direction, and whether `limit` products were too few for the relative `accuracy`.
    """
    first = jnp.sum(gradient**2 / diagonal)

    def unfinished(state: _Krylov) -> jax.Array:
        return (state.products < limit) & (state.energy > accuracy**2 * first) & ~state.flat

    def advance(state: _Krylov) -> _Krylov:
        image = system.times(state.direction)
        curvature = jnp.sum(state.direction * image)
        flat = ~(curvature > 0)
        length = jnp.where(flat, state.products == 0, state.energy / curvature)
        residual = state.residual - length * image
        energy = jnp.sum(residual**2 / diagonal)
        direction = residual / diagonal + energy / state.energy * state.direction
        solution = state.solution + length * state.direction
        return _Krylov(state.products + 1, solution, residual, direction, energy, flat)

    zeros = jnp.zeros_like(gradient)
    start = _Krylov(jnp.int32(0), zeros, -gradient, -gradient / diagonal, first, jnp.bool_(False))
    end = jax.lax.while_loop(unfinished, advance, start)
    return operators.finite(end.solution), end.products >= limit
