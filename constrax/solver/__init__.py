"""The deterministic solver: answers without tuning, and a check of anyone's answer."""

from constrax.solver.api import check_optimality, minimize, project
from constrax.solver.epigraph import cvar
from constrax.solver.verdict.optimality import Optimality

__all__ = ["Optimality", "check_optimality", "cvar", "minimize", "project"]
