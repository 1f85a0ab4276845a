"""Sparse rows A x <= b in blocks, so that one program serves any number of them at their cost."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from constrax._core.rows import take

T = TypeVar("T")
Entrywise: TypeAlias = Callable[[jax.Array], jax.Array]

ROWS = 4096
"""In a block. Its arrays stay in a CPU's cache."""


def _dealt(array: jax.Array, block: jax.Array, used: jax.Array) -> jax.Array:
    """One block's rows. They are dealt out in turn, so that neighbours are in different ones."""
    return take(array, block + used * jnp.arange(ROWS, dtype=jnp.int32))


class Block(NamedTuple):
    """`columns` and `entries` have a line for each of a row's non-zeros, and a column a row."""

    columns: jax.Array
    entries: jax.Array
    upper: jax.Array

    def matvec(self, x: jax.Array) -> jax.Array:
        """A x."""
        terms = (e * take(x, c) for c, e in zip(self.columns, self.entries, strict=True))
        return functools.reduce(jnp.add, terms)

    def add_rmatvec(self, total: jax.Array, y: jax.Array) -> jax.Array:
        """total + Aᵀy."""
        terms = (self.entries * y[None]).reshape(-1)
        places = total.at[self.columns.reshape(-1)]
        return places.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

    def mapped(self, fn: Entrywise) -> "Block":
        """With a function of each entry in its place."""
        return self._replace(entries=fn(self.entries))


class Blocks(NamedTuple):
    """Blocks along a first axis, of which the first `used` hold rows.

    A vector with an entry for each row has the shape of `all.upper`.
    """

    all: Block
    used: jax.Array

    @classmethod
    def of(cls, indices: jax.Array, block_of: Callable[[jax.Array], Block]) -> "Blocks":
        """From each slot's indices. The slots are a multiple of `ROWS`, and the last may be −1."""
        used = (jnp.sum(indices[:, 0] >= 0, dtype=jnp.int32) + ROWS - 1) // ROWS

        def one(b: jax.Array) -> Block:
            return block_of(_dealt(indices, b, used))

        def fill(b: jax.Array, blocks: Block) -> Block:
            return jax.tree.map(lambda old, new: old.at[b].set(new), blocks, one(b))

        shapes = jax.eval_shape(jax.vmap(one), jnp.arange(len(indices) // ROWS))
        empty = jax.tree.map(jnp.zeros_like, shapes)
        return cls(jax.lax.fori_loop(jnp.int32(0), used, fill, empty), used)

    def dealt(self, vector: jax.Array) -> jax.Array:
        """A number for each slot of the family, in the order of the blocks."""
        start = jnp.zeros_like(self.all.upper)
        return self.fold(lambda b, _, found: found.at[b].set(_dealt(vector, b, self.used)), start)

    def collected(self, table: jax.Array) -> jax.Array:
        """Undoes `dealt`."""
        slots = jnp.arange(table.size, dtype=jnp.int32)
        places, blocks = jnp.divmod(slots, jnp.maximum(self.used, 1))
        found = take(table.reshape(-1), blocks * ROWS + places)
        return jnp.where(slots < self.used * ROWS, found, 0)

    def fold(self, fn: Callable[[jax.Array, Block, T], T], start: T) -> T:
        """`fn(number, block, carry)` for each block in use."""

        def visit(b: jax.Array, carry: T) -> T:
            return fn(b, jax.tree.map(lambda array: array[b], self.all), carry)

        return jax.lax.fori_loop(jnp.int32(0), self.used, visit, start)

    def each(self, fn: Callable[[Block], jax.Array]) -> jax.Array:
        """A number for each row; 0 in the blocks that are not in use."""
        start = jnp.zeros_like(self.all.upper)
        return self.fold(lambda b, block, found: found.at[b].set(fn(block)), start)
