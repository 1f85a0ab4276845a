"""Projection onto a simplex by Newton's method on its threshold, in linear time.

The projection is max(x − θ, 0) for the θ at which its sum is the scale. That sum is convex and
piecewise linear in θ, so Newton's method from below (Michelot's iteration) ends at the root. Each
step cuts the product of the excess and the size of the support by four or more, so the precision
bounds the number of passes over x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.sets import numerics

_MAX_PASSES = 128
_LARGEST_CUT = 4096
_BLOCK = 64
_LONG = 8192


class _Level(NamedTuple):
    """A threshold and the sum and number of the entries above it.

    The threshold is the unevaluated sum `high + low`: one float cannot resolve a scale of 1 beside
    entries of 1e9, and its rounding would be multiplied by the size of the support.
    """

    high: jax.Array
    low: jax.Array
    mass: jax.Array
    active: jax.Array


def onto_simplex(x: jax.Array, scale: jax.Array) -> jax.Array:
    """The nearest non-negative vector whose sum is `scale`."""
    fixed, fixed_scale = jax.lax.stop_gradient((x, scale))
    level = _search(fixed, fixed_scale)
    above = fixed - level.high - level.low
    support, count = above > 0, jnp.maximum(level.active, 1)
    value = jnp.maximum(above - support * ((level.mass - fixed_scale) / count), 0)
    kept = jnp.where(support, x, 0)
    formula = jnp.where(support, kept - (jnp.sum(kept) - scale) / count, 0)
    return numerics.with_derivative_of(formula, value)


def _search(x: jax.Array, scale: jax.Array) -> _Level:
    if x.size < _LONG:
        return _newton(x, scale, jnp.max(x), -scale)
    # The threshold of any subset is a lower bound, and that of the block maxima is a close one.
    whole = x.size - x.size % _BLOCK
    peaks = jnp.concatenate([jnp.max(x[:whole].reshape(_BLOCK, -1), axis=0), x[whole:]])
    start = _newton(peaks, scale, jnp.max(peaks), -scale)
    return _newton(x, scale, start.high, start.low)


def _newton(x: jax.Array, scale: jax.Array, high: jax.Array, low: jax.Array) -> _Level:
    def measure(high: jax.Array, low: jax.Array) -> _Level:
        above = jnp.maximum(x - high - low, 0)
        return _Level(high, low, jnp.sum(above), jnp.sum(above > 0, dtype=x.dtype))

    def unfinished(state: tuple[_Level, jax.Array]) -> jax.Array:
        level, passes = state
        return (jnp.abs(level.mass - scale) > tolerance) & (passes < _MAX_PASSES)

    def advance(state: tuple[_Level, jax.Array]) -> tuple[_Level, jax.Array]:
        level, passes = state
        # Aiming lower than this, the rounding of the mass could step over the whole support.
        aim = jnp.maximum(scale, level.mass / _LARGEST_CUT)
        low = level.low + (level.mass - aim) / jnp.maximum(level.active, 1)
        high = level.high + low
        return measure(high, low - (high - level.high)), passes + 1

    tolerance = numerics.sum_error(x) * scale
    return jax.lax.while_loop(unfinished, advance, (measure(high, low), jnp.int32(0)))[0]
