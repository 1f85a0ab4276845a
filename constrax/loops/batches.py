"""Where a run's batches come from. Each source draws the random numbers of many steps at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile.staging import Staged
from constrax._core import rows, trees
from constrax._core.control import bounded_while
from constrax._core.draws import Draws, divide
from constrax._core.node import Node, static
from constrax._core.types import PyTree, Scalar

_LONGEST_BLOCK = 2**13
_ENTRIES_AHEAD = 2**16
KEYS = "threefry2x32"

SAMPLE_BATCHES = 64
"""How many batches stand for data that cannot be read whole."""

# What varies little from batch to batch, and costs much, is measured on this many.
_EARLY_BATCHES = 4

Measure = Callable[[PyTree, jax.Array], PyTree]
"""A function of a batch, and of whether that is one of the first few."""


class Peak(NamedTuple):
    """A result of a `Measure` of which the greatest over the batches counts, and not the mean."""

    value: jax.Array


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


class Source(Node):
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

    def advance(self, cursor: Cursor, steps: jax.Array) -> Cursor:
        """The place after some steps."""
        return cursor._replace(step=cursor.step + steps)

    def mean(self, fn: Measure, cursor: Cursor, most: jax.Array, bound: int | None) -> PyTree:
        """The mean of a function over at most so many batches that stand for the data.

        Given a bound on `most`, reverse mode can pass through it.
        """
        return fn(self.data, jnp.bool_(True))

    def overall(self, fn: Measure) -> PyTree:
        """A function of all the data at once; where there is no such thing, its `mean`."""
        return fn(self.data, jnp.bool_(True))

    def extent(self, cursor: Cursor) -> tuple[Any, Any]:
        """The most batches in a `mean`, and the share of its sampling variance that it then has."""
        return 1, 0


class Minibatches(Source):
    """Consecutive rows of one pass after another, each in a fresh random order."""

    size: int = static()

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

    def advance(self, cursor: Cursor, steps: jax.Array) -> Cursor:
        epoch, row = self._ahead(cursor, steps.astype(jnp.uint32) * np.uint32(self.size))
        return super().advance(cursor, steps)._replace(epoch=epoch, row=row)

    def mean(self, fn: Measure, cursor: Cursor, most: jax.Array, bound: int | None) -> PyTree:
        """A shuffled batch has a row of each of `size` stretches. Enough have every row.

        Rows that come in order stay together, since the loss may compare neighbours.
        """
        length = rows.length(self.data)
        edges = (np.arange(self.size + 1) * length // self.size).astype(np.int32)
        gap = -(-length // self.size)
        count = jnp.minimum(most, gap)
        # At a fixed stride, rows that alternate between groups would give batches of one group.
        turns = np.random.default_rng(0).integers(gap, size=self.size, dtype=np.int32)

        def batch(index: jax.Array) -> PyTree:
            place = ((index + 0.5) * (gap / count)).astype(jnp.int32)
            place = jnp.where(count == gap, index, place)
            spread = edges[:-1] + (place + turns) % np.diff(edges)
            first = jnp.minimum(place * self.size, length - self.size)
            chosen = jnp.where(
                cursor.random, spread, first + jnp.arange(self.size, dtype=jnp.int32)
            )
            return jax.tree.map(lambda leaf: rows.take(leaf, chosen), self.data)

        # In a whole pass in order, the last batch overlaps the one before.
        last = jnp.where(~cursor.random & (count == gap), length / self.size - (gap - 1), 1)
        return _mean(fn, batch, count, bound and min(bound, gap), last)

    def extent(self, cursor: Cursor) -> tuple[Any, Any]:
        """Some shuffled rows count twice, unless the batches divide the data."""
        batches = -(-rows.length(self.data) // self.size)
        return batches, cursor.random * (1 - rows.length(self.data) / (batches * self.size))


class Samples(Source):
    """A function of a fresh key; with a size, that many of its results stacked."""

    size: int | None = static()

    def sample(self, key: jax.Array) -> PyTree:
        """One batch."""
        if self.size is None:
            return self.data(key)
        return self._each(self.data, jax.random.split(key, self.size))

    def _each(self, fn: Callable[[jax.Array], PyTree], values: jax.Array) -> PyTree:
        return jax.lax.map(fn, values) if self.has_effects else jax.vmap(fn)(values)

    @property
    def has_effects(self) -> bool:
        """A callback must run once for each draw, which it would not under `vmap` or ahead."""
        return isinstance(self.data, Staged) and self.data.template.has_effects

    @property
    def block(self) -> int:
        if self.has_effects:
            return 1
        entries = trees.size(jax.eval_shape(lambda: self.sample(jax.random.key(0, impl=KEYS))))
        return min(_LONGEST_BLOCK // 8, max(1, _ENTRIES_AHEAD // max(entries, 1)))

    def draw(self, cursor: Cursor, steps: int) -> PyTree:
        key = jax.random.wrap_key_data(cursor.seed, impl=KEYS)
        numbers = cursor.step + jnp.arange(steps, dtype=jnp.int32)
        return self._each(lambda step: self.sample(jax.random.fold_in(key, step)), numbers)

    def batch(self, drawn: PyTree, index: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[index], drawn)

    def mean(self, fn: Measure, cursor: Cursor, most: jax.Array, bound: int | None) -> PyTree:
        keys = jax.random.split(jax.random.key(0, impl=KEYS), SAMPLE_BATCHES)
        count, bound = jnp.minimum(most, SAMPLE_BATCHES), bound and min(bound, SAMPLE_BATCHES)
        return _mean(fn, lambda index: self.sample(keys[index]), count, bound)

    def overall(self, fn: Measure) -> PyTree:
        return self.mean(fn, Cursor.start(None), jnp.int32(SAMPLE_BATCHES), SAMPLE_BATCHES)

    def extent(self, cursor: Cursor) -> tuple[Any, Any]:
        return SAMPLE_BATCHES, 1


class Stack(Source):
    """Batches along a first axis: `count` real ones, for the steps after `first`, then padding."""

    first: jax.Array | np.int32
    count: jax.Array | np.int32

    @property
    def block(self) -> int:
        return rows.length(self.data)

    def draw(self, cursor: Cursor, steps: int) -> PyTree:
        return cursor.step - self.first

    def batch(self, drawn: PyTree, index: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[drawn + index], self.data)

    def mean(self, fn: Measure, cursor: Cursor, most: jax.Array, bound: int | None) -> PyTree:
        return self.overall(fn)

    def overall(self, fn: Measure) -> PyTree:
        return _mean(fn, lambda index: self.batch(0, index), jnp.asarray(self.count))

    def extent(self, cursor: Cursor) -> tuple[Any, Any]:
        """The batches are a sample, unless no step came before them."""
        return self.count, self.first > 0


def example_key() -> Any:
    """The type of the keys that `Samples` hands out."""
    return jax.eval_shape(lambda: jax.random.key(0, impl=KEYS))


def _mean(
    fn: Measure,
    batch: Callable[[jax.Array], PyTree],
    count: jax.Array,
    bound: int | None = None,
    last: Scalar = 1,
) -> PyTree:
    """Over `count` batches, of which the last has the weight `last` and the others 1."""
    types = jax.eval_shape(lambda: fn(batch(jnp.int32(0)), jnp.bool_(True)))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, trees.working_dtype(x)), types)

    def is_peak(node: Any) -> bool:
        return isinstance(node, Peak)

    def add(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        index, totals = carry
        weight = jnp.where(index == count - 1, last, 1)

        def joined(total: Any, new: Any) -> Any:
            if is_peak(total):
                return Peak(jnp.maximum(total.value, new.value))
            return total + weight * jnp.asarray(new, total.dtype)

        new = fn(batch(index), index < _EARLY_BATCHES)
        return index + 1, jax.tree.map(joined, totals, new, is_leaf=is_peak)

    _, totals = bounded_while(lambda carry: carry[0] < count, add, (jnp.int32(0), zeros), bound)

    def mean(total: Any) -> Any:
        return total if is_peak(total) else total / ((count - 1).astype(total.dtype) + last)

    return jax.tree.map(mean, totals, is_leaf=is_peak)
