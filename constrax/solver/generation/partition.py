"""A family as its grids and its other members, and the ordinary problem on some of their rows."""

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
from constrax.constraints.unions import concatenate, members_of
from constrax.result import IndexedMultipliers
from constrax.solver.generation.working_set import WorkingSet
from constrax.solver.model.task import Task

# Under `jit` all rows are held. So many take some hundreds of megabytes.
_MOST_TRACED_ROWS = 2**22


def has_grids(task: Task) -> bool:
    """Whether any member of the task's constraints is an indexed family."""
    if not trees.find(task.constraints, lambda node: isinstance(node, Indexed)):
        return False
    return any(map(as_grid, members_of(task.constraints)))


@dataclasses.dataclass(frozen=True)
class Partition:
    """A task's members in order, of which some are grids.

    Attributes:
        task: The whole problem.
        like: Its parameters in the working dtype.
        members: The concatenated families.
        grids: The indexed ones, by their place among those.
        affine: The places of the grids whose rows are sparse and affine.
    """

    task: Task
    like: PyTree
    members: list[Constraints]
    grids: dict[int, Indexed]
    affine: frozenset[int]

    @classmethod
    def of(cls, task: Task) -> "Partition":
        dtype, members = trees.working_dtype(task.params), members_of(task.bound())
        like = jax.tree.map(lambda leaf: leaf.astype(dtype), task.params)
        grids = {i: grid for i, member in enumerate(members) if (grid := as_grid(member))}
        patterns = {i: grid.pattern(like) for i, grid in grids.items()}
        affine = frozenset(i for i, found in patterns.items() if found and found.affine)
        return cls(task, like, members, grids, affine)

    @property
    def dtype(self) -> np.dtype:
        """That of the sums."""
        return trees.working_dtype(self.like)

    def traced(self) -> bool:
        """Whether the call is under `jit`, `vmap` or `grad`, where no loop in Python can run."""
        return checks.is_traced(self.task) or internals.transformed()

    def whole(self, work: Callable[[Task], Any]) -> Any:
        """`work` on the task with every row held, as a trace needs, with the user's multipliers."""
        indices = {}
        for i, grid in self.grids.items():
            if (size := grid.size(self.like)) > _MOST_TRACED_ROWS:
                raise ValueError(
                    f"under jit, vmap or grad an indexed family is held whole, and its {size:,} "
                    "constraints exceed the limit of 2**22; call this outside, where it scans them"
                )
            indices[i] = jnp.stack(tiles.digits(jnp.arange(size, dtype=jnp.int32), grid.shape), 1)
        rows: Any = {i: Listed(self.grids[i], indices[i]) for i in indices}
        found = work(self.relaxed(rows))
        shares = self.split(found.multipliers, rows)
        return found._replace(multipliers=self.reported(shares, indices))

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
            IndexedMultipliers(indices[i], share).trimmed() if i in indices else jnp.asarray(share)
            for i, share in enumerate(shares)
        ]
        return entries[0] if len(entries) == 1 else tuple(entries)

    def given(self, name: str, multipliers: PyTree) -> list[Any]:
        """Undoes `reported`, with checks: an array or `IndexedMultipliers` for each member."""
        if multipliers is None:
            return [self._nothing(i) for i in range(len(self.members))]
        entries = [multipliers] if len(self.members) == 1 else multipliers
        if not isinstance(entries, list | tuple) or len(entries) != len(self.members):
            raise ValueError(
                f"{name} must have multipliers for each concatenated family, in a tuple"
            )
        return [self._checked(name, i, entry) for i, entry in enumerate(entries)]

    def spread(self, given: list[Any]) -> jax.Array:
        """One multiplier for every row of every member."""
        shares = list(given)
        for i, grid in self.grids.items():
            zeros = jnp.zeros(grid.shape, self.dtype)
            shares[i] = zeros.at[tuple(given[i].indices.T)].add(given[i].values)
        return trees.flat(shares).astype(self.dtype)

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
        if place not in self.grids:
            return np.zeros(self.members[place].size(self.like), self.dtype)
        axes = len(self.grids[place].shape)
        return IndexedMultipliers(jnp.zeros((0, axes), jnp.int32), jnp.zeros(0, self.dtype))

    def _checked(self, name: str, place: int, entry: Any) -> Any:
        if place not in self.grids:
            if np.shape(entry) != (size := self.members[place].size(self.like),):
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


def as_matrix(listed: Listed, like: PyTree) -> Linear:
    """Affine rows as A x <= b."""
    origin = jax.tree.map(jnp.zeros_like, like)
    columns, entries = listed.sparse_gradients(origin)
    matrix = Padded(len(columns), trees.size(like), entries, columns)
    return Linear(matrix, None, -listed.evaluate(origin).output)
