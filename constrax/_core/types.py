"""Type aliases shared by the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import chex

PyTree: TypeAlias = Any
Scalar: TypeAlias = chex.Numeric
"""A real number, which may be a tracer."""
Schedule: TypeAlias = Callable[[Any], Any]
Rate: TypeAlias = Scalar | Schedule
"""A number, or an optax schedule from the step count (0 at first) to a number."""
