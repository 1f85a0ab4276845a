"""The deterministic solver: answers without tuning, and a check of anyone's answer."""

from constrax.result import Optimality
from constrax.solver.api import check_optimality, minimize, project

__all__ = ["Optimality", "check_optimality", "minimize", "project"]
