"""Inside `jax.shard_map`: the mesh axes along which the type of an array says that it varies."""

from collections.abc import Hashable
from typing import Any, TypeAlias, TypeVar

import jax

from constrax._core.types import PyTree

T = TypeVar("T")
Axes: TypeAlias = frozenset[Hashable]
NOWHERE: Axes = frozenset()


def mesh_axes() -> Axes:
    """The axes of the `shard_map` around the caller; none outside of one."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def axes(tree: PyTree) -> Axes:
    """Those along which any leaf varies. A leaf is an array or its type."""
    return NOWHERE.union(*(type_of(x).manual_axis_type.varying for x in jax.tree.leaves(tree)))


def type_of(value: Any) -> Any:
    """`jax.typeof`, which also takes a type."""
    return value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)


def along(value: Any, wanted: Axes) -> Any:
    """An array that varies along these axes too. Its gradient is summed along the new ones."""
    missing = tuple(wanted - axes(value))
    return jax.lax.pcast(value, missing, to="varying") if missing else value


def like(tree: T, types: PyTree) -> T:
    """A tree whose leaves each vary wherever those of another do."""
    return jax.tree.map(lambda leaf, other: along(leaf, axes(other)), tree, types)
