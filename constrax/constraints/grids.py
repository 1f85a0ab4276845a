"""One constraint for each index of a grid, with nothing stored."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from constrax._compile import compiled, footprint, sparsity, staging
from constrax._core import checks, tiles, trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax._linalg.matrices import Padded
from constrax.constraints import scans
from constrax.constraints.base import Constraints, Rows, pick
from constrax.constraints.functions import as_outputs
from constrax.constraints.matrices import Linear
from constrax.constraints.schedules import unwrapped

# One scan of so many takes about ten minutes on a CPU core, at best.
_MOST_CONSTRAINTS = 2**40
# All values at once: a gigabyte in float32.
_MOST_VALUES = 2**28
# A tile's values take 4 MB and its largest intermediate array 16 MB, which fit a CPU's cache.
_TILE_SIZE = 2**20
_TILE_ENTRIES = 2**22
# Tiles are numbered with int32, with room for those that overhang.
_MOST_TILES = 2**28


def indexed(
    fn: Callable[..., Scalar], shape: int | Sequence[int], *, mesh: jax.sharding.Mesh | None = None
) -> Constraints:
    """`fn(params, i, j, ...) <= 0` for every index of a grid, such as all pairs or all triples.

    Nothing is stored. `violation`, `constrain`, `minimize`, `project` and `check_optimality` scan
    the grid in tiles, with memory that does not grow with its size. They give its multipliers as
    `indices`, of shape (rows, axes), and `values`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> close = cx.constraints.indexed(lambda x, i, j: x[i] - x[j] - 1, (3, 3))
        >>> result = cx.project(jnp.array([0.0, 2.0, 4.0]), close)
        >>> print(result.solution.round(2))
        [1.5 2.  2.5]
        >>> print(result.multipliers.indices, result.multipliers.values.round(2))
        [[2 0]] [1.5]

    Args:
        fn: Returns one number. The indices are traced integers, so the arrays that they index must
            be JAX arrays. To skip an index, return 0 or less for it by `jnp.where`.
        shape: The length of each axis. Their product is at most 2⁴⁰.
        mesh: Devices that share each scan. Within `jax.set_mesh`, that mesh is used.
    """
    fn = checks.function("fn", fn)
    lengths = shape if isinstance(shape, Sequence | np.ndarray) else [shape]
    grid = tuple(checks.count("each length in shape", length) for length in lengths)
    if not grid:
        raise ValueError("shape has no axes; for one constraint use constraints.inequality")
    if math.prod(grid) > _MOST_CONSTRAINTS:
        raise ValueError(
            f"shape={grid} has {math.prod(grid):.2g} constraints, over the limit of 2**40 (1.1e12) "
            "that can be scanned; index fewer, such as neighbours only, or sample them with "
            "constraints.streamed"
        )
    if mesh is not None:
        checks.instance("mesh", mesh, jax.sharding.Mesh, "a jax.sharding.Mesh")
        # The answer of a scan must not carry a sharding in its type.
        mesh = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
    return Indexed(fn, grid, mesh)


class Indexed(Constraints):
    fn: Partial
    shape: tuple[int, ...] = static()
    mesh: jax.sharding.Mesh | None = static()

    def size(self, params: PyTree) -> int:
        return math.prod(self.shape)

    def at(self, params: PyTree, *index: jax.Array) -> jax.Array:
        """The value of one constraint."""
        try:
            output = as_outputs(self.fn(params, *index), params)
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
        ) as e:
            raise TypeError(
                "the indices that fn gets are traced, and cannot index a NumPy array or a list; "
                "convert that with jnp.asarray first"
            ) from e
        if output.size != 1:
            raise ValueError(
                f"fn returned {output.size} numbers for one index, not one; give shape another "
                "axis that chooses among them"
            )
        return output[0]

    def on_axes(self, params: PyTree, axes: Sequence[jax.Array]) -> jax.Array:
        """The values at all combinations of these indices, laid flat."""
        # With a map for each axis, a term that lacks an index is computed once for that axis.
        mapped: Any = functools.partial(self.at, params)
        for axis in reversed(range(len(axes))):
            mapped = jax.vmap(mapped, [0 if other == axis else None for other in range(len(axes))])
        return mapped(*axes).reshape(-1)

    def tiling(self, params: PyTree, cell_size: int = 1, most: int = _TILE_SIZE) -> tiles.Tiling:
        """Tiles of at most `most` constraints, and fewer if each takes much memory."""
        rows = [jax.ShapeDtypeStruct((1,), jnp.int32) for _ in self.shape]
        entries = footprint.entries_per_row(lambda index: self.at(params, *index), rows)
        size = max(min(most, _TILE_ENTRIES // entries), self.size(params) // _MOST_TILES, 1)
        return tiles.Tiling.of(self.shape, size, cell_size)

    def pattern(self, params: PyTree) -> sparsity.Pattern | None:
        """How few entries of the parameters each constraint reads, if it is few."""
        return staging.remembered(_pattern, self, params)

    def evaluate(self, params: PyTree) -> Rows:
        if self.size(params) > _MOST_VALUES:
            raise ValueError(
                f"the {self.size(params):.2g} constraints of this indexed family cannot be held at "
                "once (the limit is 2**28); violation, constrain, minimize and project scan them"
            )
        return Rows(self.on_axes(params, [jnp.arange(n, dtype=jnp.int32) for n in self.shape]))

    def values(self, params: PyTree, indices: Any = None) -> jax.Array:
        size = self.size(params)
        if indices is None or size <= checks.MAX_COUNT or checks.is_traced(indices):
            return super().values(params, indices)
        numbers = np.asarray(indices)
        if numbers.dtype.kind not in "iu" or np.any((numbers < 0) | (numbers >= size)):
            raise ValueError(f"indices must be integers in [0, {size}), the family's size")
        chosen = np.stack(np.unravel_index(numbers.reshape(-1), self.shape), axis=1)
        return Listed(self, jnp.asarray(chosen, jnp.int32)).values(params).reshape(numbers.shape)

    def violation(self, params: PyTree) -> jax.Array:
        return compiled.call(_violation, self, trees.as_floats(params))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        if self.size(params) > checks.MAX_COUNT:
            raise ValueError(
                f"this method numbers constraints with int32, but there are {self.size(params):.2g}"
                "; use constrain, minimize or project"
            )
        return Listed(self, jnp.stack(tiles.digits(indices, self.shape), axis=1))


class Listed(Constraints):
    """Chosen constraints of a grid, one for each row of `indices`.

    A row of −1 is an empty slot, which always holds.
    """

    grid: Indexed
    indices: jax.Array

    def size(self, params: PyTree) -> int:
        return self.indices.shape[0]

    def evaluate(self, params: PyTree) -> Rows:
        used, indices = self._filled()
        outputs = jax.vmap(lambda index: self.grid.at(params, *index))(indices)
        return Rows(jnp.where(used, outputs, -1))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return self._replace(indices=pick(self.indices, indices))

    def sparse_gradients(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        """Each row's columns and derivatives. The grid must have a `pattern`."""
        used, indices = self._filled()
        columns, slopes = jax.vmap(lambda i: sparsity.gradient(self.grid.at, params, *i))(indices)
        return columns, jnp.where(used[:, None], slopes, 0)

    def as_linear(self, like: PyTree) -> Linear:
        """Affine rows as A x <= b, with a sparse A."""
        origin = jax.tree.map(jnp.zeros_like, like)
        columns, entries = self.sparse_gradients(origin)
        matrix = Padded(len(columns), trees.size(like), entries, columns)
        return Linear(matrix, None, -self.evaluate(origin).output)

    def gradient_norms(self, params: PyTree) -> jax.Array:
        if self.grid.pattern(params) is None:
            return super().gradient_norms(params)
        return jnp.linalg.norm(self.sparse_gradients(params)[1], axis=1)

    def _filled(self) -> tuple[jax.Array, jax.Array]:
        """Which slots are used, and indices in which the others repeat one of those.

        An arbitrary index might have no derivative, as a distance has none on the diagonal.
        """
        used = self.indices[:, 0] >= 0
        stand_in = jnp.maximum(self.indices[jnp.argmax(used)], 0) if used.size else self.indices
        return used, jnp.where(
            used[:, None], self.indices, stand_in.reshape(-1, len(self.grid.shape))
        )


def as_grid(member: Constraints) -> Indexed | None:
    """An indexed family, perhaps on a part, as one on all the parameters. Any other gives None."""
    return unwrapped(member, Indexed)


def _pattern(grid: Indexed, params: PyTree) -> sparsity.Pattern | None:
    return sparsity.pattern(grid.at, params, *(np.int32(0) for _ in grid.shape))


def _violation(grid: Indexed, params: PyTree) -> jax.Array:
    tiling = grid.tiling(params)
    return scans.largest(lambda tile: grid.on_axes(params, tiling.axes(tile)), tiling, grid.mesh)
