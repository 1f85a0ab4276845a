"""The multipliers of families that have too many rows to give one for each."""

from typing import Any, NamedTuple

import jax

from constrax._core import checks
from constrax._core.types import PyTree


class IndexedMultipliers(NamedTuple):
    """The multipliers of `constraints.indexed`. Those that are not listed are 0.

    Under `jit` the arrays have a fixed length, and entries whose value is 0 are padding.

    Attributes:
        indices: Of shape (rows, axes of the grid).
        values: One for each row.
    """

    indices: jax.Array
    values: jax.Array

    def trimmed(self) -> "IndexedMultipliers":
        """Without the zeros, if it is known where they are."""
        return trimmed(self)


class PointMultipliers(NamedTuple):
    """The multipliers of `constraints.for_all`. Those of all other points are 0.

    Under `jit` the arrays have a fixed length, and entries whose value is 0 are padding.

    Attributes:
        points: Shaped as the constraint's function takes them, along a first axis.
        outputs: Which of that function's numbers each belongs to, counted as they are laid flat.
        values: One for each point.
    """

    points: PyTree
    outputs: jax.Array
    values: jax.Array


def is_listed(node: Any) -> bool:
    """Whether a node is the multipliers of some of a family's rows, with which those are."""
    return isinstance(node, IndexedMultipliers | PointMultipliers)


def trimmed(multipliers: PyTree) -> PyTree:
    """Without the zeros among listed multipliers, if it is known where they are."""

    def trim(node: Any) -> Any:
        if not is_listed(node) or checks.is_traced(node) or node.values.ndim != 1:
            return node
        node = jax.device_get(node)
        return jax.device_put(jax.tree.map(lambda field: field[node.values != 0], node))

    return jax.tree.map(trim, multipliers, is_leaf=is_listed)


def multiplier_values(multipliers: PyTree) -> list[jax.Array]:
    """The arrays of values among the multipliers of some families, without indices or points."""
    return [x.values if is_listed(x) else x for x in jax.tree.leaves(multipliers, is_listed)]
