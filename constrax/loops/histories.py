"""Joining and cutting histories. Known ones are handled in NumPy, which compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks
from constrax._core.transfer import to_device
from constrax.loops.job import Record


def check_earlier(history: Any, row: Record, step: Any) -> None:
    """Checks that a run from `step`, with rows of these types, can continue a history."""

    def shapes(tree: Record, skip: int) -> dict[str, tuple[int, ...]]:
        leaves = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path): np.shape(leaf)[skip:] for path, leaf in leaves}

    checks.instance("history", history, dict, "the history of an earlier result")
    if shapes(history, 1) != shapes(row, 0):
        raise ValueError(
            f"history has the records {shapes(history, 1)}, but this run makes {shapes(row, 0)}; "
            "use the same metrics and has_aux"
        )
    if checks.anywhere(lambda recorded, step: recorded > step, history["step"], step):
        raise ValueError(
            "history goes beyond the step at which this run starts; pass the state and the history "
            "of one result"
        )


def distinct(*given: Record | None) -> Record:
    """The rows of all, without those that repeat a step or stand for none. Traced rows all stay."""
    histories = [history for history in given if history is not None]
    if checks.is_traced(histories):
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *histories)
    steps = np.concatenate([history["step"] for history in histories])
    (kept,) = np.nonzero(np.diff(steps, prepend=-1) > 0)
    return jax.tree.map(lambda *parts: _rows(parts, kept), *histories)


def _rows(parts: tuple[Any, ...], kept: Any) -> jax.Array:
    last = parts[-1]
    # NumPy holds neither keys nor arrays that are spread over machines.
    if isinstance(last, jax.Array) and (
        jnp.issubdtype(last.dtype, jax.dtypes.prng_key) or not last.is_fully_addressable
    ):
        return jnp.concatenate(parts)[kept]
    return to_device(np.concatenate(parts)[kept], last.dtype)
