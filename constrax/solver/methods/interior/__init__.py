"""A regularised primal-dual interior-point method, for smooth rows and bounds."""

from constrax.solver.methods.interior.method import solve

__all__ = ["solve"]
