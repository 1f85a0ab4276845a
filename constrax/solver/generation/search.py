"""Scanning a grid for its most violated rows."""

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import trees
from constrax._core.types import PyTree, Scalar
from constrax._linalg.operators import probe
from constrax._linalg.precision import ratio, rounding
from constrax.constraints import scans
from constrax.constraints.grids import Indexed
from constrax.solver.generation.partition import Partition
from constrax.solver.generation.working_set import WorkingSet
from constrax.solver.verdict import kkt

RowsByGrid = dict[int, WorkingSet]
"""Some rows of each grid, by its place among the members."""

# Random directions along which the rows' gradients are measured. Four give a norm to about 35%.
_PROBES = 4
# A scan offers one row for so many slots of the relaxation.
_SLOTS_PER_CELL = 4


class Scanner:
    """Finds the worst row of each of some parts of each grid, if it is violated and not held.

    Attributes:
        cells: How many parts each grid has, at least.
    """

    def __init__(self, partition: Partition, slots: dict[int, int]) -> None:
        self.cells = {i: max(count // _SLOTS_PER_CELL, 1) for i, count in slots.items()}
        self._grids, self._tol = partition.grids, float(partition.task.limits().tol)
        self._start = np.asarray(trees.flat(partition.like))

    def extent(self, params: PyTree) -> float:
        """The size of a point. An answer of 0 is known only up to the rounding of the way to it."""
        x = np.asarray(trees.flat(params))
        return float(max(np.abs(x).max(), rounding(x) / self._tol * np.abs(x - self._start).max()))

    def violated(
        self, params: PyTree, held: RowsByGrid, lengths: Scalar | None = None
    ) -> RowsByGrid:
        """The rows, with their values in their own units. NaN counts as infinite.

        A row in small units then hides behind one in large units. Given the variables' `lengths`,
        each value is relative to its row's change over those, which costs a few more scans.
        """
        sizes, found = None if lengths is None else (self._tol, lengths), {}
        for i, grid in self._grids.items():
            scanned = compiled.call(_scan, grid, params, sizes, cells=self.cells[i])
            values, indices = jax.device_get(scanned)
            numbers = np.ravel_multi_index(tuple(indices[values > 0].T), grid.shape)
            numbers, first = np.unique(numbers, return_index=True)
            found[i] = WorkingSet.of(numbers, values[values > 0][first]).without(held[i])
        return found


def _scan(
    grid: Indexed, params: PyTree, sizes: tuple[float, Scalar] | None, *, cells: int
) -> tuple[jax.Array, jax.Array]:
    tiling = grid.tiling(params, cell_size=-(-grid.size(params) // cells))
    x = trees.flat(params)
    tol, lengths = (jnp.asarray(size, x.dtype) for size in sizes or (0, 1))
    # Squares of the lengths themselves could overflow or vanish.
    shares = ratio(lengths, longest := jnp.max(lengths))
    directions = [trees.unflat(shares * probe(x, i), params) for i in range(_PROBES)]

    def of_tile(tile: jax.Array) -> jax.Array:
        axes = tiling.axes(tile)
        if sizes is None:
            return grid.on_axes(params, axes)
        values, slope = jax.linearize(lambda x: grid.on_axes(x, axes), params)
        norms = jnp.sqrt(sum(slope(z) ** 2 for z in directions) / _PROBES)
        scale = kkt.tolerated(norms * longest, jnp.zeros_like(values), tol)
        return jnp.where(values <= 0, values, values / scale)

    found = scans.peaks(of_tile, tiling, grid.mesh, cells)
    return found.values, tiling.indices(found.tiles, found.places)
