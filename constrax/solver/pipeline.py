"""Running a plan: a stage proposes, `judge` checks, and the next runs if that one stalls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from constrax._compile import compiled, internals
from constrax._compile.compiled import Effort
from constrax._core import checks, trees
from constrax._core.control import anyone, choose, run_if
from constrax._core.node import Node, static
from constrax._core.types import PyTree
from constrax._linalg.operators import finite, probe
from constrax._linalg.precision import positive_or
from constrax._linalg.tallies import peak
from constrax.constraints.regions import pools
from constrax.result import Method, Result
from constrax.solver import plan
from constrax.solver.generation import scenarios, traced
from constrax.solver.model import detection
from constrax.solver.model.outcome import Limits, Outcome, merged
from constrax.solver.model.problem import Problem, Storage
from constrax.solver.model.sparsity import Sparsity
from constrax.solver.model.storage import stored
from constrax.solver.model.task import Task
from constrax.solver.plan import Stage
from constrax.solver.verdict import judge
from constrax.solver.verdict.judge import Verdict

WarmStart: TypeAlias = tuple[PyTree, PyTree] | None
"""An earlier solution and its multipliers."""

# A stage goes on from the point of the one before if its error is below this, and else starts anew.
_WORTH_KEEPING = 1e-2
# A first point at which the loss is not finite is replaced by the mean of so many points of the
# domain, within this share of its size. Their mean is inside, even for matrices of low rank.
_NEIGHBOURS, _NEAR = 16, 1e-2


class Solved(Node):
    """What the stages so far have found, for the user and for the solver, and the whole plan."""

    result: Result
    verdict: Verdict
    stages: tuple[Stage, ...] = static(default=())


def solve(task: Task, warm_start: WarmStart, *, sparse: bool = True) -> Solved:
    """Solves a task without grids. Outside a trace, a stage is compiled only once it is needed.

    Without `sparse` no patterns are looked for, so that the programs do not depend on them.
    """
    at_once = checks.is_traced(task, warm_start) or internals.transformed()
    sparse = (sparse and task.working_set is None) or task.method is Method.PIQP
    sparse = sparse and not pools.of(task.constraints)
    later = sparse and task.loss is None and task.method is None and not at_once
    sparsity = detection.sparsity_of(task) if sparse and not later else None
    solved = _call(_begin, task, sparsity, warm_start, count=None if at_once else 1)
    remaining = () if at_once or not solved.verdict.unfinished else solved.stages[1:]
    if remaining and later and (sparsity := detection.sparsity_of(task)) is not None:
        remaining = _call(_planned, task, sparsity).stages[1:]
    for stage in remaining:
        if solved.verdict.unfinished:
            needed = sparsity if stage.storage is Storage.SPARSE else None
            solved = _call(resume, task, needed, solved.verdict, stages=(stage,))
    return solved


def _call(
    fn: Callable[..., PyTree], task: Task, sparsity: Sparsity | None, *args: PyTree, **static: Any
) -> PyTree:
    """A sparse solve spends its time in factors on the host, and a tiny one in being compiled."""
    effort = Effort.FULL if sparsity is None else Effort.SOME
    effort = Effort.LEAST if task.is_tiny() else effort
    return compiled.call(fn, task, sparsity, *args, effort=effort, **static)


class _Plan(Node):
    stages: tuple[Stage, ...] = static()


def _planned(task: Task, sparsity: Sparsity) -> _Plan:
    """A program with no work in it, so that the problem is traced only once."""
    return _Plan(plan.of(task.problem(), task, sparsity.cost))


def _begin(
    task: Task, sparsity: Sparsity | None, warm_start: WarmStart, *, count: int | None
) -> Solved:
    """The first `count` stages of the plan, or all."""
    problem = task.problem()
    stages = plan.of(problem, task, None if sparsity is None else sparsity.cost)
    guess = first_guess(problem, warm_start)._replace(points=problem.points)
    pending = Verdict.pending(guess)
    return _run(task, problem, sparsity, pending, stages[:count], True)._replace(stages=stages)


def resume(
    task: Task, sparsity: Sparsity | None, verdict: Verdict, *, stages: tuple[Stage, ...]
) -> Solved:
    """Later stages, after one that has stalled."""
    return _run(task, task.problem(), sparsity, verdict, stages, False)


def _run(
    task: Task,
    problem: Problem,
    sparsity: Sparsity | None,
    before: Verdict,
    stages: tuple[Stage, ...],
    first: bool,
) -> Solved:
    """One loop holds all the stages, so that the check is compiled once."""
    limits, methods = task.limits(), jnp.array([stage.method for stage in stages], jnp.int32)
    certifies, scans = any(s.certifies for s in stages), any(s.slots for s in stages)

    def branch(place: int, old: Verdict) -> tuple[Outcome, tuple[jax.Array, jax.Array] | None]:
        start = old.restarted(old.x, old.y, warm=old.warm)
        if place or not first:
            start = _next_start(problem, old, stages[place], limits)
        new, values = propose(problem, start, limits, stages[place], sparsity)
        if values is not None:
            return new, (new.x, values)
        return new, (new.x * jnp.nan, jnp.zeros(problem.rows, new.x.dtype)) if scans else None

    def attempt(carry: tuple[jax.Array, Verdict]) -> tuple[jax.Array, Verdict]:
        place, old = carry
        branches = [functools.partial(branch, place) for place in range(len(stages))]
        new, scan = jax.lax.switch(place, branches, old)
        checked = judge.of(task, problem, new, methods[place], scan, certifies=certifies)
        if first and len(stages) == 1:
            return place + 1, checked
        return place + 1, choose(old.unfinished, merged(old, checked, limits.tol), old)

    def unfinished(carry: tuple[jax.Array, Verdict]) -> jax.Array:
        return (carry[0] < len(stages)) & anyone(carry[1].unfinished)

    carry = jnp.int32(0), before
    verdict = (jax.lax.while_loop(unfinished, attempt, carry) if stages[1:] else attempt(carry))[1]
    return Solved(judge.result(task, problem, verdict), verdict)


def propose(
    problem: Problem, start: Outcome, limits: Limits, stage: Stage, sparsity: Sparsity | None = None
) -> tuple[Outcome, jax.Array | None]:
    """Runs one stage. One with a working set also gives the values of all rows at its end."""
    problem = dataclasses.replace(problem.at(start.points), max_products=stage.max_products)
    if stage.method is Method.AUGMENTED_LAGRANGIAN:
        start = start._replace(x=_first_point(problem, start.x))
    elif stage.method is Method.INTERIOR_POINT or stage.slots:
        start = start._replace(x=problem.onto_sets(start.x))

    def method(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
        problem = stored(problem, stage.storage, start.x, sparsity)
        outcome = plan.METHODS[stage.method](problem, start._replace(points=()), limits)
        return outcome._replace(points=start.points)

    if stage.slots:
        return traced.solve(problem, start, limits, stage.slots, method)
    if stage.scenarios:
        return scenarios.solve(problem, start, limits, stage.scenarios, method), None
    return method(problem, start, limits), None


def first_guess(problem: Problem, warm_start: WarmStart) -> Outcome:
    """The user's parameters, or the earlier solution if that is finite."""
    x, y = problem.target, jnp.zeros(problem.size, problem.target.dtype)
    if warm_start is None:
        return Outcome.start(x, y)
    earlier = trees.flat(warm_start[0]).astype(x.dtype)
    x = jnp.where(jnp.all(jnp.isfinite(earlier)), earlier, x)
    if warm_start[1] is None:
        return Outcome.start(x, y)
    rows = finite(problem.members.smooth_share("warm_start", warm_start[1]))
    return Outcome.start(x, _warm_multipliers(problem, x, rows), warm=True)


def _next_start(problem: Problem, old: Verdict, stage: Stage, limits: Limits) -> Outcome:
    # The interior-point method has restarted already, and may have ended far away.
    kept = (old.error < _WORTH_KEEPING) & (old.method != Method.INTERIOR_POINT)
    x, y = choose(kept, (old.x, old.y), (problem.target, jnp.zeros_like(old.y)))
    # Under `vmap`, members that are finished take no steps.
    steps = jnp.where(old.unfinished, old.steps, limits.steps)
    warm = kept & (bool(stage.slots) | (old.method == Method.PIQP))
    return old.restarted(x, y, warm=warm)._replace(steps=steps)


def _warm_multipliers(problem: Problem, x: jax.Array, rows: jax.Array) -> jax.Array:
    """Those of all outputs. A result has none for the domain, so they take up what is left."""
    y = jnp.pad(rows, (0, problem.size - problem.rows))
    if problem.box is None:
        return y
    left = -finite(jax.grad(lambda x: problem.objective(x) + jnp.sum(y * problem.outputs(x)))(x))
    lower, upper = problem.box
    # With the planes' multipliers unknown, only the side is sure.
    left = jnp.where(x <= lower, -jnp.abs(left), jnp.where(x >= upper, jnp.abs(left), 0))
    return y.at[problem.smooth_rows : problem.intervals].set(left)


def _first_point(problem: Problem, x: jax.Array) -> jax.Array:
    """x moved into the domain, and off its edge if the loss or its slope is infinite there."""
    inside = problem.onto_sets(x)
    if problem.quadratic or not problem.has_sets:
        return inside

    def moved(inside: jax.Array) -> jax.Array:
        size = positive_or(peak(inside), 1)

        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            # In pairs of opposite sign, so that one of the two is inside each bound.
            move = (1 - 2 * (index % 2)).astype(x.dtype) * probe(x, index // 2)
            return total + problem.onto_sets(inside + _NEAR * size * move) / _NEIGHBOURS

        mean = jax.lax.fori_loop(0, _NEIGHBOURS, add, jnp.zeros_like(x))
        return jnp.where(problem.is_finite(mean), mean, x)

    return run_if(~problem.is_finite(inside), moved, inside)
