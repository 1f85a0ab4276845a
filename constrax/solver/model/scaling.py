"""A unit for each variable, found from the problem so that the user's own units do not matter.

Nothing is ever multiplied through by these units. Newton's method does not depend on them, and
they enter only where quantities are compared: in regularisation, first guesses and the floors of
the KKT check. Each step below is equivariant: if a variable is rescaled, its unit follows, and
rescaling a row or the loss changes nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.operators import finite, probe
from constrax._linalg.precision import geometric_mean, positive_or, rounding
from constrax._linalg.tallies import peak, tally
from constrax.sets import Set
from constrax.solver.model.problem import Linearization, Problem

# Each sweep carries the units one row further, and roughly halves the imbalance.
_SWEEPS = 8


class Scaling(NamedTuple):
    """The sizes that are fixed at the first point.

    Attributes:
        units: The typical size of each variable.
        extent: The largest entry of the first point, in units.
        radius: That or its distance to a violated row, and at least 1: the size of the problem.
        gradient_scale: The most that the objective changes over one unit of a variable, or 1.
        objective_scale: The same over `radius`, at the first point of the whole solve.
        shared: Whether all variables have one unit.
    """

    units: jax.Array
    extent: jax.Array
    radius: jax.Array
    gradient_scale: jax.Array
    objective_scale: jax.Array
    shared: jax.Array | bool = False


def of(problem: Problem, at: Linearization) -> Scaling:
    """The scaling for a solve that starts at `at.x`."""
    at = at._replace(gradient=finite(at.gradient))
    units = _uniform(problem, at) if problem.isotropic else _equilibrated(problem, at)
    slopes = jnp.abs(at.gradient) + at.hessian.row_norms(jnp.maximum(jnp.abs(at.x), units))
    extent, slope = tally(peaks=[at.x / units, (slopes + problem.prox_slopes(units)) * units])
    violations = at.outputs - jnp.clip(at.outputs, problem.lower, problem.upper)
    (distance,) = tally(peaks=[finite(violations / at.jacobian.row_norms(units))])
    radius, slope = jnp.maximum(jnp.maximum(extent, distance), 1), positive_or(slope, 1)
    return Scaling(units, extent, radius, slope, slope * radius)


def at_answer(problem: Problem, at: Linearization) -> Scaling:
    """The scaling of a verdict. It knows nothing of where a solve began, or which call made it.

    So a loss that is a multiple of ‖x − target‖² gets the scaling of a projection.
    """
    if problem.projection:
        return _of_projection(problem, at, jnp.ones((), at.x.dtype))
    direction = probe(at.x, 0)
    curvatures = jax.jvp(jax.grad(problem.objective), (at.x,), (direction,))[1] / direction
    spherical = peak(curvatures - curvatures[0]) < rounding(at.x) * curvatures[0]
    nearest = _of_projection(problem, at, curvatures[0])
    general = of(problem, at)._replace(shared=problem.isotropic)
    return jax.tree.map(functools.partial(jnp.where, spherical), nearest, general)


def _of_projection(problem: Problem, at: Linearization, curvature: jax.Array) -> Scaling:
    """One unit: the size of the target, unless the rows show that to be far beyond their own."""
    ones, one = jnp.ones_like(at.x), jnp.ones((), at.x.dtype)
    own, target = tally(peaks=[at.x, at.x - finite(at.gradient) / curvature])
    distance = _typical(_distances(problem, at))
    unit = positive_or(jnp.maximum(own, jnp.fmin(target, distance / rounding(own) ** 0.5)), 1)
    return Scaling(unit * ones, one, one, curvature * unit**2, curvature * unit**2, shared=True)


def _uniform(problem: Problem, at: Linearization) -> jax.Array:
    """One unit for all variables: of a projection, or where the derivatives are not stored."""
    ones = jnp.ones_like(at.x)
    own, slope, curvature = tally(peaks=[at.x, at.gradient, at.hessian.row_norms(ones)])
    distance = _typical(_distances(problem, at))
    return ones * positive_or(_typical(jnp.stack([own, slope / curvature, distance])), 1)


def _equilibrated(problem: Problem, at: Linearization) -> jax.Array:
    """Units in which the derivatives are of one size, by Sinkhorn and Knopp's iteration (1967).

    Rows and columns are scaled in turn until the mean square of their non-zero entries is 1. The
    loss counts as two rows: the roots of its curvatures, and its gradient where it has none. A
    unit of 0 is not known yet, and is found once a row links its variable to a known one.
    """
    curvatures = jnp.abs(at.hessian.diagonal())
    squares = at.jacobian.map(jnp.square)
    pattern = at.jacobian.map(lambda entries: (entries != 0).astype(entries.dtype))
    loss_rows = curvatures, jnp.where(curvatures == 0, at.gradient**2, 0)
    # A row with one entry says nothing of how variables compare.
    linking = pattern.matvec(jnp.ones_like(at.x)) > 1
    guess = _first_guess(problem, at, curvatures, pattern.rmatvec(linking.astype(at.x.dtype)) == 0)
    # With no guess at all, the sweeps begin from the user's units.
    guess += peak(guess) == 0

    def sweep(_: jax.Array, squared_units: jax.Array) -> jax.Array:
        known = jnp.sign(squared_units)
        factors = finite(linking * pattern.matvec(known) / squares.matvec(squared_units))
        counts, sums = pattern.rmatvec(jnp.sign(factors)), squares.rmatvec(factors)
        totals = tally(
            sums=[v for row in loss_rows for v in (jnp.sign(row) * known, row * squared_units)]
        )
        for row, count, total in zip(loss_rows, totals[::2], totals[1::2], strict=True):
            counts, sums = counts + jnp.sign(row * count), sums + row * finite(count / total)
        return positive_or(counts / sums, squared_units)

    units = jnp.sqrt(jax.lax.fori_loop(0, _SWEEPS, sweep, guess**2))
    # The sweeps only compare variables, and leave their common level to the first guess.
    return positive_or(units * geometric_mean(guess / units), positive_or(_typical(guess), 1))


def _first_guess(
    problem: Problem, at: Linearization, curvatures: jax.Array, alone: jax.Array
) -> jax.Array:
    """The geometric mean of two lengths that the problem names for each variable; 0 if it has none.

    One is its first value or its distance to the free minimum. The other is the value with which it
    alone would bring a row to its bound, as a harmonic mean over the rows, so that a bound of 10¹⁰
    in place of infinity counts for little. Tiny lengths are doubted, unless a bound or the free
    minimum names them and the variable is `alone`: in no row with another, which would say more.
    """
    intercepts = _intercepts(problem, at)
    entries = at.jacobian.map(_root)
    distances, trusted = _distances(problem, at), problem.is_bound | problem.linear
    # The intercept of a curved row may only echo an x that is noise, as that of x² = 0 does.
    real = _is_real(distances) & (trusted | _is_real(jnp.append(distances, peak(at.x)))[:-1])
    real |= trusted & (entries.matvec(alone.astype(at.x.dtype)) > 0)
    inverses = _root(1 / intercepts) * real
    counts = entries.map(jnp.sign).rmatvec(jnp.sign(inverses))
    by_rows = finite(counts / entries.rmatvec(inverses)) ** 4
    # Rows from far down a kernel's tail name lengths that have no square.
    by_rows = jnp.where(jnp.isfinite(by_rows**2), by_rows, 0)
    own = jnp.maximum(jnp.abs(at.x), finite(jnp.abs(at.gradient) / curvatures))
    minimum = jnp.abs(finite(at.x - at.gradient / curvatures))
    own *= _is_real(own) | alone & (minimum > rounding(own) ** 0.5 * own)
    return jnp.sqrt(positive_or(own, by_rows)) * jnp.sqrt(positive_or(by_rows, own))


def _is_real(lengths: jax.Array) -> jax.Array:
    """Whether each is more than rounding noise in place of 0, which real data is full of.

    This alone is not equivariant, but a length that is wrongly doubted is only left out.
    """
    return lengths > rounding(lengths) ** 0.5 * jnp.minimum(_typical(lengths), 1)


def _typical(lengths: jax.Array) -> jax.Array:
    """The mean, through `_root`, of those that are finite and not 0; NaN if there are none."""
    roots, count = tally(sums=[_root(lengths), jnp.sign(_root(lengths))])
    return (roots / count) ** 4


def _root(lengths: jax.Array) -> jax.Array:
    """The fourth root, or 0. A mean of these is moved little by outliers at either end."""
    return jnp.sqrt(jnp.sqrt(jnp.abs(finite(lengths))))


def _distances(problem: Problem, at: Linearization) -> jax.Array:
    """The intercepts as lengths of x, without those that are lost in the rounding of the way to go.

    Most bounds of a problem may be such noise, as where they were computed to be 0.
    """
    norms = at.jacobian.row_norms(jnp.ones_like(at.x))
    way = peak(finite((at.outputs - jnp.clip(at.outputs, problem.lower, problem.upper)) / norms))
    distances = _intercepts(problem, at) / norms
    return jnp.where(distances > rounding(way) * jnp.minimum(way, 1), distances, 0)


def _intercepts(problem: Problem, at: Linearization) -> jax.Array:
    """How far each linearised row is at x = 0 from the nearer bound that it is not on; else 0."""
    origin = at.outputs - at.jacobian.matvec(at.x)
    noise = rounding(origin) ** 0.5 * at.jacobian.row_norms(at.x)
    lower, upper = (jnp.abs(bound - origin) for bound in (problem.lower, problem.upper))
    lower, upper = (jnp.where(length > noise, length, jnp.inf) for length in (lower, upper))
    intercepts = finite(jnp.minimum(lower, upper))
    for term in problem.terms:
        if isinstance(term.h, Set):
            # The size of the set if it is bounded, and else that of its outputs at x = 0.
            shaped = jax.tree.map(jnp.zeros_like, term.like)
            radius = jnp.asarray(term.h.diameter(shaped) / 2 / term.size**0.5, origin.dtype)
            offset = peak(term.of(jnp.where(jnp.abs(origin) > noise, origin, 0)))
            intercepts = term.put(intercepts, jnp.full(term.size, positive_or(radius, offset)))
    return intercepts
