"""Where a run's batches come from. Each source draws the random numbers of many steps at once."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import rows, trees
from constrax._core.draws import Draws, divide
from constrax._core.types import PyTree

_LONGEST_BLOCK = 2**13
_ENTRIES_AHEAD = 2**16


class Cursor(NamedTuple):
    """A place in a run.

    Attributes:
        step: The steps taken.
        epoch: The finished passes over the data.
        row: The rows read in this pass.
        seed: What the run's key stands for.
        random: Whether the run has a key. Without one, rows come in order.
    """

    step: jax.Array
    epoch: jax.Array
    row: jax.Array
    seed: jax.Array
    random: jax.Array

    @classmethod
    def start(cls, seed: jax.Array | None) -> "Cursor":
        """The place before the first step."""
        zero = jnp.zeros((), jnp.uint32)
        words = jnp.zeros(2, jnp.uint32) if seed is None else seed
        return cls(jnp.int32(0), zero, zero, words, jnp.bool_(seed is not None))


@dataclasses.dataclass(frozen=True)
class Source:
    """The same batch at every step: all of the data, or none."""

    data: PyTree

    @property
    def block(self) -> int:
        """The most steps that are drawn ahead."""
        return _LONGEST_BLOCK

    def draw(self, cursor: Cursor, steps: int) -> PyTree:
        """What `batch` needs for the next steps."""
        return None

    def batch(self, drawn: PyTree, index: jax.Array) -> PyTree:
        """The batch of one of those steps."""
        return self.data

    def first_half(self, batch: PyTree) -> PyTree:
        """The first half of a batch's rows; None if it is not a sample of several."""
        return None

    def advance(self, cursor: Cursor, steps: jax.Array) -> Cursor:
        """The place after some steps."""
        return cursor._replace(step=cursor.step + steps)


@dataclasses.dataclass(frozen=True)
class Minibatches(Source):
    """Consecutive rows of one pass after another, each in a fresh random order."""

    size: int

    @property
    def block(self) -> int:
        return min(_LONGEST_BLOCK, max(1, _ENTRIES_AHEAD // self.size))

    def _ahead(self, cursor: Cursor, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        passes, row = divide(cursor.row + count, rows.length(self.data))
        return cursor.epoch + passes, row

    def draw(self, cursor: Cursor, steps: int) -> PyTree:
        epoch, row = self._ahead(cursor, jnp.arange(steps * self.size, dtype=jnp.uint32))
        shuffled = Draws.at(cursor.seed, epoch).shuffled(row, rows.length(self.data))
        return jnp.where(cursor.random, shuffled, row.astype(jnp.int32)).reshape(steps, self.size)

    def batch(self, drawn: PyTree, index: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: rows.take(leaf, drawn[index]), self.data)

    def first_half(self, batch: PyTree) -> PyTree:
        return _first_rows(batch, self.size // 2)

    def advance(self, cursor: Cursor, steps: jax.Array) -> Cursor:
        epoch, row = self._ahead(cursor, steps.astype(jnp.uint32) * np.uint32(self.size))
        return super().advance(cursor, steps)._replace(epoch=epoch, row=row)


@dataclasses.dataclass(frozen=True)
class Samples(Source):
    """A function of a fresh key; with a size, that many of its results stacked."""

    size: int | None

    def sample(self, key: jax.Array) -> PyTree:
        """One batch."""
        if self.size is None:
            return self.data(key)
        return jax.vmap(self.data)(jax.random.split(key, self.size))

    @property
    def block(self) -> int:
        entries = trees.size(jax.eval_shape(lambda: self.sample(jax.random.key(0))))
        return min(_LONGEST_BLOCK // 8, max(1, _ENTRIES_AHEAD // max(entries, 1)))

    def draw(self, cursor: Cursor, steps: int) -> PyTree:
        key = jax.random.wrap_key_data(cursor.seed, impl="threefry2x32")
        numbers = cursor.step + jnp.arange(steps, dtype=jnp.int32)
        return jax.vmap(lambda step: self.sample(jax.random.fold_in(key, step)))(numbers)

    def batch(self, drawn: PyTree, index: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[index], drawn)

    def first_half(self, batch: PyTree) -> PyTree:
        return _first_rows(batch, (self.size or 0) // 2)


def source_of(data: PyTree | Callable[[jax.Array], PyTree], batch_size: int | None) -> Source:
    """The source for `run`'s arguments."""
    if callable(data):
        return Samples(data, batch_size)
    return Source(data) if batch_size is None else Minibatches(data, batch_size)


def _first_rows(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:count], batch) if count else None
