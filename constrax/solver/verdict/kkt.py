"""How nearly a primal-dual point meets the Karush-Kuhn-Tucker conditions.

Every residual is divided by the size of the terms that it is the sum of, entry by entry. That is
the componentwise backward error of Oettli and Prager (1964), and no change of units alters it.
Each size also includes the rounding error of its terms, divided by `tol`. With g the gradient, H
the Hessian of the Lagrangian, J the Jacobian, r = g + Jᵀy, and ℓ ≈ |x| the lengths, the error is
the largest of

    feasibility    violationᵢ / min(‖Jᵢ ℓ‖, 1)
    stationarity   |rⱼ| / (|gⱼ| + ‖Hⱼ ℓ‖ + ‖y Jⱼ‖)
    gap            Σ |yᵢ| slackᵢ / objective
    drift          |r · x| / (objective + |xᵀH x|)
    decrement      Σ rⱼ² / Hⱼⱼ / objective

and it is 1 where rounding hides changes of the loss that would matter.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.types import Scalar
from constrax._linalg.precision import positive_or, ratio, rounding
from constrax._linalg.tallies import tally, total
from constrax.solver.model.problem import Linearization, Problem
from constrax.solver.model.scaling import Scaling

# A variable or a slope counts as at least this share of the largest one, in units. Without a floor,
# one whose exact value is 0 could never be accurate relative to itself.
_FLOOR = 1e-3
# A point has come to 0 once it is within so many roundings of the first point.
_VANISHED = 4
# An objective counts as 0 within so many times its rounding and the fall that residuals promise.
_EXPLAINED = 10
# Multipliers cancel each other where their rows' terms are over so many times those of the loss.
_CANCELLING = 10


class Sizes(NamedTuple):
    """The sizes of a problem's quantities at one point.

    Attributes:
        extent: The largest entry of x, in units.
        gradient_scale: The most that the objective changes over one unit of one variable.
        lengths: The size of each variable.
        slopes: The size of each entry of the Lagrangian's gradient.
        noise: The rounding error of that entry.
        row_norms: How much each output changes over one unit of all variables.
        row_sizes: How much it changes over `lengths`.
        objective: The size of the objective, against which the duality gap is measured.
    """

    extent: jax.Array
    gradient_scale: jax.Array
    lengths: jax.Array
    slopes: jax.Array
    noise: jax.Array
    row_norms: jax.Array
    row_sizes: jax.Array
    objective: jax.Array


class Residuals(NamedTuple):
    """The result of the check.

    Attributes:
        error: The largest relative residual. The conditions hold if it is at most `tol`.
        infeasibility: The part of `error` that is due to violations.
        objective: The loss with its proximal term.
        distance: The largest distance to a violated constraint, in units.
        gradient: That of the Lagrangian.
        multipliers: The multipliers with which `error` was found.
        sizes: What the residuals were divided by.
        ill_conditioned: Whether the gradient's rounding could hide much of the objective.
    """

    error: jax.Array
    infeasibility: jax.Array
    objective: jax.Array
    distance: jax.Array
    gradient: jax.Array
    multipliers: jax.Array
    sizes: Sizes
    ill_conditioned: jax.Array


def check(
    problem: Problem, at: Linearization, y: jax.Array, scaling: Scaling, tol: jax.Array
) -> Residuals:
    """Measures feasibility, stationarity and the duality gap at `at.x` with the multipliers `y`."""
    x, units, eps = at.x, scaling.units, rounding(at.x)
    # Times a size, this is the size of which `tol` is its rounding error.
    coarse = eps / tol
    floor = jnp.maximum(_FLOOR, coarse)

    loss_terms = jnp.abs(at.gradient) + problem.prox_share(y)
    extent, largest, steepest = tally(peaks=[x / units, x, units * loss_terms])
    vanished = has_vanished(extent, scaling)
    least = floor * jnp.minimum(extent * units, largest)
    lengths = jnp.abs(x) + jnp.where(vanished, _VANISHED * coarse * scaling.extent * units, least)
    hessian_terms = at.hessian.row_norms(lengths)
    slope, strongest, first_order, second_order, quadratic = tally(
        peaks=[units * (loss_terms + hessian_terms), loss_terms + hessian_terms],
        sums=[loss_terms * lengths, hessian_terms * lengths, x * at.hessian.matvec(x)],
    )
    row_norms = at.jacobian.row_norms(units)
    # A row may hide constants whose rounding shows even at x = 0.
    row_sizes = at.jacobian.row_norms(lengths) + coarse * row_norms

    # Where the objective is flat no multiplier is needed, and none may press on an absent bound.
    slacks = jnp.abs(jnp.where(y > 0, problem.upper, problem.lower) - at.outputs)
    y = jnp.where((steepest == 0) | (slacks == jnp.inf) & problem.is_interval, 0, y)
    slacks = jnp.where(slacks == jnp.inf, 0, slacks)
    # Not a distance to the clipped value: traced bounds may cross.
    violations = jnp.maximum(jnp.maximum(at.outputs - problem.upper, problem.lower - at.outputs), 0)
    scale, vectors = positive_or(slope, scaling.gradient_scale), (y, violations, slacks, row_sizes)
    y, violations, slacks, row_sizes = _with_terms(problem, at, scale, row_norms, vectors)

    gradient = at.gradient + at.jacobian.rmatvec(y)
    row_terms = at.jacobian.column_norms(y)
    # A loss that is large beside its changes is a sum of parts whose slopes cancel.
    hidden = jnp.sqrt(jnp.abs(at.loss) * ratio(hessian_terms, lengths))
    noise = eps * (loss_terms + hessian_terms + row_terms + hidden)
    # A constant cost is data, and no floor may hide it: its variable may have far to go.
    is_priced = problem.quadratic & (hessian_terms == 0) & (at.gradient != 0)
    least_slope = jnp.where(is_priced, 0, floor * jnp.minimum(slope / units, strongest))
    # Multipliers that cancel each other beyond the objective's slope earn only their rounding.
    shared = jnp.minimum(row_terms + least_slope, slope / units)
    slopes = loss_terms + hessian_terms + shared + noise / tol
    stationarity, drift, drift_noise = tally(
        peaks=[ratio(gradient, slopes)], sums=[gradient * x, noise * jnp.abs(x)]
    )
    # Where variables share a unit, a row need hold only relative to the typical one.
    typical = scaling.shared * jnp.sqrt(total((x / units) ** 2) / x.size)
    blur = eps * (row_sizes + jnp.abs(at.outputs))
    infeasibility, violation, distance, gap, gap_noise, sure_gap = tally(
        peaks=[
            ratio(violations, tolerated(row_sizes, at.outputs, tol, typical * row_norms)),
            violations,
            violations / positive_or(row_norms, jnp.inf),
        ],
        sums=[jnp.abs(y) * length for length in (slacks, blur, jnp.maximum(slacks - blur, 0))],
    )
    # A constant in the loss must not loosen the gap, nor a loss of 0 make it impossible.
    value = problem.total(at.loss, x)
    objective = jnp.minimum(jnp.abs(value), first_order + second_order)
    visible = jnp.maximum(scaling.objective_scale, jnp.abs(value))
    objective += floor * jnp.minimum(first_order, visible) + eps * second_order / tol
    # The rounding under multipliers that cancel each other must not excuse the slack of other rows.
    sure_gap = ratio(
        sure_gap, objective + jnp.minimum(gap_noise, _CANCELLING * eps * first_order) / tol
    )
    objective += gap_noise / tol

    # Far along a valley the slope that leads on is lost in rounding, and nothing can be told.
    resolved = eps * slope * extent <= jnp.sqrt(tol) * visible
    # A floor under a very stiff variable can hide its slope, but not the fall that it promises.
    steps = ratio(gradient, hessian_terms) * lengths
    promised, stiffness, worth = tally(
        sums=[
            jnp.where((jnp.abs(steps) <= jnp.sqrt(tol) * lengths) & ~vanished, steps * gradient, 0),
            hessian_terms * jnp.abs(x),
            loss_terms * jnp.abs(x),
        ]
    )
    rounded = eps * stiffness + eps**2 * second_order + gap_noise
    errors = [
        ratio(promised, jnp.abs(value) + floor * worth + rounded / tol),
        infeasibility,
        stationarity,
        jnp.maximum(ratio(gap, objective), sure_gap),
        # The rest of the gap: what the residual gradient is worth over the length of x.
        ratio(jnp.abs(drift), objective + jnp.abs(quadratic) + drift_noise / tol),
        jnp.where(resolved, 0, jnp.ones_like(gap)),
    ]
    sound = jnp.isfinite(at.loss + drift + distance) & ~jnp.isnan(sum(errors))
    error = jnp.where(sound, functools.reduce(jnp.maximum, errors), jnp.nan)
    # A point that has run far off would count as feasible by its rounding alone.
    far_off = eps * slope * extent > jnp.sqrt(tol) * scaling.objective_scale
    infeasibility = jnp.where(
        far_off & ~(error <= tol), jnp.maximum(infeasibility, violation), infeasibility
    )
    sizes = Sizes(extent, slope, lengths, slopes, noise, row_norms, row_sizes, objective)
    explained = _EXPLAINED * (promised + gap_noise + eps**2 * second_order)
    hides = (explained < jnp.abs(value)) & (jnp.abs(value) < eps * second_order / jnp.sqrt(tol))
    return Residuals(error, infeasibility, value, distance, gradient, y, sizes, hides)


def has_vanished(extent: jax.Array, scaling: Scaling) -> jax.Array:
    """Whether a point of this extent is 0, but for the rounding of the way to it."""
    return extent <= _VANISHED * rounding(extent) * scaling.extent


def tolerated(
    row_sizes: jax.Array, outputs: jax.Array, tol: Scalar, least: Scalar = 0.0
) -> jax.Array:
    """What a violation is divided by: the row's size, but at most 1 unless rounding needs more."""
    noise = rounding(outputs) * (row_sizes + jnp.abs(outputs))
    # A slope that is infinite, or overflows, would excuse any violation.
    return jnp.maximum(jnp.clip(row_sizes, least, 1), jnp.where(noise < jnp.inf, noise / tol, 0))


def _with_terms(
    problem: Problem,
    at: Linearization,
    gradient_scale: jax.Array,
    row_norms: jax.Array,
    vectors: tuple[jax.Array, ...],
) -> tuple[jax.Array, ...]:
    """Fills in the multipliers, violations, slacks and row sizes of the sets and proximal terms.

    y is a subgradient of h at u exactly if u = prox(u + s y), for any step s. The offset between
    the two sides serves as violation and as slack, and y + offset / s is a subgradient at u −
    offset.
    """
    for term in problem.terms:
        vectors = term.put(vectors[0], term.own(vectors[0])), *vectors[1:]
    for term in (factor for whole in problem.terms for factor in whole.factors()):
        u, (y, _, _, row_sizes) = term.of(at.outputs), map(term.own, vectors)
        peaks = row_sizes, term.own(row_norms), term.own(at.outputs), y
        size, norm, largest, normal = tally(peaks=peaks)
        size = jnp.maximum(size, largest)
        # Half of the size, so that a non-convex set does not answer from its far side.
        step = positive_or(size / jnp.maximum(normal, gradient_scale / norm / term.spread) / 2, 1)
        offset = u - term.prox(u + step * y, step)
        noise = rounding(u) * size
        # Rounding must not turn a multiplier of exactly 0 into one that is merely small.
        offset -= jnp.clip(offset, -noise, noise)
        found = y + offset / step, offset, jnp.abs(offset), jnp.full_like(u, size)
        pairs = zip(vectors, found, strict=True)
        vectors = tuple(term.put(v, jnp.where(term.is_read, new, term.of(v))) for v, new in pairs)
    return vectors
