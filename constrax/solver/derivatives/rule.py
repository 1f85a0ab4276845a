"""The derivative rule of a solve."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import derivatives, trees
from constrax._core.types import PyTree
from constrax._linalg.precision import full_products
from constrax.result import Result, Status
from constrax.solver.derivatives import sensitivity
from constrax.solver.model.problem import Problem
from constrax.solver.model.task import Task
from constrax.solver.pipeline import Solved

Point: TypeAlias = tuple[jax.Array, jax.Array]
"""x, and the multipliers of all outputs."""


def differentiable(
    solve: Callable[[Task, Any], Solved], task: Task, start: PyTree, is_regular: Any = True
) -> tuple[Result, Point]:
    """`solve(task, start)`, with derivatives that come from the optimality conditions.

    `solve` closes over nothing that is traced, and the answer does not depend on `start`. The
    derivatives are NaN unless the solve converged and `is_regular`.
    """

    # JAX may trace these two long after the call, outside its settings.
    @full_products()
    def call(given: tuple[Task, PyTree, Any]) -> tuple[Result, Point]:
        solved = solve(*given[:2])
        return solved.result, (solved.verdict.x, solved.verdict.y)

    @full_products()
    def rule(given: PyTree, moves: tuple[bool, ...], tangents: list[Any]) -> tuple[Any, Any]:
        # Through the rule again, so that it gives higher derivatives too.
        result, point = differentiable(solve, *given)
        fields, moved = compiled.call(_tangents, given, tangents, point, result.status, moves=moves)
        return (result, point), (jax.tree.map(_zero_tangent, result)._replace(**fields), moved)

    return derivatives.call_with_rule(call, rule, (task, start, is_regular))


def _tangents(
    given: tuple[Task, PyTree, Any],
    tangents: list[Any],
    point: Point,
    status: jax.Array,
    *,
    moves: tuple[bool, ...],
) -> tuple[dict[str, PyTree], Point]:
    """The tangents of the fields of a result that have any, and that of its point."""
    primals, rebuild = derivatives.split(given, moves)
    task, _, is_regular = given

    def problem_of(values: list[Any]) -> Problem:
        return rebuild(values)[0].problem()

    def fields(values: list[Any], point: Point) -> dict[str, PyTree]:
        problem, (x, y) = problem_of(values), point
        return {
            "solution": trees.unflat(x, task.params),
            "loss": problem.total(problem.objective(x), x),
            "multipliers": problem.multipliers(x, y),
        }

    # A member of a batch that failed, and is masked out of a loss, must add 0 and not 0 · NaN.
    point = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), point)
    tol, slots = jax.lax.stop_gradient(task.limits().tol), task.working_set
    moved, trusted = sensitivity.tangent(problem_of, primals, tangents, point, tol, slots)
    found = jax.jvp(fields, (primals, point), (tangents, moved))[1]
    trusted &= is_regular & (status == Status.CONVERGED)
    return derivatives.nan_unless(trusted, (found, moved))


def _zero_tangent(leaf: jax.Array) -> Any:
    real = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if real else np.zeros(leaf.shape, jax.dtypes.float0)
