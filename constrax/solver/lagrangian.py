"""The proximal method of multipliers on a fixed set of rows."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from constrax.result import Status
from constrax.solver import certificates, kkt, newton, operators, scales
from constrax.solver.kkt import Grade
from constrax.solver.newton import Curvature, Descent
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.scales import peak, positive_or, ratio
from constrax.solver.subproblem import Subproblem

T = TypeVar("T")

RUNNING = -1
PAUSED = -2
"""The point is good enough, or far enough, that the other rows deserve a look."""
STALLED = -3
STRAINED = -4
"""Conjugate gradients are too slow on this problem."""

_PATIENCE = 25
_EXTRA_PASSES = 4
_INNER_STEPS = 300


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        tol: The error that counts as converged.
        aim: The error to try for while that is cheap; at most `tol`.
        steps: The most Newton steps.
    """

    tol: jax.Array
    aim: jax.Array
    steps: jax.Array


class Outcome(NamedTuple):
    """The best point of a run, with its error, violation and lengths, and how the run ended."""

    point: Point
    error: jax.Array
    loss: jax.Array
    violation: jax.Array
    lengths: jax.Array
    status: jax.Array
    steps: jax.Array

    @classmethod
    def at(cls, point: Point, steps: jax.Array) -> "Outcome":
        unknown = jnp.full((), jnp.nan, point.x.dtype)
        lengths = jnp.ones_like(point.x)
        return cls(point, unknown, unknown, unknown, lengths, jnp.int32(RUNNING), steps)


class _Weights(NamedTuple):
    """σ and τ as multiples of `scale`, and ρ as a multiple of the gradient over `span`."""

    level: jax.Array
    damping: jax.Array
    scale: jax.Array
    span: jax.Array


class _State(NamedTuple):
    point: Point
    best: Outcome
    curvature: Curvature
    weights: _Weights
    home: jax.Array
    residual: jax.Array
    moved: jax.Array
    fall: jax.Array
    count: jax.Array
    passes: jax.Array
    idle: jax.Array
    doubts: jax.Array
    strained: jax.Array


def choose(flag: jax.Array, this: T, that: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), this, that)


def solve(
    problem: Problem, start: Outcome, limits: Limits, patient: bool, pause: jax.Array | None = None
) -> Outcome:
    """Alternates Newton's method on the augmented Lagrangian with steps of the multipliers.

    Args:
        problem: What to solve.
        start: The first point and the steps so far. Nothing is done unless it is `RUNNING`.
        limits: When to stop.
        patient: Whether to go on when conjugate gradients are slow.
        pause: With a working set, the distance from feasibility at which to look at other rows.
    """
    x = start.point.x
    products = min(10 * x.size + 50, 5000) if patient else 250

    def iterate(state: _State) -> _State:
        x, y, normals = state.point
        first = state.count == 0
        local, jacobian = problem.at(x), problem.jacobian(x)
        curvature = state.curvature.refreshed(problem, x, y)
        hessian = problem.hessian(x, y, curvature.matrix)
        # Where the loss is flat, no multipliers are needed, and any others would be rounding.
        flat = jnp.all(local.gradient == 0) & (not problem.terms or problem.only_sets)
        graded = Point(x, *choose(flat, jax.tree.map(jnp.zeros_like, (y, normals)), (y, normals)))
        grade = kkt.grade(problem, graded, local, jacobian, hessian, limits.tol)
        graded = graded._replace(normals=grade.normals)
        state = _reviewed(problem, state, graded, local, grade, limits, pause)

        weights, pull = _rescaled(problem, state, local, jacobian, grade)
        home = jnp.where(first, _home(x, local, grade, weights.span), state.home)
        centre = Point(x, y, choose(first, grade.normals, normals))
        phi = _subproblem(problem, centre, local, grade, weights, pull)
        running = state.best.status == RUNNING
        budget = jnp.minimum(limits.steps - state.best.steps, _INNER_STEPS) * running
        setting = newton.Setting(grade, weights.span, weights.scale, limits.aim, budget, products)
        end = newton.descend(phi, local, jacobian, curvature, setting)

        jacobian = jacobian if problem.linear else problem.jacobian(end.x)
        point = _next_point(phi, end)
        residual = _residual(phi, end, grade)
        stuck = residual > 0.5 * state.residual
        doubts = certificates.infeasible(phi, end, jacobian, grade, weights.span) & stuck
        doubts = jnp.where(doubts & (state.passes == 0), state.doubts + 1, 0)
        strained = state.strained + end.strained
        ends = {Status.INFEASIBLE: doubts >= 2, STRAINED: (strained >= 3) & (not patient)}
        if not problem.projection:
            ends[Status.UNBOUNDED] = certificates.unbounded(phi, local, end, jacobian, grade, home)
        status = jnp.where(running, _first(ends), state.best.status)
        return state._replace(
            point=choose(end.escaped, centre, point),
            best=state.best._replace(status=status, steps=state.best.steps + end.steps),
            curvature=end.curvature._replace(stale=end.curvature.stale | end.escaped),
            weights=_adapted(problem, weights, end, residual, state.residual, limits),
            home=home,
            residual=residual,
            moved=peak((end.x - x) / grade.lengths),
            fall=ratio(jnp.abs(end.local.loss - local.loss), grade.worth),
            count=state.count + 1,
            doubts=doubts,
            strained=strained,
        )

    one, zero = jnp.ones((), x.dtype), jnp.int32(0)
    weights = _Weights(one * (10 if problem.direct else 1), one * 0.1, 0 * one, 0 * one)
    curvature, unknown = Curvature.unknown(problem, x), one * jnp.inf
    state = _State(start.point, start, curvature, weights, one, *[unknown] * 3, *[zero] * 5)
    return jax.lax.while_loop(lambda state: state.best.status == RUNNING, iterate, state).best


def _first(conditions: dict[int, jax.Array]) -> jax.Array:
    """The first status whose condition holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def _reviewed(
    problem: Problem,
    state: _State,
    point: Point,
    local: Local,
    grade: Grade,
    limits: Limits,
    pause: jax.Array | None,
) -> _State:
    """Records the point if it is the best so far, and decides whether the run is over."""
    error, best = grade.error, state.best
    # Small residuals prove little while the point still travels downhill.
    travelling = jnp.minimum(state.moved, state.fall) > jnp.sqrt(limits.tol)
    passing = (error <= limits.tol) & (~travelling | (error == 0))
    passes = state.passes + passing
    settled = (error <= limits.aim) & (state.moved <= 10 * limits.aim) | (error == 0)
    progress = (error < 0.7 * best.error) | (state.count < 2) | travelling & (state.passes == 0)
    idle = jnp.where(progress & (state.count < 40 * _PATIENCE), 0, state.idle + 1)
    if_stuck = (idle >= _PATIENCE) | (passes > 0) & (idle >= _EXTRA_PASSES)
    spent = best.steps >= limits.steps

    ends = {
        Status.CONVERGED: (passing & settled)
        | (passes > _EXTRA_PASSES)
        & ~(progress & (error > limits.aim))
        & (state.moved <= jnp.sqrt(limits.tol))
        | (passes > 0) & (if_stuck | spent),
        Status.DIVERGED: ~local.finite(),
        Status.MAX_STEPS: spent,
        STALLED: if_stuck,
    }
    if pause is not None:
        near = state.residual * peak(grade.units) <= pause
        ends[PAUSED] = (state.count > 0) & (near | (peak(point.x) > 10 * state.home))
    status = _first(ends)
    improved = passing & (
        (error <= jnp.maximum(best.error, limits.aim))
        | (state.passes == 0)
        | (state.moved > 10 * error)
    )
    improved |= (passes == 0) & (local.finite() | (state.count == 0))
    loss = problem.total(local.loss, point.x)
    new = Outcome(point, error, loss, peak(local.violations()), grade.lengths, status, best.steps)
    keep = (
        (passes == 0) & (idle > 0) & (best.error < error) & (status != PAUSED) & (state.doubts == 0)
    )
    best = choose(improved & ~keep, new, best)._replace(status=status)
    return state._replace(best=best, passes=passes, idle=idle)


def _home(x: jax.Array, local: Local, grade: Grade, span: jax.Array) -> jax.Array:
    """A length within which the answer may well lie, judging by the first point."""
    drop = positive_or(jnp.abs(local.loss) / peak(local.gradient), 0)
    return jnp.maximum(jnp.maximum(span * peak(grade.units), 1), jnp.minimum(drop, 1e12))


def _rescaled(
    problem: Problem, state: _State, local: Local, jacobian: operators.Operator, grade: Grade
) -> tuple[_Weights, jax.Array]:
    """The length and the curvature that stand for the problem here, and the gradient's share."""
    x, old = state.point.x, state.weights
    units = grade.units
    force = jnp.sqrt(jnp.mean((units * local.gradient) ** 2))
    bend = jnp.mean(units * grade.curvatures)
    span = jnp.maximum(peak(x / units), peak(operators.finite(local.violations() / grade.norms)))
    if not problem.spherical:
        at_origin = local.output - jacobian.times(x)
        walls = jnp.minimum(jnp.abs(local.upper - at_origin), jnp.abs(local.lower - at_origin))
        guess = jnp.fmin(positive_or(force / bend, jnp.nan), scales.typical(walls / grade.norms))
        span = jnp.maximum(span, jnp.where(old.span > 0, old.span / 10, positive_or(guess, 0)))
    span = jnp.maximum(positive_or(span, 1), peak(grade.lengths / units))
    if problem.projection:
        return old._replace(scale=jnp.ones_like(span), span=span), jnp.zeros_like(span)
    if problem.terms and not problem.only_sets:
        kink = x - problem.prox(0, x + span * units, span)
        force = jnp.maximum(force, jnp.sqrt(jnp.mean((units * (kink + span * units)) ** 2)) / span)
    pull = force / span
    # The Hessian grows with the multipliers, and they with the penalty: it must not feed back.
    bend = jnp.where(old.scale > 0, jnp.minimum(bend, old.scale), bend)
    scale = positive_or(jnp.maximum(pull, bend), positive_or(old.scale, 1 / span**2))
    scale = jnp.maximum(scale, old.scale / 100)
    return old._replace(scale=scale, span=span), positive_or(pull, scale * 1e-3)


def _subproblem(
    problem: Problem, centre: Point, local: Local, grade: Grade, weights: _Weights, pull: jax.Array
) -> Subproblem:
    norms = grade.norms
    if not problem.linear:
        # A gradient may vanish by chance; the row's distance from its bound is a size too.
        slack = jnp.minimum(
            jnp.abs(local.upper - local.output), jnp.abs(local.lower - local.output)
        )
        norms = jnp.maximum(norms, operators.finite(slack) / weights.span)
    stiffness = weights.level * weights.scale
    ridge = weights.damping * pull + scales.rounding(pull) ** 1.5 * weights.scale
    penalties = positive_or(stiffness / norms**2, stiffness)
    return Subproblem(problem, centre, ridge / grade.units**2, penalties, stiffness)


def _next_point(phi: Subproblem, end: Descent) -> Point:
    """The updated multipliers, and x moved into the sets if the functions are finite there."""
    problem, x = phi.problem, end.x
    for j, term in enumerate(problem.terms):
        x = phi.nearest(j, x) if j == 0 else problem.prox(j, x, 0.0)
    if problem.terms and not problem.spherical:
        x = jnp.where(problem.at(x).finite(), x, end.x)
    return Point(x, phi.penalties * end.shifted.excess(), end.normals)


def _residual(phi: Subproblem, end: Descent, grade: Grade) -> jax.Array:
    """How far the rows and terms are from feasibility and complementarity, in units."""
    rows = end.shifted.excess() - phi.centre.multipliers / phi.penalties
    residual = peak(operators.finite(rows / grade.norms))
    for new, old in zip(end.normals, phi.centre.normals, strict=True):
        residual = jnp.maximum(residual, peak((new - old) / grade.units) / phi.stiffness)
    return residual


def _adapted(
    problem: Problem,
    weights: _Weights,
    end: Descent,
    residual: jax.Array,
    previous: jax.Array,
    limits: Limits,
) -> _Weights:
    """Raises the penalty while feasibility lags, and lowers it when rounding has taken over."""
    rounding = scales.rounding(residual)
    exact = residual <= rounding * weights.span
    easy = (end.steps <= 3) & problem.direct & problem.linear
    lagging = (residual > (0.1 if problem.direct else 0.25) * previous) | easy
    factor = jnp.where(exact, 0.1, jnp.where(lagging & end.solved, 10, 1))
    factor = jnp.where(~end.solved & (end.futile + end.strained > 0) & ~lagging, 0.3, factor)
    level = jnp.clip(weights.level * jnp.where(end.escaped, 10, factor), 1, rounding**-0.7)
    damping = weights.damping * jnp.where(end.escaped, 10, 0.1)
    return weights._replace(level=level, damping=jnp.maximum(damping, rounding))
