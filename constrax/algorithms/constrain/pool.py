"""An indexed family, of which only the rows that matter have a place in the state.

Those rows sit in a hash table, and are checked at every step. So are a few tiles of the grid, in
turn. The worst violated row of each cell of those goes to its bucket, where it replaces the least
pressing row unless it is there already. Nothing is sorted, and nothing grows with the grid.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions, tiles, trees
from constrax._core.draws import Draws, divide
from constrax._core.types import PyTree
from constrax.algorithms.constrain.measurement import is_linear, tracked_norms
from constrax.algorithms.constrain.penalty import (
    Ascent,
    Check,
    Outcome,
    pressure,
    stiffness,
    warm_up,
)
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints, scans
from constrax.constraints.grids import Indexed, Listed, as_grid
from constrax.result import IndexedMultipliers

# The rows of a bucket. In a table that is half full, one bucket in 10,000 overflows.
_WAYS = 32
# Rows that read a few parameters are cheap, and about one for each parameter may be active.
_SLOTS_PER_PARAMETER = 2
_FEWEST_SLOTS, _MOST_SLOTS = 2048, 2**17
# A step scans this times √m rows, as for other families, up to a millisecond's worth.
_CHECKS_PER_ROOT = 8
_MOST_SCANNED = 2**20


class Pool(NamedTuple):
    """The state of an indexed family.

    Attributes:
        indices: The grid index in each slot, or −1.
        multipliers: λ.
        mean_multipliers: Its recent mean.
        squared_norms: Of the rows' gradients.
        curvature: As in `Check`.
        turn: The step within a pass over the grid.
        passes: For the last pass and this one, the worst violation outside the table that each of
            a step's tiles has shown.
    """

    indices: jax.Array
    multipliers: jax.Array
    mean_multipliers: jax.Array
    squared_norms: jax.Array
    curvature: jax.Array
    turn: jax.Array
    passes: jax.Array

    @classmethod
    def start(cls, grid: Indexed, checks: int | None, params: PyTree) -> "Pool":
        """An empty table for half of `checks`; or the whole grid, if that costs no more."""
        size, dtype = grid.size(params), trees.working_dtype(params)
        slots, scanned = (checks // 2,) * 2 if checks else _default_checks(grid, params)
        if size <= (checks or 2 * slots):
            indices = jnp.stack(tiles.digits(jnp.arange(size, dtype=jnp.int32), grid.shape), axis=1)
        else:
            indices = jnp.full((slots - slots % min(slots, _WAYS), len(grid.shape)), -1, jnp.int32)
        multipliers, means, squared_norms = (jnp.zeros(len(indices), dtype) for _ in range(3))
        return cls(
            indices,
            multipliers,
            means,
            squared_norms,
            curvature=jnp.ones((), dtype),
            turn=jnp.zeros((), jnp.int32),
            passes=jnp.zeros((2, max(scanned // slots, 1)), dtype),
        )

    def listed(self) -> IndexedMultipliers:
        """The multipliers to report."""
        return IndexedMultipliers(jnp.maximum(self.indices, 0), self.mean_multipliers)

    def check(self, family: Constraints, step: Step) -> Check:
        """The rows of the table, and a scan of this turn's tiles."""
        grid, slots = as_grid(family), len(self.indices)
        if grid is None or len(grid.shape) != self.indices.shape[1]:
            raise ValueError("the state was made for other constraints; call init again")
        chosen, whole = Listed(grid, self.indices), slots == grid.size(step.params)
        if whole:
            # A row that has no weight may have no derivative, as a distance on the diagonal.
            idle = (chosen.values(step.params) <= 0) & (self.multipliers == 0)
            chosen = Listed(grid, jnp.where(idle[:, None], -1, self.indices))
        rows, pullback = step.linearize(chosen)
        squared_norms = tracked_norms(chosen, pullback, self.squared_norms, step)
        window = None if whole else self._scanned(grid, step.params)

        def finish(check: Check, ascent: Ascent) -> Outcome:
            multipliers = ascent.at_each_step(step.response.integral_rate)
            moved = self._replace(
                multipliers=multipliers,
                mean_multipliers=step.averaged(self.mean_multipliers, multipliers),
                squared_norms=squared_norms,
                curvature=check.curvature,
            )
            seen = [rows.values(), self.passes]
            if window is not None:
                moved, seen = moved._admitting(window, check, step), [*seen, window.values]
            return Outcome(moved, reductions.largest(trees.flat(seen)))

        return Check(
            *(rows, pullback, self.multipliers, squared_norms, self.curvature),
            count=slots + (0 if window is None else window.checks),
            finish=finish,
            penalty_scale=warm_up(step, is_linear(chosen, step.params)),
        )

    def _scanned(self, grid: Indexed, params: PyTree) -> "_Window":
        """This step's tiles, which lie far apart, with about one cell for each bucket."""
        count, slots = self.passes.shape[1], len(self.indices)
        tiling = grid.tiling(params, cell_size=count * min(slots, _WAYS), most=slots)
        turns = -(-tiling.tiles // count)

        def one(tile: jax.Array) -> scans.Peaks:
            return scans.peaks_of_tile(grid.on_axes(params, tiling.axes(tile)), tiling, tile)

        numbers = self.turn + turns * jnp.arange(count, dtype=jnp.int32)
        found = jax.lax.map(one, jnp.minimum(numbers, tiling.tiles - 1))
        indices = tiling.indices(found.tiles, found.places).reshape(-1, len(grid.shape))
        return _Window(found.values, indices, turns, count * math.prod(tiling.tile))

    def _admitting(self, window: "_Window", check: Check, step: Step) -> "Pool":
        """With the window's violated rows in place of less pressing ones."""
        slots, offered = len(self.indices), window.values.reshape(-1)
        ways = min(slots, _WAYS)
        buckets = _bucket(window.indices, slots // ways)
        table = self.indices.reshape(-1, ways, self.indices.shape[1])[buckets]
        new = (offered > 0) & ~jnp.all(table == window.indices[:, None], axis=2).any(axis=1)

        lengths, rho = reductions.root(self.squared_norms), stiffness(check, step)
        need = pressure(self.multipliers, check.rows.values(), check, step)
        victims = ways * buckets + reductions.first_largest(-need.reshape(-1, ways)[buckets])
        admitted = new & ~(rho * offered < need[victims] * lengths[victims])
        # Of several rows for one slot, the last gets it. The others come round again.
        order = jnp.arange(len(offered), dtype=jnp.int32)
        winners = jnp.full(slots, -1, jnp.int32).at[victims].max(jnp.where(admitted, order, -1))
        taken = winners >= 0

        left_out = jnp.where(new & (winners[victims] != order), offered, 0)
        this_pass = jnp.maximum(self.passes[1], left_out.reshape(window.values.shape).max(axis=1))
        ends = self.turn >= window.turns - 1
        passes = jnp.stack([self.passes[0], this_pass]), jnp.stack([this_pass, 0 * self.passes[1]])
        return self._replace(
            indices=jnp.where(taken[:, None], window.indices[winners], self.indices),
            multipliers=jnp.where(taken, 0, self.multipliers),
            mean_multipliers=jnp.where(taken, 0, self.mean_multipliers),
            squared_norms=jnp.where(taken, 0, self.squared_norms),
            turn=jnp.where(ends, 0, self.turn + 1),
            passes=jnp.where(ends, passes[1], passes[0]).clip(max=jnp.finfo(offered.dtype).max),
        )


class _Window(NamedTuple):
    """The peak of each cell of each tile that a step scans, and the steps of a pass."""

    values: jax.Array
    indices: jax.Array
    turns: int
    checks: int


def _default_checks(grid: Indexed, params: PyTree) -> tuple[int, int]:
    """The slots of the table, and the rows to scan in a step."""
    wanted = _SLOTS_PER_PARAMETER * trees.size(params) if grid.pattern(params) else 0
    scanned = min(int(_CHECKS_PER_ROOT * math.sqrt(grid.size(params))), _MOST_SCANNED)
    return min(max(wanted, _FEWEST_SLOTS), _MOST_SLOTS), scanned


def _bucket(indices: jax.Array, count: int) -> jax.Array:
    word = jnp.zeros(len(indices), jnp.uint32)
    for index in indices.T:
        word = Draws.at(jnp.ones(2, jnp.uint32), word + index.astype(jnp.uint32)).first
    return divide(word, count)[1].astype(jnp.int32)
