"""A time limit and a progress display, for a solve that is called outside `jit`.

The compiled program holds only a number that names its watch, so no program is compiled twice.
"""

import contextlib
import dataclasses
import itertools
import math
import sys
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

# Seconds between two lines of progress.
_INTERVAL = 1.0


@dataclasses.dataclass
class _Watch:
    limit: float
    verbose: bool
    began: float
    printed: float = -math.inf


_watches: dict[int, _Watch] = {}
_names = itertools.count()


@contextlib.contextmanager
def running(limit: float | None, verbose: bool) -> Iterator[np.int32]:
    """Starts a watch, and gives its name."""
    name = next(_names) % 2**31
    _watches[name] = _Watch(math.inf if limit is None else limit, verbose, time.monotonic())
    try:
        yield np.int32(name)
    finally:
        del _watches[name]


def is_late(name: jax.Array, *report: jax.Array) -> jax.Array:
    """Whether the time is up. `report` is the steps, the loss and the error, if there is news."""
    return io_callback(_look, jax.ShapeDtypeStruct((), jnp.bool_), name, *report)


def has_run_out(name: np.int32 | None) -> bool:
    """`is_late` for a loop that runs in Python. None stands for no watch."""
    return name is not None and bool(_look(name))


def _look(name: np.ndarray | np.int32, *report: np.ndarray) -> np.bool_:
    watch = _watches[int(name)]
    elapsed = time.monotonic() - watch.began
    if report and watch.verbose and elapsed >= watch.printed + _INTERVAL:
        watch.printed, (steps, loss, error) = elapsed, map(float, report)
        line = f"{elapsed:6.1f} s  step {steps:5.0f}  loss {loss:< 13.7g}  optimality {error:.1e}"
        print(line, file=sys.stderr, flush=True)
    return np.bool_(elapsed > watch.limit)
