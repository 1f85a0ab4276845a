"""Dtypes and layouts of parameter trees."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core.reductions import root
from constrax._core.transfer import as_it_is_now
from constrax._core.types import PyTree


def as_floats(tree: PyTree) -> PyTree:
    """Makes every leaf a floating array. A list of plain numbers counts as one array."""

    def convert(leaf: Any) -> jax.Array:
        # Converting an array that needs nothing would take a tenth of a small solve's time.
        if isinstance(leaf, jax.Array) and leaf.dtype == np.float32 and not leaf.weak_type:
            return leaf
        array = jnp.asarray(leaf if isinstance(leaf, jax.Array) else as_it_is_now(np.asarray(leaf)))
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError("params must be real; store real and imaginary parts as two leaves")
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def is_number_list(node: Any) -> bool:
    """Whether a node is a list, perhaps nested, of Python or NumPy numbers."""
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, int | float | np.number) or is_number_list(item) for item in node)
    )


def working_dtype(tree: PyTree) -> np.dtype:
    """The dtype for sums over a tree: that of its widest leaf, and at least float32."""
    wide = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def working(tree: PyTree) -> PyTree:
    """Casts every leaf to the working dtype."""
    dtype = working_dtype(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def widen(tree: PyTree) -> PyTree:
    """Casts half-precision leaves to float32 and leaves the others as they are."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype(leaf)), tree)


def wide_copy(tree: PyTree) -> PyTree:
    """`widen` into new buffers, as a step that donates both its parameters and its state needs."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, working_dtype(leaf)), tree)


def between(start: PyTree, end: PyTree, fraction: jax.Array) -> PyTree:
    """The point a fraction of the way along, in the dtypes of `start`; exact at both ends."""

    def one(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(fraction == 1, b, a + fraction * (b - a)).astype(a.dtype)

    return jax.tree.map(one, start, end)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Casts each leaf to its counterpart's dtype. Unlike optax's, it takes Python numbers too."""
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, jnp.result_type(other)), tree, like)


def size(tree: PyTree) -> int:
    """The number of entries in all leaves. Unlike optax's, it takes `jax.ShapeDtypeStruct` too."""
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree))


def flat(tree: PyTree) -> jax.Array:
    """All entries as one vector of the working dtype, in leaf order and then C order."""
    dtype = working_dtype(tree)
    parts = [jnp.asarray(leaf, dtype).reshape(-1) for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts or [jnp.zeros(0, dtype)])


def unflat(vector: jax.Array, like: PyTree) -> PyTree:
    """Undoes `flat`: a tree with the structure, shapes and dtypes of `like`."""
    return cast_like(arranged(vector, like), like)


def arranged(vector: jax.Array, like: PyTree) -> PyTree:
    """A tree with the structure and shapes of `like`, filled from the last axis of an array."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        stop = start + size(leaf)
        parts.append(vector[..., start:stop].reshape(vector.shape[:-1] + jnp.shape(leaf)))
        start = stop
    return jax.tree.unflatten(structure, parts)


def squared_norm(tree: PyTree) -> jax.Array:
    """The sum of the squares of all entries, in the working dtype."""
    squares = _leaf_squares(tree)
    return sum(squares[1:], squares[0])


def leaf_norms(tree: PyTree) -> jax.Array:
    """The Euclidean norm of each leaf, in the working dtype."""
    return root(jnp.stack(_leaf_squares(tree)))


def _leaf_squares(tree: PyTree) -> list[jax.Array]:
    # Joining the leaves first would gather those that are sharded.
    dtype = working_dtype(tree)
    return [jnp.sum(jnp.asarray(leaf, dtype) ** 2) for leaf in jax.tree.leaves(tree) or [0]]


def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm of all entries together, in the working dtype; its gradient at 0 is 0."""
    return root(squared_norm(tree))


def unboxed(tree: PyTree) -> PyTree:
    """A tree with the array in place of each of Flax's variables."""

    def is_variable(node: Any) -> bool:
        return hasattr(type(node), "get_value")

    return jax.tree.map(lambda x: x.get_value() if is_variable(x) else x, tree, is_leaf=is_variable)


def find(tree: PyTree, wanted: Callable[[Any], bool]) -> list[Any]:
    """The outermost nodes of a tree that pass a test, in order."""
    return [node for node in jax.tree.leaves(tree, is_leaf=wanted) if wanted(node)]
