"""`check_optimality` of a task without grids, and the multipliers that it must find for itself.

A `Result` has none for a domain, and only their sizes for a cone. Those that are missing come from
a projected gradient step, whose dual weighs the gradient that is left against the duality gap.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from constrax._compile import compiled
from constrax._core import checks, trees
from constrax._core.control import run_if
from constrax._core.types import PyTree, Scalar
from constrax._linalg.precision import positive_or
from constrax.constraints.unions import concatenate
from constrax.result import Optimality
from constrax.solver import pipeline
from constrax.solver.model import scaling
from constrax.solver.model.storage import without_patterns
from constrax.solver.model.task import Task
from constrax.solver.verdict import kkt, optimality

# A move as long as the point leaves this share of the gradient that the check allows.
_MARGIN = 0.1
# On ill-conditioned problems, a solve's multipliers have missed by up to four times `tol`.
_NEAR_MISS = 100


def report(task: Task, given: jax.Array | None) -> Optimality:
    """The step is first taken in the check's own metric. If that fails, as `project` takes it."""
    return with_retry(lambda tol: task.staged(lambda task: _report(task, given, tol)), task)


def with_retry(attempt: Callable[[Scalar | None], Optimality], task: Task) -> Optimality:
    """`attempt(tol)` finds multipliers by a solve, whose own error may explain a near miss.

    Outside `jit` a near miss is therefore tried again, with a far smaller `tol` than the default.
    """
    first, tol = attempt(None), task.limits().tol
    if not checks.anywhere(lambda r: (r > 1) & (r < _NEAR_MISS), first.optimality / tol):
        return first
    second = attempt(tol / _NEAR_MISS**2)
    return second if second.optimality < first.optimality else first


def _report(task: Task, given: jax.Array | None, tol: Scalar | None) -> Optimality:
    rows, gradient, metric, curvature = compiled.call(_gradient_step, task, given)
    if rows is not None and task.domain is None and task.prox is None:
        return compiled.call(optimality.report, task, rows)
    constraints = task.bound() if rows is None else concatenate()
    step = task._replace(constraints=constraints, data=None, tol=tol)

    def graded(y: jax.Array) -> Optimality:
        y = y if rows is None else jnp.concatenate([rows, y])
        return compiled.call(optimality.report, task, y)

    def projected(first: Optimality) -> Optimality:
        y = pipeline.solve(_projection(step, gradient / curvature), None).verdict.y
        second = graded(curvature * y)
        return optax.tree.where(second.optimality < first.optimality, second, first)

    model = step._replace(loss=Partial(_model, task.params, gradient, metric))
    start = (task.params, given) if rows is None and given is not None else None
    first = graded(pipeline.solve(model, start).verdict.y)
    return first if curvature is None else run_if(~first.optimal, projected, first)


def as_projection(task: Task) -> tuple[Task, jax.Array] | None:
    """The projection of a gradient step, if there is one, and what its multipliers are times."""
    _, gradient, _, curvature = task._replace(constraints=concatenate()).staged(
        lambda task: compiled.call(_gradient_step, task, None)
    )
    return None if curvature is None else (_projection(task, gradient / curvature), curvature)


def _projection(task: Task, step: jax.Array) -> Task:
    point = trees.widen(task.params)
    return task._replace(loss=None, params=trees.unflat(trees.flat(point) - step, point))


def _gradient_step(task: Task, given: jax.Array | None) -> tuple[Any, ...]:
    """The rows' multipliers if they are known, the gradient with them, and the two metrics."""
    problem = task.problem()
    x, members, rows = problem.target, problem.members, None
    if given is not None or not members.whole.size(members.like):
        rows = members.smooth_share("check_optimality", jnp.zeros(0) if given is None else given)
        rows = rows if members.plain else None
    problem = without_patterns(problem, x)
    y = jnp.zeros(problem.size, x.dtype)
    y = y if rows is None else y.at[: problem.rows].set(rows)
    at, tol = problem.linearize(x, y), task.limits().tol
    units = scaling.at_answer(problem, at)
    sizes, slopes = kkt.check(problem, at, y, units, tol).sizes, units.gradient_scale / units.units
    allowed = _MARGIN * tol * positive_or(sizes.slopes, slopes)
    metric = allowed / jnp.maximum(sizes.lengths, units.units)
    # A projection has no proximal term, and may keep a domain whole that is rows here.
    plain = task.prox is None and not problem.equations
    curvature = jnp.min(slopes / units.units) if plain else None
    return rows, at.gradient + at.jacobian.rmatvec(y), metric, curvature


def _model(centre: PyTree, gradient: jax.Array, curvature: jax.Array, params: PyTree) -> jax.Array:
    step = trees.flat(params) - trees.flat(centre)
    return jnp.sum(step * (gradient + curvature / 2 * step))
