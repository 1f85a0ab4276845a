"""Which methods are tried on a problem, and in what order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import lagrangian, operators, working_set
from constrax.solver.lagrangian import Limits, Outcome
from constrax.solver.problem import Point, Problem

_SMALL = 400
_MAX_WIDTH = 4096
_MAX_ENTRIES = 2**25
_FEW_ENTRIES = 2**22


class Stage(NamedTuple):
    """One attempt.

    Attributes:
        rows: The size of the working set, or None for all rows.
        direct: Factor Newton's equations, as opposed to iterating on them.
        patient: No later stage has better linear algebra.
    """

    rows: int | None
    direct: bool
    patient: bool = True


def plan(width: int, height: int, requested: int | None) -> list[Stage]:
    """The stages for `width` variables and `height` rows. Each goes on from the one before."""
    size = requested or max(4 * width, 256)
    rows = size if height > (size if requested else 2 * size) else None
    fits = width <= _MAX_WIDTH and (rows or height) * width <= _MAX_ENTRIES
    stages = [] if fits and width <= _SMALL else [Stage(rows, False, patient=not fits)]
    if fits:
        stages.append(Stage(rows, True))
    if rows:
        stages.append(Stage(None, fits and height * width <= _FEW_ENTRIES))
    return stages


def direct_check(width: int, height: int) -> bool:
    """Whether the derivatives of all rows are cheap to store."""
    return width <= _SMALL and height * width <= _FEW_ENTRIES


def wanted(stage: Stage, previous: Stage, status: jax.Array) -> jax.Array:
    """Whether a stage has anything to add to a run that ended with this status."""
    weak = (status == lagrangian.STRAINED) | (status == lagrangian.STALLED)
    better = weak & (stage.direct and not previous.direct)
    return better | (status == working_set.CROWDED) & (stage.rows is None)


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
    if stage.rows:
        return working_set.solve(problem, start, limits, *stage)
    point = start.point
    if not point.multipliers.size:
        point = point._replace(multipliers=jnp.zeros(problem.height, point.x.dtype))
    problem = problem.stored(point.x) if stage.direct else problem
    return lagrangian.solve(problem, start._replace(point=point), limits, stage.patient)
