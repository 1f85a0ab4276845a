"""How nearly any point is optimal, for the solver's own verdict and for `check_optimality`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, reductions, selection
from constrax._core.control import run_if
from constrax._core.node import Node
from constrax._core.types import PyTree
from constrax._linalg.tallies import peak
from constrax.solver.model import scaling
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import is_cheap_to_store, without_patterns
from constrax.solver.model.task import Task
from constrax.solver.verdict import kkt

# A row that holds and has no multiplier adds nothing to the conditions. The others are picked into
# so many slots for each variable, and at least so many, if the rows outnumber those by this factor.
_SLOTS_PER_VARIABLE, _FEWEST_SLOTS, _WORTHWHILE = 4, 256, 8
# The picked rows are copied, so they may have at most so many entries.
_MOST_ENTRIES = 2**25


class Measures(NamedTuple):
    """Of one point.

    Attributes:
        error: As in `kkt.Residuals`, like `infeasibility` and `multipliers`.
        loss: With the proximal term.
        violation: The largest of any smooth constraint, in its own units.
    """

    error: jax.Array
    infeasibility: jax.Array
    multipliers: jax.Array
    loss: jax.Array
    violation: jax.Array


def measure(
    problem: Problem, x: jax.Array, y: jax.Array, values: jax.Array, tol: jax.Array
) -> Measures:
    """The conditions at (x, y) on all constraints, given the `row_excess` there."""
    violation = reductions.largest(values)
    if problem.has_closed_form:
        # The conditions would only repeat the set's own projection, and compare.
        error = jnp.where(jnp.isfinite(peak(x)), jnp.zeros_like(violation), jnp.nan)
        return Measures(error, error, y, problem.objective(x), violation)

    def checked(problem: Problem, x: jax.Array, y: jax.Array) -> Measures:
        problem = without_patterns(problem, x)
        at = problem.linearize(x, y)
        found = kkt.check(problem, at, y, scaling.at_answer(problem, at), tol)
        parts = found.error, found.infeasibility, found.multipliers, found.objective
        return Measures(*parts, violation)

    slots = max(_SLOTS_PER_VARIABLE * x.size, _FEWEST_SLOTS)
    # Slack rows do tell the variables' units, unless there is one unit for all.
    informative = is_cheap_to_store(problem) and not problem.projection
    if informative or problem.rows <= _WORTHWHILE * slots or slots * x.size > _MOST_ENTRIES:
        return checked(problem, x, y)
    matter = (y[: problem.rows] != 0) | ~(values <= 0)
    indices = selection.flagged(matter, slots)
    found = checked(problem.restricted(indices), x, problem.on_rows(y, indices))
    found = found._replace(multipliers=problem.on_all_rows(found.multipliers, indices))
    crowded = indices[-1] < problem.rows
    return run_if(crowded, lambda carry: (carry[0], checked(problem, carry[0], y)), (x, found))[1]


def report(task: Task, y: jax.Array) -> "Optimality":
    """On the task's own parameters, with these multipliers of the outputs."""
    problem, tol = task.problem(), task.limits().tol
    found = measure(problem, problem.target, y, problem.row_excess(problem.target), tol)
    return Optimality(
        (found.error <= tol) & task.attainable(),
        found.loss,
        jnp.maximum(found.violation, problem.members.cone_violation(problem.like)),
        found.error,
        problem.multipliers(problem.target, found.multipliers),
    )


class Optimality(Node):
    """The outcome of `check_optimality`. A pytree that prints as a short report.

    Attributes:
        optimal: Whether the conditions under which `minimize` says `CONVERGED` hold.
        loss: The objective at the point.
        violation: The worst violation of any constraint, in its own units.
        optimality: The largest relative residual of those conditions.
        multipliers: The multipliers with which the point was graded.
        required_penalty: If a penalty was given, the sum of the magnitudes of the optimal
            multipliers: infinite if the constraints are infeasible, NaN if it was not found.
        penalty_too_small: If a penalty was given, whether it is below that sum.
    """

    optimal: jax.Array
    loss: jax.Array
    violation: jax.Array
    optimality: jax.Array
    multipliers: PyTree
    required_penalty: jax.Array | None = None
    penalty_too_small: jax.Array | None = None

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.optimal, jax.Array | np.ndarray):
            return f"Optimality(optimal={self.optimal!r}, ...)"
        if self.optimal.ndim:
            return f"Checks of shape {self.optimal.shape}: {np.sum(self.optimal)} optimal"
        lines = ["Optimal to tol." if self.optimal else "Not optimal to tol."]
        for name in ("loss", "violation", "optimality"):
            lines.append(f"  {name:<11}{getattr(self, name).item():.6g}")
        if self.required_penalty is not None:
            needed = self.required_penalty.item()
            if np.isnan(needed):
                lines.append("The penalty could not be judged: minimize does not converge.")
            elif np.isinf(needed):
                lines.append("No penalty is large enough: the constraints are infeasible.")
            elif self.penalty_too_small:
                lines.append(f"The penalty is too small: raise it above {needed:.4g}.")
            else:
                lines.append(f"The penalty is large enough: it needs to exceed {needed:.4g}.")
        return "\n".join(lines)
