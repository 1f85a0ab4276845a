"""Grading an answer to a generated program. Only `routes.check` uses anything of constrax."""

import numpy as np
import scipy.linalg

from benchmarks.suites.generated import routes

# Ten times the default `tol`, since the sizes here are not quite those of the solver.
ACCURACY = {"float32": 1e-3, "float64": 1e-6}
# A derivative feels the error of the solution times the condition number.
SLOPE_ACCURACY = {"float32": 2e-2, "float64": 1e-4}
# A system that is worse than this counts as singular, so that there is no one derivative.
MOST_CONDITION = 1e10

RIGHT, UNDECIDED = "right", "no verdict"
_STATUSES = {"infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}


def grade(form, case, result, moved):
    """`RIGHT`, `UNDECIDED`, or what is wrong."""
    program, status, accuracy = case.program, result.status_name, ACCURACY[form.dtype]
    z = np.asarray(result.solution, float) / case.units
    if result.feasible and (program.kind == "infeasible" or not program.violation(z) <= accuracy):
        return f"{status} and feasible, at a violation of {program.violation(z):.1e}"
    if moved is not None and (fault := _slope_fault(form, case, status, moved)):
        return fault
    if status in ("MAX_STEPS", "TIME_LIMIT"):
        return UNDECIDED
    if status != _STATUSES.get(program.kind, "CONVERGED"):
        return status
    if status == "UNBOUNDED" and not result.feasible:
        return "UNBOUNDED without a feasible point"
    if status != "CONVERGED":
        return RIGHT
    best = program.solution
    size = np.maximum(np.abs(best), 1) @ np.abs(program.gradient(best) + program.q)
    gap = abs(program.objective(z) - program.objective(best)) / max(size, 1)
    if not gap <= accuracy:
        return f"CONVERGED at a gap of {gap:.1e}"
    for multipliers in True, False:
        if not (report := routes.check(form, case, result, multipliers)).optimal:
            how = "with" if multipliers else "without"
            return f"check_optimality {how} multipliers finds {report.optimality:.1e}"
    return RIGHT


def _slope_fault(form, case, status, moved):
    moved = np.asarray(moved, float) / case.units
    if np.isnan(moved).all():
        return None
    if status != "CONVERGED":
        return f"{status} with a finite derivative"
    if (exact := slope(case.program)) is None:
        return None
    error = np.nanmax(np.abs(moved - exact)) / max(np.abs(exact).max(), 1)
    return None if error <= SLOPE_ACCURACY[form.dtype] else f"a derivative off by {error:.1e}"


def slope(program):
    """The change of the solution with q, by the null-space method; None if there is no one."""
    if program.kind not in ("feasible", "ill-conditioned"):
        return None
    hessian = program.hessian()
    scales = 1 / np.sqrt(np.maximum(np.diag(hessian), 1))
    free = scales[:, None] * scipy.linalg.null_space(np.vstack(program.active) * scales)
    reduced = free.T @ hessian @ free
    if reduced.size and not np.linalg.cond(reduced) < MOST_CONDITION:
        return None
    return -free @ np.linalg.solve(reduced, free.T @ routes.direction(len(free)))
