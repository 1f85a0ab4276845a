"""Optimization under constraints that are too many, too costly or too random to project onto.

What this module lists in `__all__`, and what its listed submodules list in theirs, is the public
interface.
"""

from constrax import baselines, constraints, lattice, problems, prox, rates, sets, theory
from constrax.algorithms.clipped_ogd import clipped_ogd
from constrax.algorithms.constrain import constrain, value_and_grad
from constrax.algorithms.costs import measure_costs
from constrax.algorithms.epro import epro_orda, epro_sgd, orda
from constrax.algorithms.light_touch import (
    full_touch,
    light_touch,
    mid_touch,
    practical_light_touch,
    projected_sgd,
)
from constrax.algorithms.sasc import sasc
from constrax.algorithms.unixgrad import mirror_prox, optimistic_mirror_descent, unixgrad
from constrax.certification import certify
from constrax.loops.driver import run
from constrax.loops.sweep_result import SweepResult
from constrax.loops.sweeps import sweep
from constrax.rates.objectives import cvar
from constrax.result import Result, Status
from constrax.solver import check_optimality, minimize, project
from constrax.svm.drivers import sparse_pegasos, sparse_sasc_svm
from constrax.transforms.augmented import add_augmented_lagrangian
from constrax.transforms.averaging import track_average
from constrax.transforms.lagrangian import add_lagrangian, add_sampled_lagrangian, pi_control
from constrax.transforms.online import online_measures, track_online
from constrax.transforms.penalties import add_exact_penalty, add_squared_penalty
from constrax.transforms.projection import apply_prox, keep_in
from constrax.transforms.readers import (
    constraint_checks,
    finished_stages,
    multipliers,
    solution,
    violations,
    worst_violation,
)
from constrax.transforms.sampling import add_sampled_penalty
from constrax.transforms.smoothing import add_smoothed_penalty, linear_terms
from constrax.transforms.stages import in_stages

__all__ = [
    "Result",
    "Status",
    "SweepResult",
    "add_augmented_lagrangian",
    "add_exact_penalty",
    "add_lagrangian",
    "add_sampled_lagrangian",
    "add_sampled_penalty",
    "add_smoothed_penalty",
    "add_squared_penalty",
    "apply_prox",
    "baselines",
    "certify",
    "check_optimality",
    "clipped_ogd",
    "constrain",
    "constraint_checks",
    "constraints",
    "cvar",
    "epro_orda",
    "epro_sgd",
    "finished_stages",
    "full_touch",
    "in_stages",
    "keep_in",
    "lattice",
    "light_touch",
    "linear_terms",
    "measure_costs",
    "mid_touch",
    "minimize",
    "mirror_prox",
    "multipliers",
    "online_measures",
    "optimistic_mirror_descent",
    "orda",
    "pi_control",
    "practical_light_touch",
    "problems",
    "project",
    "projected_sgd",
    "prox",
    "rates",
    "run",
    "sasc",
    "sets",
    "solution",
    "sparse_pegasos",
    "sparse_sasc_svm",
    "sweep",
    "theory",
    "track_average",
    "track_online",
    "unixgrad",
    "value_and_grad",
    "violations",
    "worst_violation",
]
