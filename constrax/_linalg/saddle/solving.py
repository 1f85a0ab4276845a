"""Choosing how a `Saddle` is solved. What cannot be solved accurately gives NaN."""

import functools

import jax
import jax.numpy as jnp

from constrax._core.control import anyone, run_if
from constrax._linalg import minres
from constrax._linalg.minres import length
from constrax._linalg.operators import LinearMap
from constrax._linalg.saddle import dense
from constrax._linalg.saddle.dense import Pair
from constrax._linalg.saddle.system import Saddle

# Up to this order a decomposition takes some milliseconds, and is tried first.
_SMALL_ORDER = 400
# Up to this order it takes some seconds, and stands behind the iteration.
_LARGE_ORDER = 3000
# The most entries of a Jacobian that is stored.
_MOST_ENTRIES = 2**25
# Without rounding MINRES ends within as many steps as the rank; it gets this many times as many.
_STEPS_PER_RANK = 3
# It gets at least and at most so many steps.
_FEWEST_STEPS, _MOST_STEPS = 30, 10_000
# Where nothing stands behind it, it is restarted from its true residual so many times.
_RESTARTS = 4
# A residual cannot be expected below this many roundings, nor be held against a result below this.
_AIM_ROUNDINGS, _ACCEPTED_ROUNDINGS = 8, 1000
# A derivative that may be off by more than this share of itself is no answer.
_MOST_ERROR = 1e-3
# As the solver does, it aims for this share of the tolerance.
_AIM = 0.01
# A vector is in the null space if the matrix shrinks it to this power of the machine epsilon.
_NULL_EXPONENT = 0.7


def solve(system: Saddle, given: Pair, tol: jax.Array, condition: jax.Array) -> Pair:
    """The least-squares solution, as a linear function of `given` that JAX can transpose.

    `condition` is a lower bound on the factor by which a residual may understate the error.
    """
    width, fixed = given[0].size, jax.lax.stop_gradient((system, tol, condition))

    # As one vector, since JAX cannot transpose a solve of which only one half is given.
    def method(_: LinearMap, vector: jax.Array) -> jax.Array:
        return jnp.concatenate(_solve(*fixed, (vector[:width], vector[width:])))

    product = functools.partial(system.product, width)
    found = jax.lax.custom_linear_solve(product, jnp.concatenate(given), method, symmetric=True)
    return found[:width], found[width:]


def _solve(system: Saddle, tol: jax.Array, condition: jax.Array, given: Pair) -> Pair:
    width = given[0].size
    order = dense.order(system, width)
    fits = order <= _LARGE_ORDER and system.weights.size * width <= _MOST_ENTRIES
    # Squares of a tiny or a huge cotangent would leave the range of float32.
    size = jnp.max(jnp.abs(jnp.concatenate(given)))
    unit = (given[0] / size, given[1] / size)
    # Products with a shared matrix are far cheaper under `vmap` than a decomposition each.
    if fits and order <= _SMALL_ORDER and system.hessian is not None:
        found, solved = dense.solve(system, unit), jnp.bool_(True)
    else:
        found, solved = _iterate(system, unit, tol, patient=not fits)
        solved &= condition * _goals(jnp.ones_like(size), tol)[1] <= _MOST_ERROR
        if fits:
            failed = ~solved & jnp.isfinite(size) & (size > 0)
            found = run_if(anyone(failed), lambda old: _repair(system, unit, old, failed), found)
            solved |= failed
    solved &= condition * jnp.finfo(size.dtype).eps <= _MOST_ERROR
    top, bottom = (jnp.where(size == 0, 0, jnp.where(solved, size * v, jnp.nan)) for v in found)
    return top, bottom


@jax.custom_batching.sequential_vmap
def _repair(system: Saddle, given: Pair, found: Pair, failed: jax.Array) -> Pair:
    """Under `vmap`, only the members that failed pay for a decomposition, one at a time."""
    return jax.lax.cond(failed, lambda: dense.solve(system, given), lambda: found)


def _iterate(system: Saddle, given: Pair, tol: jax.Array, patient: bool) -> tuple[Pair, jax.Array]:
    top, bottom = given
    rank = dense.order(system, top.size)
    size = jnp.sqrt(length(top) ** 2 + length(bottom) ** 2)
    method = _patiently if patient else _once
    if system.hessian is None:
        # Eliminating dx leaves B Bᵀ + C, which is semidefinite and takes half the steps.
        def reduced(v: jax.Array) -> jax.Array:
            return system.matvec(system.rmatvec(v, top)) + system.relief(v)

        v, solved = method(reduced, system.matvec(top) - bottom, size, tol, rank - top.size)
        return (top - system.rmatvec(v, top), v), solved

    whole = functools.partial(system.product, top.size)
    found, solved = method(whole, jnp.concatenate(given), size, tol, rank)
    return (found[: top.size], found[top.size :]), solved


def _steps(rank: int) -> int:
    return min(max(_STEPS_PER_RANK * rank, _FEWEST_STEPS), _MOST_STEPS)


def _goals(size: jax.Array, tol: jax.Array) -> Pair:
    """The residual to aim for, and the one to accept."""
    eps = jnp.finfo(size.dtype).eps
    aim = jnp.maximum(_AIM * tol, _AIM_ROUNDINGS * eps)
    return size * aim, size * jnp.maximum(tol, _ACCEPTED_ROUNDINGS * eps)


def _once(product: LinearMap, b: jax.Array, size: jax.Array, tol: jax.Array, rank: int) -> Pair:
    aim, accepted = _goals(size, tol)
    x = minres.solve(product, b, aim, _steps(rank))
    return x, length(b - product(x)) <= jnp.sqrt(aim * accepted)


def _restarted(
    product: LinearMap, b: jax.Array, size: jax.Array, tol: jax.Array, rank: int
) -> Pair:
    aim, accepted = _goals(size, tol)

    def again(_: jax.Array, x: jax.Array) -> jax.Array:
        return x + minres.solve(product, b - product(x), aim, _steps(rank))

    x = jax.lax.fori_loop(0, _RESTARTS, again, jnp.zeros_like(b))
    return x, length(b - product(x)) <= accepted


def _patiently(
    product: LinearMap, b: jax.Array, size: jax.Array, tol: jax.Array, rank: int
) -> Pair:
    """If there is no solution, it solves for the part of b that lies in the range."""

    def in_range(failed: Pair) -> Pair:
        image = product(b)
        reachable, _ = _restarted(product, image, length(image), jnp.zeros_like(tol), rank)
        x, solved = _restarted(product, reachable, size, tol, rank)
        # Otherwise it was not a singular system that failed, but an ill-conditioned one.
        rest, shrunk = b - reachable, jnp.finfo(b.dtype).eps ** _NULL_EXPONENT
        null = length(product(rest)) * length(image) <= shrunk * length(rest) * length(
            product(image)
        )
        return x, solved & null

    first = _restarted(product, b, size, tol, rank)
    return run_if(~first[1] & jnp.isfinite(size), in_range, first)
