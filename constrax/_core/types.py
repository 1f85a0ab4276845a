"""Type aliases shared by the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

PyTree: TypeAlias = Any
Scalar: TypeAlias = jax.Array | float | Any
"""A real number, which may be a tracer or one of NumPy's."""
Schedule: TypeAlias = Callable[[Any], Any]
Rate: TypeAlias = Scalar | Schedule
"""A number, or an optax schedule from the step count (0 at first) to a number."""
