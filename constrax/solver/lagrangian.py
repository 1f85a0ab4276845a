"""The proximal method of multipliers on a fixed set of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.result import Status
from constrax.solver import certificates, kkt, newton, scales
from constrax.solver.kkt import Grade, Sizes
from constrax.solver.outcome import (
    PAUSED,
    RUNNING,
    STALLED,
    STRAINED,
    Limits,
    Outcome,
    choose,
    first_status,
)
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.steps import Curvature, Iterate
from constrax.solver.subproblem import Subproblem
from constrax.solver.tallies import tally
from constrax.solver.weights import Weights

_PATIENCE = 25
_MAX_UPDATES = 1000
_EXTRA_PASSES = 4
_INNER_STEPS = 300
_HASTY_PRODUCTS = 250
_MAX_PRODUCTS = 5000


class _State(NamedTuple):
    """The loop's carry.

    Attributes:
        origin: The span, the force and the distance from feasibility at the first point.
        moved: The last change of x, relative to its size.
        fall: The last change of the loss, likewise.
        passes: How many points have met `tol`.
        idle: How many updates in a row have brought no progress.
        doubts: How many in a row have shown infeasibility.
    """

    point: Point
    best: Outcome
    curvature: Curvature
    weights: Weights
    origin: tuple[jax.Array, ...]
    moved: jax.Array
    fall: jax.Array
    updates: jax.Array
    passes: jax.Array
    idle: jax.Array
    doubts: jax.Array


def solve(
    problem: Problem, start: Outcome, limits: Limits, patient: bool, pause: jax.Array | None = None
) -> Outcome:
    """Alternates Newton's method on the augmented Lagrangian with steps of the multipliers.

    Args:
        problem: What to solve.
        start: The first point and the steps so far. Nothing is done unless it is `RUNNING`.
        limits: When to stop.
        patient: Whether to go on when conjugate gradients are slow.
        pause: With a working set, the fraction of the first distance from feasibility at
            which to look at the other rows.
    """
    width = start.point.x.size
    products = min(10 * width + 50, _MAX_PRODUCTS) if patient else _HASTY_PRODUCTS

    def update(state: _State) -> _State:
        point, first = state.point, state.updates == 0
        local, jacobian = problem.at(point.x), problem.jacobian(point.x)
        curvature, hessian = state.curvature.at(problem, point.x, point.multipliers)
        graded = _without_idle_multipliers(problem, point, local)
        sizes = kkt.measure(problem, graded, local, jacobian, hessian, limits.tol)
        grade = kkt.grade(problem, graded, local, jacobian, hessian, sizes, limits.tol)
        centre = point._replace(normals=choose(first, grade.normals, point.normals))
        phi = state.weights.subproblem(problem, centre, local, jacobian, sizes, grade, products)
        state = _reviewed(phi, state, graded, local, sizes, grade, limits, pause)
        best = state.best

        running = best.status == RUNNING
        budget = jnp.minimum(limits.steps - best.steps, _INNER_STEPS) * running
        end = newton.descend(phi, local, jacobian, curvature, sizes, grade, limits.aim, budget)
        last = end.last.iterate
        jacobian = problem.jacobian(last.x, briefly=True)
        stuck = (end.residual > 0.5 * state.weights.residual) & (state.passes == 0)
        doubted = certificates.infeasible(phi, last, jacobian, sizes) & stuck
        doubts = jnp.where(doubted, state.doubts + 1, 0)
        ends: dict[int, jax.Array] = {Status.INFEASIBLE: doubts >= 2}
        if not problem.projection:
            ends[Status.UNBOUNDED] = certificates.unbounded(
                phi, local, last, jacobian, sizes, best.home
            )
        if not patient:
            ends[STRAINED] = end.last.strained & ~end.solved
        status = jnp.where(running, first_status(ends), best.status)
        point, curvature = _next_point(phi, last), end.last.curvature
        if not problem.spherical:
            point = choose(end.escaped, centre, point)
            curvature = curvature._replace(stale=curvature.stale | end.escaped)
        return state._replace(
            point=point,
            best=best._replace(status=status, steps=best.steps + end.steps),
            curvature=curvature,
            weights=state.weights.adapted(phi, end, limits.aim),
            moved=end.moved,
            fall=scales.ratio(jnp.abs(last.local.loss - local.loss), grade.worth),
            updates=state.updates + 1,
            doubts=doubts,
        )

    unknown, zero = jnp.full_like(start.loss, jnp.inf), jnp.int32(0)
    curvature, weights = Curvature.unknown(problem, start.point.x), Weights.first(problem)
    origin = unknown, unknown, unknown
    state = _State(start.point, start, curvature, weights, origin, unknown, unknown, *[zero] * 4)
    return jax.lax.while_loop(lambda state: state.best.status == RUNNING, update, state).best


def _without_idle_multipliers(problem: Problem, point: Point, local: Local) -> Point:
    """Where the loss is flat no multipliers are needed, and any others would be rounding."""
    if problem.projection or not problem.only_sets:
        return point
    sloped, _ = tally(peaks=[local.gradient != 0, local.gradient])
    return choose(sloped, point, jax.tree.map(jnp.zeros_like, point)._replace(x=point.x))


def _reviewed(
    phi: Subproblem,
    state: _State,
    point: Point,
    local: Local,
    sizes: Sizes,
    grade: Grade,
    limits: Limits,
    pause: jax.Array | None,
) -> _State:
    """Records the point if it is the best so far, and decides whether the run is over."""
    problem, error, best, first = phi.problem, grade.error, state.best, state.updates == 0
    origin = choose(first, (phi.span, sizes.force, grade.distance), state.origin)
    home, wandered = best.home, jnp.bool_(False)
    # Small residuals prove little while the point still travels downhill.
    travelling = jnp.minimum(state.moved, state.fall) > jnp.sqrt(limits.tol)
    passing = (error <= limits.tol) & (~travelling | (error == 0))
    if not problem.projection:
        unit, steepest, noise = tally(
            peaks=[sizes.units, local.gradient, sizes.units * sizes.noise]
        )
        drop = jnp.minimum(scales.positive_or(jnp.abs(local.loss) / steepest, 0), 1e12)
        home = scales.positive_or(home, jnp.maximum(jnp.maximum(phi.span * unit, 1), drop))
        wandered = sizes.extent > 10 * origin[0]
        # Far along a valley, rounding hides the slope that leads on.
        passing &= ~wandered | (noise <= jnp.sqrt(limits.tol) * jnp.maximum(origin[1], sizes.force))

    passes = state.passes + passing
    progress = (error < 0.7 * best.error) | first | travelling & (state.passes == 0)
    idle = jnp.where(progress & (state.updates < _MAX_UPDATES), 0, state.idle + 1)
    # On a face where the loss is constant, x need not come to rest.
    level = (state.fall <= scales.rounding(error)) & (state.passes > 2)
    settled = (error <= limits.aim) & ((state.moved <= 2 * limits.aim) | level) | (error == 0)
    tired = (idle >= _EXTRA_PASSES) | (passes > 4 * _EXTRA_PASSES)
    spent = best.steps >= limits.steps
    ends: dict[int, jax.Array] = {
        Status.CONVERGED: passing & settled | (passes > 0) & (tired | spent),
        Status.DIVERGED: jnp.isnan(error),
        Status.MAX_STEPS: spent,
        STALLED: idle >= _PATIENCE,
    }
    if pause is not None:
        ends[PAUSED] = ~first & ((state.weights.residual < pause * origin[2]) | wandered)
    status = first_status(ends)

    # Of two points that pass, the later is better unless it has stopped moving.
    better = (error <= best.error) | (state.moved > 10 * error) | (state.passes == 0)
    newest = (idle == 0) | (status == PAUSED) | (state.doubts > 0)
    improved = jnp.where(
        passes > 0, passing & better, (error <= best.error) | newest & (error >= 0)
    )
    loss, point = problem.total(local.loss, point.x), point._replace(normals=grade.normals)
    new = best._replace(
        point=point, error=error, loss=loss, violation=grade.violation, lengths=sizes.lengths
    )
    best = choose(improved | first, new, best)._replace(home=home, status=status)
    return state._replace(best=best, origin=origin, passes=passes, idle=idle)


def _next_point(phi: Subproblem, end: Iterate) -> Point:
    """The updated multipliers, and x moved into the sets if the functions are finite there."""
    problem, x = phi.problem, end.x
    for j in range(len(problem.terms)):
        x = phi.nearest(j, x) if j == 0 else problem.prox(j, x, 0.0)
    if problem.terms and not problem.spherical:
        x = jnp.where(problem.at(x).finite(), x, end.x)
    return Point(x, phi.penalties * end.shifted.excess(), end.normals)
