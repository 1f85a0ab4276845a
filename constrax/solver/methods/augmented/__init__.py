"""The proximal method of multipliers, for every kind of problem and for the verdicts."""

from constrax.solver.methods.augmented.method import solve

__all__ = ["solve"]
