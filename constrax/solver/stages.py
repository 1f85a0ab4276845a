"""Which methods are tried on a problem, and in what order."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import dual, lagrangian, operators, working_set
from constrax.solver.outcome import CROWDED, STALLED, STRAINED, Limits, Outcome
from constrax.solver.problem import Point, Problem

_SMALL = 400
_MAX_WIDTH = 4096
_MAX_ENTRIES = 2**25
_FEW_ENTRIES = 2**22


class Method(enum.Enum):
    FACTORED = "Newton's method with Cholesky factors"
    ITERATED = "Newton's method with conjugate gradients"
    HASTY = "the same, giving up when it is slow"
    DUAL = "accelerated ascent on the dual, giving up when it is slow"


class Stage(NamedTuple):
    """One attempt, on a working set of so many rows, or on all if that is None."""

    method: Method
    rows: int | None


def plan(problem: Problem, requested: int | None) -> list[Stage]:
    """The stages for a problem. Each goes on from where the one before gave up."""
    width, height = problem.target.size, problem.height
    # A scan of very many rows costs more than a larger working set, which saves scans.
    size = requested or max(4 * width, 256, min(height // 500, 2048))
    worthwhile = size if requested else size * (2 if width <= _SMALL else 8)
    rows = size if height > worthwhile else None
    fits = width <= _MAX_WIDTH and (rows or height) * width <= _MAX_ENTRIES
    stages = [Stage(Method.FACTORED if fits else Method.ITERATED, rows)]
    if width > _SMALL and not rows and dual.suits(problem):
        stages.insert(0, Stage(Method.DUAL, None))
    elif width > _SMALL and fits:
        stages.insert(0, Stage(Method.HASTY, rows))
    if rows:
        few = fits and height * width <= _FEW_ENTRIES
        stages.append(Stage(Method.FACTORED if few else Method.ITERATED, None))
    return stages


def direct_check(width: int, height: int) -> bool:
    """Whether the derivatives of all rows are cheap to store."""
    return width <= _SMALL and height * width <= _FEW_ENTRIES


def wanted(previous: Stage, status: jax.Array) -> jax.Array:
    """Whether the stage after `previous` can add to a run that ended with this status."""
    if previous.method in (Method.HASTY, Method.DUAL):
        return (status == STRAINED) | (status == STALLED)
    return status == CROWDED


def first_point(problem: Problem, x: jax.Array, multipliers: jax.Array) -> Point:
    """x, moved into the sets unless the functions are not finite there."""
    inside = x
    for j in range(len(problem.terms)):
        inside = problem.prox(j, inside, 0.0)
    if problem.terms and not problem.spherical:
        inside = jnp.where(jnp.isfinite(jnp.sum(jax.grad(problem.objective)(inside))), inside, x)
    if not problem.linear:
        # At the centre of a sphere no direction is better than another, and no step is taken.
        blind = problem.jacobian(inside).times(operators.noise(x, 0)) == 0
        stuck = jnp.any(blind & (problem.at(inside).violations() != 0))
        inside += stuck * 1e-2 * jnp.maximum(jnp.abs(inside), 0.1) * operators.noise(x, 1)
    return Point(inside, multipliers, tuple(jnp.zeros_like(x) for _ in problem.terms))


def run(problem: Problem, start: Outcome, limits: Limits, stage: Stage) -> Outcome:
    """Runs one stage. `start` may have an empty array of multipliers, which stands for zeros."""
    direct, patient = stage.method is Method.FACTORED, stage.method is not Method.HASTY
    if stage.rows:
        return working_set.solve(problem, start, limits, stage.rows, direct, patient)
    point = start.point
    if not point.multipliers.size:
        zeros = jnp.zeros(problem.height, point.x.dtype)
        start = start._replace(point=point._replace(multipliers=zeros))
    if stage.method is Method.DUAL:
        return dual.solve(problem, start, limits)
    return lagrangian.solve(problem.stored(point.x) if direct else problem, start, limits, patient)
