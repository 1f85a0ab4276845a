"""Passes over every tile of a grid, in bounded memory, and shared among the devices of a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions
from constrax._core.control import computed_if
from constrax._core.tiles import Tiling
from constrax._core.types import PyTree

OfTile: TypeAlias = Callable[[jax.Array], jax.Array]
"""From a tile's number to its values, laid flat."""


class Peaks(NamedTuple):
    """The largest value of each of some parts of the grid, and where it is. NaN counts as +∞."""

    values: jax.Array
    tiles: jax.Array
    places: jax.Array


def largest(of_tile: OfTile, tiling: Tiling, mesh: Any) -> jax.Array:
    """The maximum of 0 and all values; NaN if any is.

    The tile that holds it is evaluated again, so a derivative costs no more memory than one tile.
    """

    def visit(best: tuple[jax.Array, jax.Array], turn: jax.Array, tile: jax.Array) -> Any:
        value = reductions.largest(jax.lax.stop_gradient(of_tile(tile)))
        better = jnp.isnan(value) | (value > best[0])
        return jnp.where(better, value, best[0]), jnp.where(better, tile, best[1])

    tile = first = jnp.zeros((), jnp.int32)
    if tiling.tiles > 1:
        start = jnp.zeros((), jax.eval_shape(of_tile, first).dtype), first
        values, tiles = _visit_all(visit, start, tiling, mesh)
        tile = tiles[jnp.argmax(values)]
    return reductions.largest(of_tile(tile))


def any_of(flagged: OfTile, tiling: Tiling, mesh: Any) -> jax.Array:
    """Whether some tile is flagged. A device evaluates none after the first that is."""

    def visit(found: jax.Array, turn: jax.Array, tile: jax.Array) -> jax.Array:
        return found | computed_if(~found, lambda: flagged(tile))

    return jnp.any(_visit_all(visit, jnp.zeros((), bool), tiling, mesh))


def peaks(of_tile: OfTile, tiling: Tiling, mesh: Any, most: int) -> Peaks:
    """The peak of each cell. Beyond about `most` cells, those of distant tiles share one."""
    lines = min(_turns(tiling, mesh), max(most // (tiling.cells * _devices(mesh)), 1))

    def visit(best: Peaks, turn: jax.Array, tile: jax.Array) -> Peaks:
        new, line = peaks_of_tile(of_tile(tile), tiling, tile), turn % lines
        better = new.values > best.values[line]
        each = zip(best, new, strict=True)
        return Peaks(*(old.at[line].set(jnp.where(better, x, old[line])) for old, x in each))

    zeros = jnp.zeros((lines, tiling.cells), jnp.int32)
    dtype = jax.eval_shape(of_tile, jnp.zeros((), jnp.int32)).dtype
    found = _visit_all(
        visit, Peaks(jnp.full_like(zeros, -jnp.inf, dtype), zeros, zeros), tiling, mesh
    )
    return Peaks(*(field.reshape(-1) for field in found))


def peaks_of_tile(values: jax.Array, tiling: Tiling, tile: jax.Array) -> Peaks:
    """The peak of each cell of one tile."""
    table = jnp.where(jnp.isnan(values), jnp.inf, values).reshape(tiling.cells, tiling.cell_size)
    top = jnp.max(table, axis=1)
    # On a CPU, two maxima of floats take a tenth of the time of `argmax`.
    ranks = jnp.arange(tiling.cell_size, 0, -1, dtype=jnp.float32)
    rank = jnp.max(jnp.where(table == top[:, None], ranks[None], 1), axis=1).astype(jnp.int32)
    ends = tiling.cell_size * jnp.arange(1, tiling.cells + 1, dtype=jnp.int32)
    return Peaks(top, jnp.broadcast_to(tile, top.shape), ends - rank)


def _visit_all(visit: Callable[..., PyTree], start: PyTree, tiling: Tiling, mesh: Any) -> PyTree:
    """Folds `visit(carry, turn, tile)` over the tiles. The carry gains a first axis of devices."""
    mesh, devices = _chosen(mesh), _devices(mesh)

    def share(device: Any) -> PyTree:
        def step(turn: jax.Array, carry: PyTree) -> PyTree:
            return visit(carry, turn, jnp.minimum(turn * devices + device, tiling.tiles - 1))

        return jax.lax.fori_loop(np.int32(0), np.int32(_turns(tiling, mesh)), step, start)

    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], share(0))

    def gathered() -> PyTree:
        found = jax.lax.stop_gradient(share(jax.lax.axis_index(mesh.axis_names)))
        return jax.lax.all_gather(found, mesh.axis_names)

    return jax.shard_map(gathered, mesh=mesh, in_specs=(), out_specs=jax.P(), check_vma=False)()


def _chosen(mesh: Any) -> Any:
    """That of `jax.set_mesh`, or else the one given. Within `shard_map` there is none to use."""
    around = jax.sharding.get_abstract_mesh()
    if around.manual_axes:
        return None
    return mesh if around.empty else around


def _devices(mesh: Any) -> int:
    return 1 if _chosen(mesh) is None else _chosen(mesh).size


def _turns(tiling: Tiling, mesh: Any) -> int:
    return -(-tiling.tiles // _devices(mesh))
