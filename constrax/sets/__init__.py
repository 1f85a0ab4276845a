"""Sets with a cheap projection."""

from constrax.sets.base import Set

__all__ = ["Set"]
