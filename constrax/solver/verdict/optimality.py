"""How nearly any point is optimal, for the solver's own verdict and for `check_optimality`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions, selection
from constrax._core.control import run_if
from constrax._linalg.precision import rounding
from constrax._linalg.tallies import peak
from constrax.result import Optimality
from constrax.solver.model import scaling
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import (
    MOST_ENTRIES,
    is_cheap_to_store,
    slots_for,
    without_patterns,
)
from constrax.solver.model.task import Task
from constrax.solver.verdict import kkt

# A row that holds and has no multiplier adds nothing to the conditions. The others are copied into
# a working set, if the rows outnumber its slots by this factor.
_WORTHWHILE = 8


class Measures(NamedTuple):
    """Of one point.

    Attributes:
        error: As in `kkt.Residuals`, like `infeasibility` and `multipliers`.
        loss: With the proximal term.
        violation: The largest of any smooth constraint, in its own units.
        lengths: Of the variables. A row's violation is relative to its change over these.
    """

    error: jax.Array
    infeasibility: jax.Array
    multipliers: jax.Array
    loss: jax.Array
    violation: jax.Array
    lengths: jax.Array


def measure(
    problem: Problem, x: jax.Array, y: jax.Array, values: jax.Array, tol: jax.Array
) -> Measures:
    """The conditions at (x, y) on all constraints, given the `row_excess` there."""
    violation = reductions.largest(values)
    if problem.has_closed_form:
        # The conditions would only repeat the set's own projection, and compare.
        error = jnp.where(jnp.isfinite(peak(x)), jnp.zeros_like(violation), jnp.nan)
        return Measures(error, error, y, problem.objective(x), violation, jnp.abs(x))

    def checked(problem: Problem, x: jax.Array, y: jax.Array) -> Measures:
        problem = without_patterns(problem, x)
        at = problem.linearize(x, y)
        found = kkt.check(problem, at, y, scale := scaling.at_answer(problem, at), tol)
        parts = found.error, found.infeasibility, found.multipliers, found.objective
        return Measures(*parts, violation, found.sizes.lengths + rounding(x) / tol * scale.units)

    slots = slots_for(x.size)
    # Slack rows do tell the variables' units, unless there is one unit for all.
    informative = is_cheap_to_store(problem) and not problem.projection
    if informative or problem.rows <= _WORTHWHILE * slots or slots * x.size > MOST_ENTRIES:
        return checked(problem, x, y)
    matter = (y[: problem.rows] != 0) | ~(values <= 0)
    indices = selection.flagged(matter, slots)
    found = checked(problem.restricted(indices), x, problem.on_rows(y, indices))
    found = found._replace(multipliers=problem.on_all_rows(found.multipliers, indices))
    crowded = indices[-1] < problem.rows
    return run_if(crowded, lambda carry: (carry[0], checked(problem, carry[0], y)), (x, found))[1]


def report(task: Task, y: jax.Array) -> Optimality:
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
