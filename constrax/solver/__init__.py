"""The deterministic solver: answers without tuning, and a check of anyone's answer."""

from constrax.solver.drivers import minimize, project
from constrax.solver.optimality import Optimality, check_optimality

__all__ = ["Optimality", "check_optimality", "minimize", "project"]
