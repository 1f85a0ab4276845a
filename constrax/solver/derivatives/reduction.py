"""A solve that can be differentiated although its constraints may be on regions.

The points at which those bind move with the parameters, so the derivative is that of the problem on
their `Peaks`. It is NaN unless all of those are regular.
"""

import functools

import jax
import jax.numpy as jnp

from constrax._compile import compiled
from constrax._core import checks, derivatives
from constrax._core.types import PyTree
from constrax.constraints.regions import pools, search
from constrax.constraints.regions.peaks import Peaks
from constrax.constraints.regions.search import Climbers
from constrax.result import Result
from constrax.solver import batches
from constrax.solver.derivatives.rule import differentiable
from constrax.solver.model.task import Task
from constrax.solver.pipeline import Solved, WarmStart


def solve(task: Task, start: WarmStart) -> tuple[Result, pools.Points]:
    """The result, which can be differentiated, and the points that its multipliers belong to."""
    if not pools.of(task.constraints):
        return differentiable(batches.solve, task, start)[0], ()
    fixed, start = jax.tree.map(_constant, (task, start))
    solved = batches.solve(fixed, start)
    result, points = solved.result, solved.verdict.points
    if not derivatives.may_be_differentiated(task):
        return result, points
    found, y, is_regular = compiled.call(_reduced, fixed, solved)
    pairs = zip(found, pools.of(task.constraints), strict=True)
    rows = [peaks._replace(whole=pool.whole) for peaks, pool in pairs]
    solved = solved._replace(verdict=solved.verdict._replace(y=y))
    task = task._replace(constraints=pools.replaced(task.constraints, rows))
    return differentiable(_known, task, solved, is_regular)[0], points


def _reduced(task: Task, solved: Solved) -> tuple[list[Peaks], jax.Array, jax.Array]:
    """The peaks of each pool, multipliers with one row for a peak, and whether all are regular."""
    problem, verdict = task.problem().at(solved.verdict.points), solved.verdict
    params, y, found, is_regular = problem.tree(verdict.x), verdict.y, [], jnp.bool_(True)
    for pool, rows in pools.places_among(problem.smooth, params):
        whole, fn = pool.whole, functools.partial(pool.whole.at, params)
        start = Climbers.at(fn, whole.region, pool.points, pool.outputs)
        end = search.climbed(fn, whole.region, start, whole.starts_each(params))
        # An interior-point method may leave a trace of a multiplier on every row.
        forces = y[rows] * pool.gradient_norms(params)
        binds = forces > task.limits().tol * jnp.max(forces)
        is_rival = (pool.outputs[:, None] == pool.outputs[None]) & binds[None]
        heirs = pools.highest_on_peak(whole.region, end, is_rival)
        y = y.at[rows].set(jnp.zeros_like(y[rows]).at[heirs].add(binds * y[rows]))
        peaks = Peaks.of(whole, params, end)
        is_regular &= jnp.all(peaks.is_regular | (y[rows] == 0))
        found.append(peaks._replace(whole=None))
    return found, y, is_regular


def _known(task: Task, solved: Solved) -> Solved:
    return solved


def _constant(leaf: PyTree) -> PyTree:
    return jax.lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf
