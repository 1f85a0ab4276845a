"""Projection onto linear constraints by accelerated ascent on the dual.

For multipliers y the nearest point is x(y) = Π(target − Jᵀy), so an iteration is one product with
J and one with Jᵀ. Where thousands of rows are active, as on a lattice, no Newton step is as cheap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.result import Status
from constrax.solver import kkt, operators, scales
from constrax.solver.outcome import STRAINED, Limits, Outcome, choose
from constrax.solver.problem import Point, Problem
from constrax.solver.tallies import tally

_BLOCK = 25
_POWER_STEPS = 12
_PATIENCE = 16
"""Blocks in which the residual must halve, or Newton's method takes over."""


class _State(NamedTuple):
    y: jax.Array
    ahead: jax.Array
    x: jax.Array
    age: jax.Array
    error: jax.Array
    best: jax.Array
    idle: jax.Array
    blocks: jax.Array
    done: jax.Array


def suits(problem: Problem) -> bool:
    """Whether x(y) has a closed form."""
    terms = problem.terms
    return problem.spherical and len(terms) <= 1 and all(getattr(t, "convex", 0) for t in terms)


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Nesterov's method with restarts. A block of iterations counts as one step."""
    target, tol = problem.target, limits.tol
    jacobian, (*_, lower, upper) = problem.jacobian(target), problem.at(target)
    bounded_below = problem.family.evaluate(problem.like).lower is not None
    norms = scales.positive_or(jacobian.row_norms(jnp.ones_like(target)), 1)
    rates = 1 / (_spectral_norm(jacobian, norms, target) * norms**2)

    def nearest(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        free = target - jacobian.combine(y)
        x = problem.prox(0, free, 0.0) if problem.terms else free
        return x, (free - x,) * len(problem.terms)

    def iterate(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        y, ahead, x, age = carry
        output = problem.outputs(x)
        new = jnp.maximum(ahead + rates * (output - upper), 0)
        if bounded_below:
            new += jnp.minimum(ahead + rates * (output - lower), 0)
        ahead = new + age / (age + 3) * (new - y)
        return new, ahead, nearest(ahead)[0], age + 1

    def block(state: _State) -> _State:
        y, ahead, x, age = jax.lax.fori_loop(0, _BLOCK, iterate, state[:4])
        output = problem.outputs(x)
        ascent = output - jnp.clip(output + ahead / rates, lower, upper)
        moved, length, distance = tally(peaks=[x - state.x, x, x - target])
        floor = scales.rounding(x) / tol * distance
        sizes = kkt.row_scales(norms * jnp.maximum(length, floor), output, tol)
        residual, progress = tally(peaks=[scales.ratio(ascent, sizes)], sums=[ascent * (ahead - y)])
        # A block removes about a fifth of the error, which is why it may move x so little.
        error = jnp.maximum(residual, 5 * moved / jnp.maximum(jnp.minimum(length, 1), floor))
        halved = error < state.best / 2
        idle = jnp.where(halved, 0, state.idle + 1)
        done = ~(error > limits.aim) | (idle >= jnp.where(error < tol, _PATIENCE // 4, _PATIENCE))
        blocks, best = state.blocks + 1, jnp.where(halved, error, state.best)
        age = jnp.where(progress < 0, 0, age)
        return _State(y, ahead, x, age, error, best, idle, blocks, done | (blocks >= limits.steps))

    y, zero = start.point.multipliers, jnp.zeros((), target.dtype)
    spent = start.steps >= limits.steps
    unknown = zero + jnp.inf
    state = _State(y, y, nearest(y)[0], zero, unknown, unknown, jnp.int32(0), start.steps, spent)
    state = jax.lax.while_loop(lambda state: ~state.done, block, state)

    x, normals = nearest(state.y)
    point, local, hessian = Point(x, state.y, normals), problem.at(x), operators.Identity()
    sizes = kkt.measure(problem, point, local, jacobian, hessian, tol)
    grade = kkt.grade(problem, point, local, jacobian, hessian, sizes, tol)
    # A slow crawl has small residuals long before it is near the answer.
    converged = (grade.error <= tol) & (state.best <= 4 * tol)
    status = jnp.where(converged, Status.CONVERGED, STRAINED).astype(jnp.int32)
    # Multipliers that blew up are no start for the next stage.
    point = choose(converged | (state.error < 100 * state.best), point, start.point)
    return Outcome(
        point, grade.error, local.loss, grade.violation, sizes.lengths, zero, status, state.blocks
    )


def _spectral_norm(jacobian: operators.Operator, norms: jax.Array, like: jax.Array) -> jax.Array:
    """About ‖J‖² for unit rows. The iteration is stable unless this is a quarter too small."""

    def power(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        image = jacobian.combine(jacobian.times(carry[0]) / norms**2)
        size = jnp.linalg.norm(image)
        return image / size, size

    start = operators.noise(like, 0), jnp.ones((), like.dtype)
    return scales.positive_or(jax.lax.fori_loop(0, _POWER_STEPS, power, start)[1], 1)
