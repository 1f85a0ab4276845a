"""Telling the outputs that belong to a batch's examples from those that are means over it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core.types import PyTree

SHAPE_ERRORS = TypeError, ValueError, LookupError, AttributeError, AssertionError, RuntimeError
"""What JAX, Flax and Chex raise when a function is tried on arguments it was not made for."""

Shapes = list[tuple[int, ...]]


def of_examples(
    output: Callable[[PyTree], PyTree], batch: PyTree, sizes: Sequence[int] | None = None
) -> np.ndarray | None:
    """For each leaf of `output(batch)`, whether it grows when the batch doubles.

    Beside its examples a batch may hold a key or class weights, so the arrays of each length are
    doubled in turn. A function may take no larger batch. If it is given a table, its leaves of that
    table's length are then the examples'. Otherwise the batch is one example, and this gives None.

    Args:
        output: Only traced.
        batch: Leaves that are not arrays stay as they are.
        sizes: Of the leaves, if known. Only the lengths that divide one are then tried, which
            spares traces of a model.
    """
    leaves, structure = jax.tree.flatten(batch)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if getattr(leaf, "shape", ())}

    def shapes(doubled: int | None) -> Shapes:
        def call(arrays: dict[int, Any]) -> PyTree:
            new = {i: _twice(x) if len(x) == doubled else x for i, x in arrays.items()}
            return output(
                jax.tree.unflatten(structure, [*(dict(enumerate(leaves)) | new).values()])
            )

        return [leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(call, arrays))]

    lengths = {x.shape[0] for x in arrays.values()} - {0}
    if sizes is not None:
        lengths = {n for n in lengths if n > 1 and any(size % n == 0 for size in sizes)}
    if not lengths:
        return None
    before, largest = shapes(None), max((x.shape for x in arrays.values()), key=np.prod)
    grows, is_known = np.zeros(len(before), bool), False
    for length in lengths:
        with contextlib.suppress(*SHAPE_ERRORS):
            after = shapes(length)
            grows |= len(after) != len(before) or _sizes(after) != _sizes(before)
            is_known |= length == largest[0]
    if is_known or grows.any():
        return grows
    as_long = np.array([shape[:1] == largest[:1] != (1,) for shape in before])
    return as_long if len(largest) > 1 and as_long.any() else None


def _sizes(shapes: Shapes) -> np.ndarray:
    return np.array([np.prod(shape, dtype=int) for shape in shapes], int)


def _twice(array: jax.Array) -> jax.Array:
    """Unlike a concatenation, this keeps a sharding along the first axis."""
    length, *rest = array.shape
    return jnp.broadcast_to(array[:, None], (length, 2, *rest)).reshape(2 * length, *rest)
