"""Telling the outputs that belong to a batch's examples from those that are means over it."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import internals
from constrax._core.types import PyTree

# These derive from `Exception` itself. Their libraries are not imported just for them.
_LIBRARY_ERRORS = ("flax.errors", "FlaxError"), ("beartype.roar", "BeartypeException")


def shape_errors() -> tuple[type[Exception], ...]:
    """What a function raises when it is tried on arguments that it was not made for."""
    loaded = (getattr(sys.modules.get(module), name, None) for module, name in _LIBRARY_ERRORS)
    return *internals.TRACING_ERRORS, ArithmeticError, *filter(None, loaded)


def of_examples(
    output: Callable[[PyTree], PyTree], batch: PyTree, sizes: Sequence[int] | None = None
) -> np.ndarray | None:
    """For each leaf of `output(batch)`, whether it grows when the batch doubles.

    Beside its examples a batch may hold a key or class weights, so the arrays of each length are
    doubled in turn, and if that fails, together. It gives None if no larger batch is taken.

    Args:
        output: Only traced.
        batch: Leaves that are not arrays of numbers stay as they are.
        sizes: Of the leaves, if known. Only the lengths that divide one are then tried, which
            spares traces of a model.
    """
    leaves, structure = jax.tree.flatten(batch)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if _has_rows(leaf)}

    def sizes_with(doubled: set[int]) -> np.ndarray | None:
        def call(arrays: dict[int, Any]) -> PyTree:
            new = {i: _twice(x) if len(x) in doubled else x for i, x in arrays.items()}
            every = [new.get(i, leaf) for i, leaf in enumerate(leaves)]
            return output(jax.tree.unflatten(structure, every))

        with contextlib.suppress(*shape_errors()):
            return np.array([leaf.size for leaf in jax.tree.leaves(jax.eval_shape(call, arrays))])
        return None

    lengths = {len(x) for x in arrays.values()} - {0}
    if sizes is not None:
        lengths = {n for n in lengths if n > 1 and any(size % n == 0 for size in sizes)}
    if not lengths or (before := sizes_with(set())) is None:
        return None
    grows, is_known = np.zeros(len(before), bool), False
    for length in lengths:
        if (after := sizes_with({length})) is not None:
            grows |= len(after) != len(before) or after != before
            is_known |= length == len(max(arrays.values(), key=np.size))
    # Vectors alone may be one example, of which a one-hot group grows but the features cannot.
    if is_known or (grows.any() and any(x.ndim > 1 for x in arrays.values())):
        return grows
    every = {len(x) for x in arrays.values()}
    if len(every) > 1 and (after := sizes_with(every)) is not None:
        return np.broadcast_to(len(after) != len(before) or after != before, len(before))
    return None


def _has_rows(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "OSUMm"
    return (is_numeric or isinstance(leaf, jax.Array)) and leaf.ndim > 0


def _twice(array: jax.Array) -> jax.Array:
    """Unlike a concatenation, this keeps a sharding along the first axis."""
    length, *rest = array.shape
    return jnp.broadcast_to(array[:, None], (length, 2, *rest)).reshape(2 * length, *rest)
