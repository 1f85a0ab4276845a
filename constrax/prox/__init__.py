"""Proximal terms."""

from constrax.prox.base import Term

__all__ = ["Term"]
