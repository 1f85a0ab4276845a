"""Maxima that never lose a NaN, norms with a gradient at 0, and products in full precision."""

import functools

import jax
import jax.numpy as jnp

_SHORT = 64


def largest(values: jax.Array, initial: float = 0.0) -> jax.Array:
    """The maximum of `initial` and the last axis; NaN if any entry is."""
    # In JAX 0.10, `jnp.max` loses a NaN in a long CPU array.
    top = jnp.max(values, axis=-1, initial=initial)
    return jnp.where(jnp.any(jnp.isnan(values), axis=-1), jnp.nan, top)


def first_largest(values: jax.Array) -> jax.Array:
    """`argmax` over the last axis as int32, with NaN counted as largest."""
    length = values.shape[-1]
    if length <= _SHORT:
        return jnp.argmax(values, axis=-1).astype(jnp.int32)
    # Two plain reductions vectorise on CPU; the paired reduction behind `argmax` does not.
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    positions = jax.lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    at_top = values == jnp.max(values, axis=-1, keepdims=True)
    return jnp.min(jnp.where(at_top, positions, length - 1), axis=-1)


def root(squares: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def norm(x: jax.Array) -> jax.Array:
    """The Euclidean norm over the last axis, with gradient 0 at 0."""
    return root(jnp.sum(x * x, axis=-1))


def dot(*factors: jax.Array) -> jax.Array:
    """A matrix product that can decide feasibility: accelerators default to 8 or 11 bits."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)
