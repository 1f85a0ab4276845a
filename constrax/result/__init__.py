"""What the drivers and the checks return."""

from constrax.result.codes import Method, Status
from constrax.result.divergence import Cause, Divergence
from constrax.result.multipliers import (
    IndexedMultipliers,
    PointMultipliers,
    is_listed,
    multiplier_values,
    trimmed,
)
from constrax.result.optimality import Optimality
from constrax.result.report import Result

__all__ = [
    "Cause",
    "Divergence",
    "IndexedMultipliers",
    "Method",
    "Optimality",
    "PointMultipliers",
    "Result",
    "Status",
    "is_listed",
    "multiplier_values",
    "trimmed",
]
