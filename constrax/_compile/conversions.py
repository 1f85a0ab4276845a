"""Reading NumPy arrays as they are now.

JAX keeps its float32 copy of a float64 array for as long as any trace holds that copy, and hands
it out again even if the array has since been changed in place. So while the user's functions are
traced, JAX is shown a new view of each array. No old copy is then found, and the one that is made
is never found by the user's own calls.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from constrax._compile import internals

_convert: Any = getattr(internals.dtypes, "canonicalize_value", None)
# For each trace in progress, the view of each array by its id: one read twice is one constant.
_views: dict[object, dict[int, tuple[np.ndarray, np.ndarray]]] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Within it JAX converts each NumPy array again."""
    if _convert is None:
        yield
        return
    with _lock:
        _views[name := object()] = {}
        internals.dtypes.canonicalize_value = _convert_view
    try:
        yield
    finally:
        with _lock:
            del _views[name]
            if not _views:
                internals.dtypes.canonicalize_value = _convert


def _convert_view(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not hasattr(value, "aval"):
        *_, latest = {}, *_views.values()
        value = latest.setdefault(id(value), (value, value.view()))[1]
    return _convert(value)
