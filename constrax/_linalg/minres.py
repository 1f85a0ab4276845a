"""MINRES, for symmetric systems that may be indefinite or singular.

It follows Paige and Saunders, "Solution of sparse indefinite systems of linear equations" (1975).
From a start at zero, a singular system that has solutions gets the shortest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import anyone
from constrax._core.types import Scalar
from constrax._linalg.operators import LinearMap


class _Lanczos(NamedTuple):
    """Each pair holds the latest item and the one before it."""

    x: jax.Array
    basis: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    cosines: tuple[jax.Array, jax.Array]
    sines: tuple[jax.Array, jax.Array]
    beta: jax.Array
    residual: jax.Array  # its norm, with a sign
    steps: jax.Array


def length(v: jax.Array) -> jax.Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(v * v))


def solve(product: LinearMap, b: jax.Array, goal: Scalar, max_steps: int) -> jax.Array:
    """An x with ‖b − A x‖ <= goal, if the steps suffice. The caller must check that."""

    def step(state: _Lanczos) -> _Lanczos:
        (v, v_old), (w, w_old) = state.basis, state.directions
        (c, c_old), (s, s_old) = state.cosines, state.sines
        new = product(v) - state.beta * v_old
        alpha = jnp.sum(v * new)
        new -= alpha * v
        beta = length(new)
        # The new column of the tridiagonal matrix, after the last two Givens rotations.
        far, near = s_old * state.beta, c * c_old * state.beta + s * alpha
        diagonal = c * alpha - s * c_old * state.beta
        # Under `vmap` a member that is done goes on with zeros. That spares selecting its state.
        going = jnp.abs(state.residual) > goal
        inverse = _inverse(jnp.sqrt(diagonal**2 + beta**2), going)
        cosine, sine = diagonal * inverse, beta * inverse
        direction = (v - near * w - far * w_old) * inverse
        return _Lanczos(
            x=state.x + cosine * state.residual * direction,
            basis=(new * _inverse(beta, going), v),
            directions=(direction, w),
            cosines=(cosine, c),
            sines=(sine, s),
            beta=beta,
            residual=-sine * state.residual,
            steps=state.steps + 1,
        )

    def unfinished(state: _Lanczos) -> jax.Array:
        return anyone(jnp.abs(state.residual) > goal) & (state.steps < max_steps)

    size, zeros = length(b), jnp.zeros_like(b)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    start = _Lanczos(
        x=zeros,
        basis=(b * _inverse(size, True), zeros),
        directions=(zeros, zeros),
        cosines=(one, one),
        sines=(zero, zero),
        beta=zero,
        residual=size,
        steps=jnp.int32(0),
    )
    return jax.lax.while_loop(unfinished, step, start).x


def _inverse(value: jax.Array, wanted: jax.Array | bool) -> jax.Array:
    return jnp.where(wanted & (value > 0), 1 / value, 0)
