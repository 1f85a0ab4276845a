"""Sparse Jacobians from a few products. asdex finds their patterns.

Columns that share no row get one color, and one product with their sum gives the entries of them
all (Gebremedhin, Manne and Pothen 2005).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled, internals
from constrax._compile.inspection import flattened
from constrax._core.node import Node, static
from constrax._core.rows import take
from constrax._core.transfer import to_device
from constrax._linalg.matrices import Padded, Ragged
from constrax._linalg.operators import LinearMap, finite, tabulate

MOST_ENTRIES = 2**23
"""A pattern with so many takes about a gigabyte to detect."""
# The products may hold this many times as many numbers.
_MOST_WASTE = 8
# A Jacobian is dense if its typical column has more than this share of entries, and so many.
_DENSE_SHARE, _DENSE_COUNT, _SAMPLED_COLUMNS = 0.05, 50, 3


class NotSparseError(Exception):
    """A Jacobian is dense, or asdex cannot follow its program."""


class Coloring(Node):
    """How to find the non-zero entries of one matrix.

    Attributes:
        positions: Of each entry, in the table of products or in a stored matrix.
        colors: Of the columns, or of the rows if `transposed`. None if the matrix is stored.
        count: The number of colors.
    """

    positions: jax.Array
    colors: jax.Array | None = None
    count: int = static(default=0)
    transposed: bool = static(default=False)

    def entries(self, product: LinearMap, x: jax.Array, work: int) -> jax.Array:
        """From the linear map of the matrix."""
        assert self.colors is not None
        if not self.positions.size:
            return jnp.zeros(0, x.dtype)
        if self.transposed:
            transpose = jax.linear_transpose(product, x)
            product, x = lambda y: transpose(y)[0], jnp.zeros(self.colors.size, x.dtype)
        table = tabulate(product, x, work, self.colors, self.count)
        return finite(take(table.reshape(-1), self.positions))


class Pattern(NamedTuple):
    """The entries of a matrix that may not be 0, in row order, and how to find their values."""

    rows: np.ndarray
    columns: np.ndarray
    coloring: Coloring

    @classmethod
    def full(cls, height: int, width: int) -> "Pattern":
        """Every entry, from a product for each row."""
        positions = np.arange(height * width)
        coloring = Coloring(indices(positions), indices(np.arange(height)), height, transposed=True)
        return cls(positions // width, positions % width, coloring)

    @classmethod
    def stored(cls, matrix: Padded | Ragged) -> "Pattern":
        """The entries that a sparse matrix holds."""
        columns = np.asarray(matrix.columns)
        if isinstance(matrix, Ragged):
            rows, positions = np.asarray(matrix.rows), np.arange(columns.size)
        else:
            # Columns rise along a row, so a later slot of column 0 is padding.
            positions = np.flatnonzero((columns > 0) | (np.arange(columns.shape[1]) == 0))
            rows = positions // columns.shape[1]
        return cls(rows, columns.reshape(-1)[positions], Coloring(indices(positions)))

    @classmethod
    def colored(
        cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], *, symmetric: bool
    ) -> "Pattern":
        """These entries, from as few products as asdex finds."""
        if np.unique(rows).size == rows.size:
            # No row has two entries, as in a diagonal Hessian. That spares compiling the coloring.
            colors, count, transposed, positions = np.zeros(shape[1], int), 1, False, rows
        else:
            asdex = internals.sparsity_library()
            color = asdex.jacobian_coloring_from_sparsity
            if symmetric:
                # A pattern may hold an entry that cancels, and lack its mirror image.
                pairs = np.unique(np.c_[np.r_[rows, columns], np.r_[columns, rows]], axis=0)
                (rows, columns), color = pairs.T, asdex.hessian_coloring_from_sparsity
            found = color(asdex.SparsityPattern.from_coo(rows, columns, shape))
            colors, count, transposed = found.colors, found.num_colors, found.mode == "rev"
            if count * shape[transposed] > _MOST_WASTE * MOST_ENTRIES:
                raise NotSparseError
            table = indices(np.arange(count * shape[transposed]).reshape(count, -1))
            positions = np.asarray(asdex.decompress_data(table, found))
            rows, columns = np.asarray(found.sparsity.rows), np.asarray(found.sparsity.cols)
        order = np.lexsort((columns, rows))
        coloring = Coloring(indices(positions[order]), indices(colors), count, transposed)
        return cls(rows[order], columns[order], coloring)


def detected(
    fn: Callable[[jax.Array], jax.Array], like: jax.Array
) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns at which a Jacobian may be non-zero, and its height."""
    if (asdex := internals.sparsity_library()) is None:
        raise NotSparseError
    try:
        pattern = asdex.jacobian_sparsity(flattened(fn, like), like)
    except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError) as error:
        raise NotSparseError from error
    if pattern.nnz > MOST_ENTRIES:
        raise NotSparseError
    return np.asarray(pattern.rows), np.asarray(pattern.cols), pattern.shape[0]


def refuse_if_dense(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> None:
    """Looks at a few columns, since detecting a dense pattern would take all memory."""
    random = np.random.default_rng(0)
    point = random.uniform(0.5, 1, x.size).astype(x.dtype) / np.sqrt(x.size).astype(x.dtype)
    seeds = np.arange(x.size)[None] == random.integers(x.size, size=(_SAMPLED_COLUMNS, 1))

    @functools.partial(jax.jit, compiler_options=compiled.options(compiled.Effort.LEAST))
    def counts(point: jax.Array, seeds: jax.Array) -> jax.Array:
        return jax.vmap(lambda v: jax.jvp(fn, (point,), (v,))[1] != 0)(seeds)

    found = np.asarray(counts(point, seeds.astype(x.dtype)))
    typical = np.median(found.sum(axis=1))
    if typical > min(max(_DENSE_COUNT, _DENSE_SHARE * found.shape[1]), MOST_ENTRIES / x.size):
        raise NotSparseError


def indices(array: np.ndarray) -> jax.Array:
    """As int32 on the device."""
    return to_device(np.asarray(array, np.int32), np.dtype(np.int32))
