"""Stopping at Ctrl-C, which compiled code does not hear: a long run is a series of short calls."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from constrax._compile import internals
from constrax._compile.cache import Cache
from constrax._core import checks
from constrax._core.types import PyTree
from constrax.result import Result, Status

# Short enough to wait for, and hundreds of times what a call costs.
_SLICE_SECONDS = 0.25
# A call copies the state, which costs about a step, so it takes at least this many.
_FEWEST_STEPS = 16
# As many as there are compiled programs.
_REMEMBERED = 64

_lengths = Cache("steps of a slice", _REMEMBERED)

Slice = Callable[[int, int], tuple[Result, int, bool]]
"""From where to pause and where to end, to the result, the steps done, and if the run is over."""


@contextlib.contextmanager
def deferred() -> Iterator[list[KeyboardInterrupt]]:
    """Collects a first Ctrl-C, so that work can stop where it is whole. A second one raises."""
    caught: list[KeyboardInterrupt] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield caught
        return

    def note(*_: Any) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(KeyboardInterrupt())

    signal.signal(signal.SIGINT, note)
    try:
        yield caught
    finally:
        if signal.getsignal(signal.SIGINT) is note:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def can_slice(arguments: PyTree) -> bool:
    """Not within a trace, nor on several machines, whose clocks would give them unequal slices."""
    return not (internals.transformed() or checks.is_traced(arguments) or jax.process_count() > 1)


def in_slices(take: Slice, steps: int, kind: Hashable) -> tuple[Result, BaseException | None]:
    """The result, and the Ctrl-C if there was one. Runs of one `kind` are about equally fast."""
    done, is_over = 0, False
    with deferred() as caught:
        while not is_over:
            # One more step ends the run as any last step does, with a record.
            end = min(done + 1, steps) if caught else steps
            length, before, began = _lengths.get(kind) or _FEWEST_STEPS, done, time.perf_counter()
            result, done, is_over = take(min(done + length, end), end)
            speed = (done - before) / (time.perf_counter() - began)
            _lengths.put(kind, max(int(_SLICE_SECONDS * speed), _FEWEST_STEPS))
    if done < steps and caught:
        result = marked(result, Status.FINISHED)
    return result, next(iter(caught), None)


def placed_like(tree: PyTree, first: PyTree) -> PyTree:
    """The arguments of a later slice, where those of the first were, so that one program serves."""

    def place(leaf: jax.Array, like: Any) -> Any:
        if not getattr(like, "committed", False):
            return jax.device_get(leaf) if leaf.committed else leaf
        return jax.device_put(leaf, like.sharding)

    return jax.tree.map(place, tree, first)


def zeros(types: PyTree, front: tuple[int, ...] = ()) -> PyTree:
    """Arrays of these types, with further axes in front. NumPy makes them without compiling."""

    def one(leaf: Any) -> Any:
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return (jax.numpy if is_key else np).zeros(front + leaf.shape, leaf.dtype)

    return jax.tree.map(one, types)


def marked(result: Result, instead_of: Status) -> Result:
    """The result as `INTERRUPTED`, unless it had ended for a reason of its own."""
    if int(result.status) != instead_of:
        return result
    return result._replace(status=jax.device_put(np.int32(Status.INTERRUPTED)))


def unless_cut_short(error: BaseException | None, result: Result) -> Result:
    """The result. If an error cut the run short, that is raised, with the run so far."""
    if error is None:
        return result
    error.result = result  # type: ignore[attr-defined]
    error.add_note(f"The run up to step {result.steps} is kept as this error's `result`.")
    raise error
