"""Optimization under constraints that are too many, too costly or too random to project onto."""

from constrax import constraints, prox, sets
from constrax.result import Result, Status

__all__ = ["Result", "Status", "constraints", "prox", "sets"]
