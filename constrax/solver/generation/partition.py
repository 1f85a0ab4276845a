"""A family as its grids, its regions and its other members, and the problem on some rows."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from constrax._compile import internals
from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints
from constrax.constraints.grids import Indexed, as_grid
from constrax.constraints.multipliers import on_every_row, packed, unpacked
from constrax.constraints.regions import pools
from constrax.constraints.regions.family import ForAll, as_for_all, has_regions
from constrax.constraints.unions import concatenate, members_of
from constrax.result import PointMultipliers
from constrax.solver import plan
from constrax.solver.model.task import Task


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
        like, members = trees.working(task.params), members_of(task.bound())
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
            rows[i], shares[i] = on_every_row(grid, self.like, given[i])
        slots = plan.region_slots(trees.size(self.like), self.task.working_set)
        for i, region in self.regions.items():
            rows[i], shares[i] = pools.first(region, self.like, slots, given[i])
        found, points = work(self.relaxed(rows), trees.flat(shares).astype(self.dtype))
        shares = self.split(found.multipliers, rows)
        for (i, region), (places, outputs) in zip(self.regions.items(), points, strict=True):
            shares[i] = PointMultipliers(region.region.shaped(places), outputs, shares[i])
        indices = {i: rows[i].indices for i in self.grids}
        return found._replace(multipliers=packed(shares, indices))

    def relaxed(self, rows: dict[int, Constraints]) -> Task:
        """The task with these rows in place of each grid."""
        members = (rows.get(i, member) for i, member in enumerate(self.members))
        return self.task._replace(constraints=concatenate(*members))

    def split(self, multipliers: Any, rows: dict[int, Constraints]) -> list[Any]:
        """Each member's share of a relaxation's multipliers."""
        sizes = (rows.get(i, member).size(self.like) for i, member in enumerate(self.members))
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        return [multipliers[start:stop] for start, stop in ends]

    def given(self, name: str, multipliers: PyTree) -> list[Any]:
        """An array or listed multipliers for each member, from the argument `name`."""
        return unpacked(name, multipliers, self.members, self.like)
