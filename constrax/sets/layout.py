"""Laying coefficients over a parameter tree, and cutting its leaves into slices."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax._core.types import PyTree

Axis: TypeAlias = int | tuple[int, ...] | None
"""The axis or axes of each leaf that one vector runs along; None for no slicing."""


def join_lists(x: PyTree) -> PyTree:
    """Makes each list of plain numbers one array and leaves everything else as it is."""
    return jax.tree.map(
        lambda node: trees.as_floats(node) if isinstance(node, list) else node,
        x,
        is_leaf=trees.is_number_list,
    )


def same_structure(first: PyTree, second: PyTree) -> bool:
    """Whether two trees have their leaves in the same places."""
    return operator.eq(jax.tree.structure(first), jax.tree.structure(second))


def coefficients(name: str, value: PyTree, *, allow_inf: bool = False) -> PyTree:
    """Checks a number, an array or a tree of them, and makes each leaf a floating array."""
    if not jax.tree.leaves(value):
        raise TypeError(f"{name} must be a number, an array or a tree of them, but it is {value!r}")
    return jax.tree.map(
        lambda leaf: checks.real_array(name, leaf, allow_inf=allow_inf),
        value,
        is_leaf=trees.is_number_list,
    )


def spread(name: str, value: PyTree, x: PyTree, axis: Axis = None) -> PyTree:
    """A tree like `x` whose leaves have the rank of those of `x` and broadcast to them.

    `value` is a prefix of `x`. Each of its arrays broadcasts to every leaf below it, or is a
    vector with one entry for each entry of those leaves, or has the shape of a slice along `axis`.
    Only methods of the arrays are called, so NumPy arrays stay NumPy arrays.
    """

    def over(array: Any, subtree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(subtree)
        if axis is None and array.shape == (trees.size(subtree),):
            parts, start = [], 0
            for leaf in leaves:
                parts.append(array[start : start + leaf.size].reshape(leaf.shape))
                start += leaf.size
            return jax.tree.unflatten(structure, parts)
        return jax.tree.map(lambda leaf: _align(name, array, leaf.shape, axis), subtree)

    if isinstance(x, jax.Array) and isinstance(value, tuple | list):
        value = (jnp if checks.is_traced(value) else np).asarray(value)
    structure: Any
    arrays, structure = jax.tree.flatten(value)
    try:
        subtrees = structure.flatten_up_to(x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} has the structure {structure}, which does not match {jax.tree.structure(x)}; "
            "give a number, an array, or a tree with the structure of the parameters"
        ) from error
    parts = jax.tree.leaves([over(*pair) for pair in zip(arrays, subtrees, strict=True)])
    return jax.tree.unflatten(jax.tree.structure(x), parts)


def _align(name: str, array: Any, shape: tuple[int, ...], axis: Axis) -> Any:
    sizes = (1,) * (len(shape) - array.ndim) + array.shape
    if axis is not None and array.ndim == len(along := axes(axis, shape)):
        sizes = tuple(array.shape[along.index(i)] if i in along else 1 for i in range(len(shape)))
    if len(sizes) > len(shape) or any(n not in (1, m) for n, m in zip(sizes, shape, strict=True)):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to parameters of shape "
            f"{shape}; reshape it, or pick the part that it is for with .on(...)"
        )
    return array.reshape(sizes)


def checked_axis(axis: Any) -> Axis:
    """Checks an `axis` argument and makes it hashable."""
    try:
        if isinstance(axis, tuple | list):
            return tuple(map(operator.index, axis))
        return None if axis is None else operator.index(axis)
    except TypeError:
        raise TypeError(
            f"axis must be None, a Python integer or a tuple of them, but it is {axis!r:.60}"
        ) from None


def axes(axis: int | tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes as non-negative numbers in rising order."""
    given = axis if isinstance(axis, tuple) else (axis,)
    found = {i % len(shape) for i in given if -len(shape) <= i < len(shape)}
    if len(found) < len(given):
        raise ValueError(
            f"axis={axis} is repeated or out of range for a leaf of shape {shape}; correct it, or "
            "pick the leaves that it is for with .on(...)"
        )
    return tuple(sorted(found))


def count_slices(x: PyTree, axis: Axis) -> int:
    """How many vectors `axis` cuts a tree into."""
    if axis is None:
        return 1
    shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
    return sum(math.prod(n for i, n in enumerate(s) if i not in axes(axis, s)) for s in shapes)


def map_slices(
    fn: Callable[..., jax.Array], axis: int | tuple[int, ...], leaf: jax.Array, *others: jax.Array
) -> jax.Array:
    """Applies `fn` to each slice of a leaf and of arrays that broadcast to it.

    `fn` returns an array of the rank of a slice, and the results are put back in its place.
    """
    along = axes(axis, leaf.shape)
    for i in range(leaf.ndim):
        if i not in along:
            # Later axes are mapped further out, so removing them does not renumber this one.
            fn = jax.vmap(fn, in_axes=i, out_axes=i)
    return fn(leaf, *(jnp.broadcast_to(other, leaf.shape) for other in others))
