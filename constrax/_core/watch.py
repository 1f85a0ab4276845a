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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

# Seconds between two lines of progress.
_INTERVAL = 1.0
_COLUMNS = "step {:5.0f}", "loss {:< 13.7g}", "optimality {:.1e}", "infeasibility {:.1e}"


class Progress(NamedTuple):
    """The figures of a method's current point, which need not be its best. NaN if not known."""

    steps: Any
    loss: Any = math.nan
    error: Any = math.nan
    infeasibility: Any = math.nan


@dataclasses.dataclass
class _Watch:
    limit: float
    verbose: bool
    began: float
    printed: float = -math.inf


NOBODY = -1
"""The name of a watch that never runs out."""

_watches = {NOBODY: _Watch(math.inf, verbose=False, began=0.0)}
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


def is_late(name: jax.Array, progress: Progress) -> jax.Array:
    """Whether the time is up."""
    return io_callback(_look, jax.ShapeDtypeStruct((), jnp.bool_), name, progress)


def has_run_out(name: Any, progress: Progress) -> bool:
    """`is_late` for a loop that runs in Python. None stands for no watch."""
    return name is not None and bool(_look(name, progress))


def seconds_left(name: np.ndarray) -> float:
    """For a method that runs on the host."""
    watch = _watches[int(name)]
    return watch.limit - (time.monotonic() - watch.began)


def _look(name: np.ndarray | np.int32, progress: Progress) -> np.bool_:
    watch = _watches[int(name)]
    elapsed = time.monotonic() - watch.began
    if watch.verbose and elapsed >= watch.printed + _INTERVAL:
        watch.printed, figures = elapsed, zip(_COLUMNS, map(float, progress), strict=True)
        cells = (column.format(figure) for column, figure in figures if not math.isnan(figure))
        print(f"{elapsed:6.1f} s", *cells, sep="  ", file=sys.stderr, flush=True)
    return np.bool_(elapsed > watch.limit)
