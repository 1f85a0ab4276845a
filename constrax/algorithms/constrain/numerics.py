"""Arithmetic that one bad batch or one zero cannot spoil."""

from typing import Any

import jax
import jax.numpy as jnp

# Squares below this have lost digits to underflow in float32.
TINY = 1e-30


def finite_or(new: jax.Array, old: Any) -> jax.Array:
    """`new` where it is finite, and `old` elsewhere."""
    return jnp.where(jnp.isfinite(new), new, old)


def ratio_where(usable: jax.Array, numerator: Any, divisor: jax.Array, otherwise: Any) -> jax.Array:
    """The quotient where it is usable. Elsewhere a divisor of 0 spoils no derivative."""
    return jnp.where(usable, numerator / jnp.where(usable, divisor, 1), otherwise)


def share_within(limit: jax.Array, length: jax.Array) -> jax.Array:
    """The factor, at most 1, that clips a length to a limit."""
    return limit / jnp.maximum(limit, length)
