"""The multipliers of a concatenation as users see them: an entry for each member.

That of an indexed family, or of one on a region, lists the rows that have a multiplier.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, tiles, trees
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints
from constrax.constraints.grids import Indexed, Listed, as_grid
from constrax.constraints.regions.family import ForAll, as_for_all, has_regions
from constrax.constraints.unions import members_of
from constrax.result import IndexedMultipliers, PointMultipliers, trimmed

# Under `jit` all rows of a grid are held. So many take some hundreds of megabytes.
_MOST_TRACED_ROWS = 2**22


def is_unlisted(constraints: Constraints) -> bool:
    """Whether any member is an indexed family, or is on a region."""
    if not trees.find(constraints, lambda node: isinstance(node, Indexed | ForAll)):
        return False
    return has_regions(constraints) or any(map(as_grid, members_of(constraints)))


def on_every_row(grid: Indexed, like: PyTree, given: IndexedMultipliers) -> tuple[Any, jax.Array]:
    """All rows of a grid as a list, and a multiplier for each."""
    if (size := grid.size(like)) > _MOST_TRACED_ROWS:
        raise ValueError(
            "under jit, vmap or grad, or beside a region, an indexed family is held whole, and "
            f"its {size:,} constraints exceed the limit of 2**22; call this outside, where it "
            "scans them"
        )
    indices = jnp.stack(tiles.digits(jnp.arange(size, dtype=jnp.int32), grid.shape), 1)
    zeros = jnp.zeros(grid.shape, trees.working_dtype(like))
    return Listed(grid, indices), zeros.at[tuple(given.indices.T)].add(given.values)


def packed(shares: Sequence[Any], indices: dict[int, Any]) -> PyTree:
    """From each member's share, and the rows of the indexed ones by their place."""
    entries = [
        IndexedMultipliers(indices[i], share) if i in indices else jax.device_put(share)
        for i, share in enumerate(shares)
    ]
    return trimmed(entries[0] if len(entries) == 1 else tuple(entries))


def unpacked(name: str, given: PyTree, members: Sequence[Constraints], like: PyTree) -> list[Any]:
    """Each member's entry in the argument `name`, checked. None gives zeros."""
    if given is None:
        return [_zeros(member, like) for member in members]
    entries = [given] if len(members) == 1 else given
    if not isinstance(entries, list | tuple) or len(entries) != len(members):
        raise ValueError(f"{name} must have multipliers for each concatenated family, in a tuple")

    def checked(place: int, member: Constraints, entry: Any) -> Any:
        if (region := as_for_all(member)) is not None:
            return _at_points(name, region, like, entry)
        if (grid := as_grid(member)) is not None:
            return _at_indices(name, grid, like, entry)
        entry = trees.flat(trees.as_floats(entry))
        if entry.shape != (size := member.size(like),):
            raise ValueError(f"{name} must have {size} multipliers for family {place}")
        return jnp.asarray(entry, trees.working_dtype(like))

    return list(map(checked, range(len(members)), members, entries))


def _zeros(member: Constraints, like: PyTree) -> Any:
    dtype = trees.working_dtype(like)
    if (whole := as_for_all(member)) is not None:
        points = whole.region.shaped(jnp.zeros((0, whole.region.dimension), dtype))
        return PointMultipliers(points, jnp.zeros(0, jnp.int32), jnp.zeros(0, dtype))
    if (grid := as_grid(member)) is not None:
        return IndexedMultipliers(jnp.zeros((0, len(grid.shape)), jnp.int32), jnp.zeros(0, dtype))
    return np.zeros(member.size(like), dtype)


def _at_indices(name: str, grid: Indexed, like: PyTree, entry: Any) -> IndexedMultipliers:
    if isinstance(entry, tuple) and len(entry) == len(IndexedMultipliers._fields):
        indices, values = jnp.asarray(entry[0]), jnp.asarray(entry[1], trees.working_dtype(like))
        fits = values.ndim == 1 and indices.shape == (len(values), len(grid.shape))
        if fits and not checks.anywhere(lambda i: (i < 0) | (i >= np.array([grid.shape])), indices):
            return IndexedMultipliers(indices.astype(jnp.int32), values)
    raise ValueError(
        f"{name} must give the multipliers of an indexed family as (indices, values), with one "
        f"row of indices within {grid.shape} for each value"
    )


def _at_points(name: str, whole: ForAll, like: PyTree, entry: Any) -> PointMultipliers:
    if isinstance(entry, tuple) and len(entry) == len(PointMultipliers._fields):
        points, outputs, values = trees.as_floats(entry[0]), *map(jnp.asarray, entry[1:])
        wanted = jax.tree.map(lambda x: (*values.shape, *x.shape), whole.region.centre)
        fits = values.shape == outputs.shape == (values.size,)
        fits &= jax.tree.map(jnp.shape, points) == wanted
        if fits and not checks.anywhere(lambda i: (i < 0) | (i >= whole.size(like)), outputs):
            return PointMultipliers(points, outputs.astype(jnp.int32), values)
    raise ValueError(
        f"{name} must give the multipliers of a region as (points, outputs, values), with one "
        f"point and one output below {whole.size(like)} for each value"
    )
