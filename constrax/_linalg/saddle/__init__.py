"""Symmetric saddle-point systems that may be singular, solved in the sense of least squares."""

from constrax._linalg.saddle.solving import solve
from constrax._linalg.saddle.system import Saddle

__all__ = ["Saddle", "solve"]
