"""A family as its grids, its regions and its other members, and the problem on some rows."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled, internals
from constrax._core import checks, tiles, trees
from constrax._core.types import PyTree
from constrax._linalg.matrices import Padded
from constrax.constraints.base import Constraints
from constrax.constraints.grids import Indexed, Listed, as_grid
from constrax.constraints.matrices import Linear
from constrax.constraints.regions.family import AtPoints, ForAll, as_for_all, has_regions
from constrax.constraints.unions import concatenate, members_of
from constrax.result import IndexedMultipliers, PointMultipliers, trimmed
from constrax.solver import plan
from constrax.solver.generation.working_set import WorkingSet
from constrax.solver.model import pools
from constrax.solver.model.task import Task

# Under `jit` all rows are held. So many take some hundreds of megabytes.
_MOST_TRACED_ROWS = 2**22


def is_unlisted(task: Task) -> bool:
    """Whether any member of the task's constraints is an indexed family, or is on a region."""
    if not trees.find(task.bound(), lambda node: isinstance(node, Indexed | ForAll)):
        return False
    return has_regions(task.bound()) or any(map(as_grid, members_of(task.bound())))


@dataclasses.dataclass(frozen=True)
class Partition:
    """A task's members in order, of which some are grids or on regions.

    Attributes:
        task: The whole problem.
        like: Its parameters in the working dtype.
        members: The concatenated families.
        grids: The indexed ones, by their place among those.
        affine: The places of the grids whose rows are sparse and affine.
        regions: The members on regions, by their place.
    """

    task: Task
    like: PyTree
    members: list[Constraints]
    grids: dict[int, Indexed]
    affine: frozenset[int]
    regions: dict[int, ForAll]

    @classmethod
    def of(cls, task: Task) -> "Partition":
        dtype, members = trees.working_dtype(task.params), members_of(task.bound())
        like = jax.tree.map(lambda leaf: leaf.astype(dtype), task.params)
        grids = {i: grid for i, member in enumerate(members) if (grid := as_grid(member))}
        patterns = {i: grid.pattern(like) for i, grid in grids.items()}
        affine = frozenset(i for i, found in patterns.items() if found and found.affine)
        regions = {i: as_for_all(member) for i, member in enumerate(members) if has_regions(member)}
        if None in regions.values():
            raise TypeError(
                "to be solved for, a family on a region can only go in .on, with_bound and "
                "concatenate; pass it as it is"
            )
        return cls(task, like, members, grids, affine, regions)  # type: ignore[arg-type]

    @property
    def dtype(self) -> np.dtype:
        """That of the sums."""
        return trees.working_dtype(self.like)

    def is_held_whole(self) -> bool:
        """Whether no loop in Python can run: under a transformation, or with a region."""
        return bool(self.regions) or checks.is_traced(self.task) or internals.transformed()

    def whole(
        self, work: Callable[[Task, jax.Array], tuple[Any, pools.Points]], given: list[Any]
    ) -> Any:
        """`work` on the task with each grid held whole and each region as a pool.

        It gets a multiplier for every row, and returns its answer and the points of the pools.
        """
        rows, shares = {}, list(given)
        for i, grid in self.grids.items():
            rows[i], shares[i] = self._listed(grid, given[i])
        for i, region in self.regions.items():
            rows[i], shares[i] = self._pool(region, given[i])
        found, points = work(self.relaxed(rows), trees.flat(shares).astype(self.dtype))
        shares = self.split(found.multipliers, rows)
        for (i, region), (places, outputs) in zip(self.regions.items(), points, strict=True):
            shares[i] = PointMultipliers(region.region.shaped(places), outputs, shares[i])
        indices = {i: rows[i].indices for i in self.grids}
        return found._replace(multipliers=self.reported(shares, indices))

    def _listed(self, grid: Indexed, given: IndexedMultipliers) -> tuple[Any, jax.Array]:
        if (size := grid.size(self.like)) > _MOST_TRACED_ROWS:
            raise ValueError(
                "under jit, vmap or grad, or beside a region, an indexed family is held whole, and "
                f"its {size:,} constraints exceed the limit of 2**22; call this outside, where it "
                "scans them"
            )
        indices = jnp.stack(tiles.digits(jnp.arange(size, dtype=jnp.int32), grid.shape), 1)
        shares = jnp.zeros(grid.shape, self.dtype).at[tuple(given.indices.T)].add(given.values)
        return Listed(grid, indices), shares

    def _pool(self, whole: ForAll, given: PointMultipliers) -> tuple[Any, jax.Array]:
        """It begins with the given points, moved into the region, which may have changed."""
        slots = plan.region_slots(trees.size(self.like), self.task.working_set)
        pool = pools.first(whole, self.like, slots)
        count = min(len(given.values), slots)
        places = jnp.argsort(-jnp.abs(given.values))[:count]
        points = jax.vmap(whole.region.project)(jax.vmap(trees.flat)(given.points)[places])
        fields = jax.lax.stop_gradient(points).astype(self.dtype), given.outputs[places]
        new = (
            old.at[:count].set(x) for old, x in zip(pools.points_of(pool)[0], fields, strict=True)
        )
        shares = jnp.zeros(len(pool.outputs), self.dtype).at[:count].set(given.values[places])
        return AtPoints(whole, *new), shares

    def stored(self, place: int, listed: Listed) -> Constraints:
        """Chosen rows of a grid, as a sparse matrix if they are affine. No verdict uses it."""
        return compiled.call(as_matrix, listed, self.like) if place in self.affine else listed

    def relaxed(self, rows: dict[int, Constraints]) -> Task:
        """The task with these rows in place of each grid."""
        members = (rows.get(i, member) for i, member in enumerate(self.members))
        return self.task._replace(constraints=concatenate(*members))

    def split(self, multipliers: Any, rows: dict[int, Constraints]) -> list[Any]:
        """Each member's share of a relaxation's multipliers."""
        sizes = (rows.get(i, member).size(self.like) for i, member in enumerate(self.members))
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        return [multipliers[start:stop] for start, stop in ends]

    def reported(self, shares: Sequence[Any], indices: dict[int, Any]) -> PyTree:
        """The multipliers as the user gets them."""
        entries = [
            IndexedMultipliers(indices[i], share) if i in indices else jax.device_put(share)
            for i, share in enumerate(shares)
        ]
        return trimmed(entries[0] if len(entries) == 1 else tuple(entries))

    def given(self, name: str, multipliers: PyTree) -> list[Any]:
        """Undoes `reported`, with checks: an array or listed multipliers for each member."""
        if multipliers is None:
            return [self._nothing(i) for i in range(len(self.members))]
        entries = [multipliers] if len(self.members) == 1 else multipliers
        if not isinstance(entries, list | tuple) or len(entries) != len(self.members):
            raise ValueError(
                f"{name} must have multipliers for each concatenated family, in a tuple"
            )
        return [self._checked(name, i, entry) for i, entry in enumerate(entries)]

    def working_sets(self, given: list[Any]) -> dict[int, WorkingSet]:
        """The rows of each grid that have a multiplier."""
        found = {}
        for i, grid in self.grids.items():
            indices, values = jax.device_get(given[i])
            used = np.isfinite(values) & (values != 0)
            numbers = np.ravel_multi_index(tuple(indices[used].T), grid.shape)
            numbers, places = np.unique(numbers, return_inverse=True)
            found[i] = WorkingSet.of(numbers, np.zeros(len(numbers), self.dtype))
            np.add.at(found[i].multipliers, places, values[used])
        return found

    def _nothing(self, place: int) -> Any:
        if place in self.regions:
            region = self.regions[place].region
            points = region.shaped(jnp.zeros((0, region.dimension), self.dtype))
            return PointMultipliers(points, jnp.zeros(0, jnp.int32), jnp.zeros(0, self.dtype))
        if place not in self.grids:
            return np.zeros(self.members[place].size(self.like), self.dtype)
        axes = len(self.grids[place].shape)
        return IndexedMultipliers(jnp.zeros((0, axes), jnp.int32), jnp.zeros(0, self.dtype))

    def _checked(self, name: str, place: int, entry: Any) -> Any:
        if place in self.regions:
            return _checked_points(name, self.regions[place], self.like, entry)
        if place not in self.grids:
            entry = trees.flat(trees.as_floats(entry))
            if entry.shape != (size := self.members[place].size(self.like),):
                raise ValueError(f"{name} must have {size} multipliers for family {place}")
            return jnp.asarray(entry, self.dtype)
        shape = self.grids[place].shape
        if isinstance(entry, tuple) and len(entry) == 2:
            indices, values = jnp.asarray(entry[0]), jnp.asarray(entry[1], self.dtype)
            if values.ndim == 1 and indices.shape == (len(values), len(shape)):
                lengths = np.array([shape])
                if not checks.anywhere(lambda i: (i < 0) | (i >= lengths), indices):
                    return IndexedMultipliers(indices.astype(jnp.int32), values)
        raise ValueError(
            f"{name} must give the multipliers of an indexed family as (indices, values), with one "
            f"row of indices within {shape} for each value"
        )


def _checked_points(name: str, whole: ForAll, like: PyTree, entry: Any) -> PointMultipliers:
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


def as_matrix(listed: Listed, like: PyTree) -> Linear:
    """Affine rows as A x <= b."""
    origin = jax.tree.map(jnp.zeros_like, like)
    columns, entries = listed.sparse_gradients(origin)
    matrix = Padded(len(columns), trees.size(like), entries, columns)
    return Linear(matrix, None, -listed.evaluate(origin).output)
