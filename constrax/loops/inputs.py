"""Telling apart the forms that `data` may take, and checking them."""

import array
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import scipy.sparse

from constrax._compile import guards, internals
from constrax._compile.fingerprints import by_value
from constrax._compile.staging import Staged, remembered, stage
from constrax._core import checks, rows, trees
from constrax._core.types import PyTree
from constrax.constraints.examples import shape_errors
from constrax.loops.batches import KEYS, Minibatches, Samples, Source, example_key
from constrax.loops.job import Job

# Up to this length, a list that is one batch is nothing unusual, even with unused columns.
_MOST_COLUMNS = 4


def checked_data(data: PyTree, batch_size: int | None) -> tuple[PyTree, int | None]:
    """The data as JAX arrays, or the function that draws it, and the batch size."""
    if batch_size is None:
        return data if callable(data) else rows.as_arrays("data", data), None
    batch_size = checks.count("batch_size", batch_size)
    if data is None:
        raise ValueError("batch_size is given without data; pass data=, or leave batch_size out")
    if not callable(data):
        data = rows.as_rows("data", data)
        if batch_size > rows.length(data):
            raise ValueError(
                f"batch_size={batch_size} exceeds the {rows.length(data)} rows of data; lower it, "
                "or leave it out to use all rows at every step"
            )
    return data, batch_size


def source_of(data: PyTree, batch_size: int | None) -> Source:
    """The source for data that is not an iterable of batches."""
    data, batch_size = checked_data(data, batch_size)
    if callable(data):
        return Samples(remembered(functools.partial(_sampler, data)), batch_size)
    return Source(data) if batch_size is None else Minibatches(data, batch_size)


def _sampler(draw: Callable[[jax.Array], PyTree]) -> Staged:
    """The function staged, once it has shown that it has no state of its own."""
    with contextlib.suppress(StopIteration):
        first, second = (stage(draw, example_key()) for _ in range(2))
        # A callback runs at every draw, so it may read whatever it likes.
        if first.template.has_effects:
            return first
        # An iterator's first two batches may be equal by chance.
        iterates = isinstance(guards.obstacle(draw), Iterator)
        if _agree(first, second) and (not iterates or internals.reads(first, example_key())[0]):
            return first
    raise TypeError(
        "data is a function that gives another batch for the same key, and only its first would "
        "be used; pass the iterator itself as data, or draw with jax.random from the key"
    )


def _agree(first: Staged, second: Staged) -> bool:
    """Whether two traces of a function hold the same values, or else draw the same batch."""
    if first.template is second.template:
        found = first, second
    elif internals.transformed():
        return True
    else:
        key = jax.random.key(0, impl=KEYS)
        found = first(key), second(key)
    pairs = itertools.zip_longest(*map(jax.tree.leaves, found))
    return all(a is b or checks.is_traced(a) or by_value(a) == by_value(b) for a, b in pairs)


def is_iterable(data: Any) -> bool:
    """Whether data yields batches and is no array or pytree. `lists_batches` tells of lists."""
    return (
        not isinstance(data, str | bytes | range | memoryview | array.array)
        and not any(hasattr(data, name) for name in ("__array__", "__array_interface__"))
        and not scipy.sparse.issparse(data)
        and (isinstance(data, Iterable) or hasattr(data, "__getitem__"))
        and not callable(data)
        and jax.tree_util.all_leaves([data])
    )


def lists_batches(data: Any, job: Job, params: PyTree) -> bool:
    """Whether data is a list of batches, as opposed to one batch such as `[features, labels]`."""
    if type(data) is not list or trees.is_number_list(data):
        return False

    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        array = leaf if isinstance(leaf, jax.Array) else rows.as_numpy("data", leaf)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(array.shape, dtype)

    types = jax.tree.map(abstract, data, is_leaf=trees.is_number_list)
    ranks = [jax.tree.flatten(jax.tree.map(lambda leaf: leaf.ndim, item)) for item in types]
    if any(rank != ranks[0] for rank in ranks):
        return False
    whole, single = remembered(functools.partial(_readings, job), params, types)
    if whole and single and len(data) > _MOST_COLUMNS:
        warnings.warn(
            f"data is a list of {len(data)} that the loss takes whole, so it is one batch; pass "
            "iter(data) if it holds batches, and tuple(data) if not",
            stacklevel=3,
        )
    return not whole


def _readings(job: Job, params: PyTree, items: list[PyTree]) -> tuple[bool, bool]:
    """Whether a step can take the whole list without ignoring most of it; and its first item."""
    state = jax.eval_shape(lambda: job.start(params, None, None).optimizer)

    def reads(batch: PyTree) -> PyTree:
        try:
            return [internals.reads(job.step, params, state, batch)[2]]
        except shape_errors():
            # The step is traced again on the right batch, and raises if it must.
            return []

    whole, single = reads(items), bool(items and reads(items[0]))
    if not whole or not single:
        return bool(whole), single
    ignored = sum(not any(jax.tree.leaves(used)) for used in whole[0])
    return ignored <= max(len(items) // 2, _MOST_COLUMNS - 1), True
