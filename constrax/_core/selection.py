"""Picking the rows with the highest scores out of millions, without sorting them."""

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import rows
from constrax._core.types import Scalar

# `flagged` first looks at runs of so many rows, since a running count of millions is slow.
_RUN = 32


def top(scores: jax.Array, count: int) -> jax.Array:
    """The places of the highest of a few scores."""
    # Only float32 has a fast `top_k` on CPU.
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]


def flagged(flags: jax.Array, count: int) -> jax.Array:
    """The first `count` places that are flagged, filled up with `flags.size`."""
    if flags.size <= 2 * _RUN * count:
        return rows.flagged(flags, count)
    runs = jnp.pad(flags, (0, -flags.size % _RUN)).reshape(-1, _RUN)
    chosen = rows.flagged(jnp.any(runs, axis=1), count)
    found = rows.flagged(runs.at[chosen].get(mode="fill", fill_value=False).reshape(-1), count)
    places = rows.take(chosen, found // _RUN) * _RUN + found % _RUN
    return jnp.where(found < count * _RUN, places, flags.size)


def candidates(scores: jax.Array, count: int) -> jax.Array:
    """Distinct rows with high scores; `scores.size` where only scores of -inf were left.

    Half are the best of runs of consecutive rows, which spreads them over a family whose
    neighbours are alike. Half are the best of every so-many-th row, which takes a whole block of
    violated rows at once. NaN counts as highest.
    """
    spread = _winners(scores, count // 2, consecutive=True)
    rest = scores.at[spread].set(-jnp.inf, mode="drop")
    return jnp.concatenate([spread, _winners(rest, count - count // 2, consecutive=False)])


def level(scores: jax.Array, weights: Scalar, wanted: Scalar, slack: Scalar) -> jax.Array:
    """A level with the `wanted` weight above it, give or take `slack`, or else a score that ties.

    It bisects the floats in their order, so that outliers cost no steps.
    """
    keys, (lowest, highest) = _keys(scores), _keys(jnp.array([-jnp.inf, jnp.inf], scores.dtype))

    def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low & high) + ((low ^ high) >> 1)
        excess = jnp.sum(jnp.where(keys > middle, weights, 0), dtype=scores.dtype) - wanted
        return jnp.where(excess < -slack, low, middle), jnp.where(excess > slack, high, middle)

    _, high = jax.lax.while_loop(lambda ends: ends[0] + 1 < ends[1], halve, (lowest, highest))
    return jax.lax.bitcast_convert_type(_flipped(high), scores.dtype)


def first_equal(key: jax.Array, other: jax.Array) -> jax.Array:
    """For each entry, the first with the same two keys, or itself if their bucket holds others."""
    places = jnp.arange(key.size, dtype=jnp.int32)
    buckets = jax.lax.bitcast_convert_type(key.astype(jnp.float32), jnp.uint32) % key.size
    first = jnp.full_like(places, key.size).at[buckets].min(places)[buckets]
    return jnp.where((key[first] == key) & (other[first] == other), first, places)


def _winners(scores: jax.Array, groups: int, *, consecutive: bool) -> jax.Array:
    """The best row of each group, by one maximum: a row's place replaces its score's last bits."""
    height = scores.size
    length = -(-height // groups)
    axis, width = (1, length) if consecutive else (0, groups)
    mask = np.int32((1 << (length - 1).bit_length()) - 1)

    def maxima(part: jax.Array, first: int) -> jax.Array:
        keys = _ordered(part).reshape(-1, width) & ~mask
        places = first + jax.lax.broadcasted_iota("int32", keys.shape, axis)
        return jnp.max(keys | places, axis=axis, initial=np.iinfo(np.int32).min)

    # Padding makes a copy, so only the scores that fill no whole line are padded.
    lines = height // width
    body, rest = scores[: lines * width], scores[lines * width :]
    rest = jnp.pad(rest, (0, groups * length - height), constant_values=-jnp.inf)
    parts = maxima(body, 0), maxima(rest, 0 if consecutive else lines)
    best = jnp.concatenate(parts) if consecutive else jnp.maximum(*parts)
    labels = jnp.arange(groups, dtype=jnp.int32)
    found = labels * length + (best & mask) if consecutive else (best & mask) * groups + labels
    return jnp.where(best > (_ordered(jnp.float32(-jnp.inf)) | mask), found, height)


def _ordered(scores: jax.Array) -> jax.Array:
    """The `_keys` in float32, with NaN as the highest."""
    return _keys(jnp.where(jnp.isnan(scores), jnp.inf, scores).astype(jnp.float32))


def _keys(scores: jax.Array) -> jax.Array:
    """Integers in the order of the scores."""
    return _flipped(jax.lax.bitcast_convert_type(scores, f"int{8 * scores.dtype.itemsize}"))


def _flipped(bits: jax.Array) -> jax.Array:
    return jnp.where(bits < 0, bits ^ bits.dtype.type(jnp.iinfo(bits.dtype).max), bits)
