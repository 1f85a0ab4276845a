"""Random numbers cheap enough for a step of a microsecond.

Deriving a `jax.random` key inside a loop costs more than a small optimizer step. Here a draw is a
short integer hash of (seed, step, position), which fuses with the arithmetic that uses it. Nothing
is carried but the step, so a resumed run draws what an unbroken one does.
"""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core.control import while_loop

_ODD = 0x9E3779B9
_FEISTEL_ROUNDS = 3
# Up to this range a plain remainder favours no index by more than one part in 4,096.
_NEARLY_UNIFORM = 2**20


def _mix(x: jax.Array) -> jax.Array:
    # The multipliers and shifts of Wellons's low-bias 32-bit bijection.
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def _salt(number: int) -> np.uint32:
    return np.uint32((number + 1) * _ODD % 2**32)


def divide(x: jax.Array, by: int) -> tuple[jax.Array, jax.Array]:
    """`divmod` of unsigned words, without the work that `jnp.divmod` spends on signs."""
    quotient = jax.lax.div(x, np.uint32(by))
    return quotient, x - quotient * np.uint32(by)


def _wrap(x: jax.Array, modulus: int) -> jax.Array:
    """x mod `modulus`, for x below twice that: otherwise the difference wraps to a larger word."""
    return jnp.minimum(x, x - np.uint32(modulus))


def check_key(key: Any) -> None:
    """Checks for a single PRNG key, typed or old-style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape in ((2,), (4,))):
        got = f"{dtype}{list(shape)}" if shape is not None else f"{key!r:.40}"
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), but it is {got}")


def seed_from(key: Any, purpose: str) -> jax.Array:
    """Two words that stand for a key. Seeds of one key for different purposes are unrelated."""
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    label = zlib.crc32(purpose.encode())
    seed = jnp.array([_salt(label), _salt(label + 1)])
    for word in words:
        seed = _mix(seed + word)
    return seed


class Draws(NamedTuple):
    """The random numbers of one step. Methods of one object share them; `fork` gives fresh ones."""

    first: jax.Array
    second: jax.Array

    @classmethod
    def at(cls, seed: jax.Array, step: Any) -> "Draws":
        """The draws of a step, or of an array of steps."""
        first = _mix(jnp.asarray(step).astype(jnp.uint32) ^ seed[0])
        return cls(first, _mix(first + seed[1]))

    def fork(self, label: int) -> "Draws":
        """Draws unrelated to these and to those of other labels."""
        return Draws(self.second + _salt(label), self.first)

    def _bits(self, positions: Any) -> jax.Array:
        return _mix(_mix(jnp.asarray(positions).astype(jnp.uint32) + self.first) ^ self.second)

    def uniform(self, positions: jax.Array) -> jax.Array:
        """A float32 in (0, 1) for each position."""
        return ((self._bits(positions) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

    def integers(self, positions: jax.Array, size: int) -> jax.Array:
        """An index below `size` for each position, drawn with replacement."""
        bits = self._bits(positions)
        if size > _NEARLY_UNIFORM:
            # Rejection sampling: words beyond the last whole multiple of `size` are drawn again.
            largest = np.uint32(2**32 // size * size - 1)

            def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                bits, turn = carry
                fresh = Draws(_mix(self.second + turn), self.first)._bits(positions)
                return jnp.where(bits > largest, fresh, bits), turn + np.uint32(_ODD)

            start = bits, jnp.uint32(_ODD)
            bits, _ = while_loop(lambda carry: jnp.any(carry[0] > largest), again, start)
        return divide(bits, size)[1].astype(jnp.int32)

    @jax.jit(static_argnames="size", inline=True)
    def shuffled(self, positions: jax.Array, size: int) -> jax.Array:
        """Entries of a random permutation of `size` items, at a cost that does not grow with it.

        A Feistel network permutes a grid just large enough; an image that falls off the end is
        permuted again until it is on it. Positions must be below `size`.
        """
        height = math.isqrt(size - 1) + 1
        width = -(-size // height)

        def shift(x: jax.Array, by: jax.Array, modulus: int, label: int) -> jax.Array:
            bits = _mix(by + self.first + self.second * _salt(2 * label))
            return _wrap(x + (((bits >> 16) * np.uint32(modulus)) >> 16), modulus)

        def permute(x: jax.Array) -> jax.Array:
            row, column = divide(x, width)
            for turn in range(_FEISTEL_ROUNDS):
                row = shift(row, column, height, 2 * turn)
                column = shift(column, row, width, 2 * turn + 1)
            return row * np.uint32(width) + column

        def walk(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x = jnp.where(carry[1], permute(carry[0]), carry[0])
            return x, x >= np.uint32(size)

        # The loop also keeps XLA from copying the network into every consumer of the indices.
        start = positions.astype(jnp.uint32) + jnp.zeros_like(self.first)
        x, _ = while_loop(lambda c: jnp.any(c[1]), walk, (start, start == start))
        # A last rotation makes every item equally likely at every position, however small `size`.
        return _wrap(x + divide(self.second, size)[1], size).astype(jnp.int32)

    def weighted(self, positions: jax.Array, weights: jax.Array) -> jax.Array:
        """An index for each position, drawn in proportion to the weights by inverse CDF.

        The search has two levels, since long cumulative sums are slow and lose small weights.
        """
        size = weights.shape[0]
        width = math.isqrt(size - 1) + 1
        blocks = jnp.pad(weights, (0, -size % width)).reshape(-1, width)
        block = _invert(jnp.sum(blocks, axis=1)[None], self.uniform(positions))
        inside = _invert(blocks[block], self.fork(0).uniform(positions))
        return jnp.minimum(block * width + inside, size - 1)


class Stream(NamedTuple):
    """A place in a sequence of `Draws`, which repeats after 2³² steps."""

    seed: jax.Array
    position: jax.Array

    @classmethod
    def start(cls, key: Any, purpose: str) -> "Stream":
        """The stream of a key."""
        return cls(seed_from(key, purpose), jnp.zeros((), jnp.uint32))

    def advance(self) -> tuple[Draws, "Stream"]:
        """This step's draws, and the stream for the next."""
        return Draws.at(self.seed, self.position), self._replace(position=self.position + 1)


def _invert(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    cumulative = jnp.cumsum(weights, axis=1)
    return jnp.sum(cumulative < uniform[:, None] * cumulative[:, -1:], axis=1, dtype=jnp.int32)
