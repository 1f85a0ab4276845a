"""Projection onto linear constraints by accelerated ascent on the dual.

For multipliers y the nearest point is x(y) = Π(target − Jᵀy), so an iteration is one product with J
and one with Jᵀ. Where thousands of rows are active, as on a lattice, no Newton step is as cheap.
This is Beck and Teboulle's fast dual proximal gradient method (2014), with the gradient restarts of
O'Donoghue and Candès (2015), which are tested once in a block.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import choose
from constrax._core.watch import Progress
from constrax._linalg.operators import largest_eigenvalue
from constrax._linalg.precision import positive_or, ratio, rounding
from constrax._linalg.tallies import tally
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem
from constrax.solver.verdict import kkt

# Iterations between two looks at the residual. They count as one step.
_BLOCK = 25
# A block removes about one part in so many of the error, which is why it may move x so little.
_BLOCKS_TO_GO = 5
# The error must halve within so many blocks, or a quarter as many once it is below `tol`.
_PATIENCE = 16
# The iteration is stable unless the estimate of ‖J‖² is a quarter too small.
_POWER_STEPS = 12
# Multipliers whose error has grown by this factor are no start for the next method.
_BLOWN_UP = 100
# The estimate of the error that is left may be this multiple of `tol`.
_CRAWL = 4


class _Momentum(NamedTuple):
    """The multipliers, their extrapolation, x for that, and the iterations since a restart."""

    y: jax.Array
    ahead: jax.Array
    x: jax.Array
    age: jax.Array


class _Ascent(NamedTuple):
    """The loop's carry. `mark` is the error when it last halved."""

    momentum: _Momentum
    error: jax.Array
    mark: jax.Array
    idle: jax.Array
    steps: jax.Array
    done: jax.Array


def suits(problem: Problem) -> bool:
    """Whether x(y) has a closed form."""
    terms, sets = problem.terms, len(problem.terms) + (problem.box is not None)
    simple = all(term.image is None and getattr(term.h, "convex", False) for term in terms)
    return problem.identity_hessian and sets <= 1 and simple


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Runs from the multipliers of `start`, and gives up if it is slow."""
    target, tol, count = problem.target, limits.tol, problem.smooth_rows
    rows = dataclasses.replace(problem, box=None, composites=())
    jacobian = rows.jacobian(target)
    bounded_below = problem.family.evaluate(problem.like).lower is not None or count > problem.rows
    norms = positive_or(jacobian.row_norms(jnp.ones_like(target)), 1)

    def gram(v: jax.Array) -> jax.Array:
        return jacobian.rmatvec(jacobian.matvec(v) / norms**2)

    rates = 1 / (positive_or(largest_eigenvalue(gram, target, _POWER_STEPS), 1) * norms**2)

    def nearest(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        free = target - jacobian.rmatvec(y)
        x = problem.onto_sets(free)
        return x, free - x

    def iterate(_: jax.Array, old: _Momentum) -> _Momentum:
        outputs = rows.row_values(old.x)
        y = jnp.maximum(old.ahead + rates * (outputs - rows.upper), 0)
        if bounded_below:
            y += jnp.minimum(old.ahead + rates * (outputs - rows.lower), 0)
        ahead = y + old.age / (old.age + 3) * (y - old.y)
        return _Momentum(y, ahead, nearest(ahead)[0], old.age + 1)

    def block(state: _Ascent) -> _Ascent:
        y, ahead, x, age = jax.lax.fori_loop(0, _BLOCK, iterate, state.momentum)
        outputs = rows.row_values(x)
        ascent = outputs - jnp.clip(outputs + ahead / rates, rows.lower, rows.upper)
        moved, length, distance = tally(peaks=[x - state.momentum.x, x, x - target])
        floor = rounding(x) / tol * distance
        sizes = kkt.tolerated(norms * jnp.maximum(length, floor), outputs, tol)
        residual, uphill = tally(peaks=[ratio(ascent, sizes)], sums=[ascent * (ahead - y)])
        to_go = _BLOCKS_TO_GO * moved / jnp.maximum(jnp.minimum(length, 1), floor)
        error, steps = jnp.maximum(residual, to_go), state.steps + 1
        halved = error < state.mark / 2
        idle = jnp.where(halved, 0, state.idle + 1)
        done = ~(error > limits.aim) | (idle >= jnp.where(error < tol, _PATIENCE // 4, _PATIENCE))
        return _Ascent(
            momentum=_Momentum(y, ahead, x, jnp.where(uphill < 0, 0, age)),
            error=error,
            mark=jnp.where(halved, error, state.mark),
            idle=idle,
            steps=steps,
            done=done | (steps >= limits.steps) | limits.is_late(Progress(steps, error=error)),
        )

    y, zero = start.y[:count], jnp.zeros((), target.dtype)
    first, unknown = _Momentum(y, y, nearest(y)[0], zero), zero + jnp.inf
    state = _Ascent(first, unknown, unknown, jnp.int32(0), start.steps, start.steps >= limits.steps)
    state = jax.lax.while_loop(lambda state: ~state.done, block, state)

    y = choose(state.error < _BLOWN_UP * state.mark, state.momentum.y, y)
    x, normal = nearest(y)
    y = y if problem.size == count else jnp.concatenate([y, normal])
    # A slow crawl has small residuals long before it is near the answer.
    error = jnp.minimum(state.mark / _CRAWL, 1)
    end = start._replace(x=x, y=y, steps=state.steps, error=error)
    return end.stopped(limits, passed=error <= tol, finished=True)
