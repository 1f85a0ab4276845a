"""How nearly a primal-dual point meets the Karush-Kuhn-Tucker conditions."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import scales
from constrax.solver.operators import Operator, finite
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.scales import ratio
from constrax.solver.tallies import peak, tally


class Sizes(NamedTuple):
    """The sizes of a problem's quantities at one point.

    Attributes:
        units: See `scales.units`.
        extent: The largest entry of x in those units, with a floor for an answer of 0.
        lengths: The size of each variable: the largest entry of x, as that variable sees it.
        force: The largest entry of the objective's gradient, per unit.
        curvatures: How fast each entry of the Lagrangian's gradient changes, per unit.
        bends: How much it changes over `lengths`.
        norms: How fast each row changes, per unit.
        rows: How much it changes over `lengths`.
        slopes: The size of each entry of the Lagrangian's gradient.
        noise: Its rounding error.
    """

    units: jax.Array
    extent: jax.Array
    lengths: jax.Array
    force: jax.Array
    curvatures: jax.Array
    bends: jax.Array
    norms: jax.Array
    rows: jax.Array
    slopes: jax.Array
    noise: jax.Array


class Grade(NamedTuple):
    """The verdict on a point.

    Attributes:
        error: The largest relative residual. The conditions hold if it is at most `tol`.
        violation: The largest violation of a row, in its own units.
        distance: The largest distance to a violated row, in `units`.
        worth: The size of the objective.
        normals: The subgradients of the terms that best explain the point.
    """

    error: jax.Array
    violation: jax.Array
    distance: jax.Array
    worth: jax.Array
    normals: tuple[jax.Array, ...]


def measure(
    problem: Problem,
    point: Point,
    local: Local,
    jacobian: Operator,
    hessian: Operator,
    tol: jax.Array,
) -> Sizes:
    """Finds the sizes by which the residuals at `point` are judged."""
    x, gradient = point.x, local.gradient
    coarse = scales.rounding(x) / tol
    uniform = problem.projection or not problem.direct
    units = jnp.ones_like(x) if uniform else scales.units(gradient, jacobian, hessian)
    curvatures, norms = hessian.row_norms(units), jacobian.row_norms(units)
    # The gradient of a proximal term is part of the objective's.
    pull = gradient if problem.only_sets else jnp.abs(gradient) + jnp.abs(point.normals[0])
    largest, extent, steepest, force, stiffest = tally(
        peaks=[x, x / units, gradient, units * pull, curvatures / units]
    )
    # Rounding in the gradient moves x by a fraction of the distance to the free minimum.
    if problem.projection:
        floor = coarse * jnp.maximum(steepest, float(jnp.finfo(x.dtype).tiny) ** 0.3)
    else:
        floor = coarse * jnp.clip(finite(steepest / stiffest), 1e-4, 1)
    extent = jnp.maximum(extent, floor)
    if uniform:
        lengths, rows, bends = units * extent, norms * extent, curvatures * extent
    else:
        lengths = jnp.minimum(units * extent, jnp.maximum(largest, floor))
        rows, bends = jacobian.row_norms(lengths), hessian.row_norms(lengths)
    # Multipliers that cancel each other earn only an allowance for rounding.
    terms = jnp.abs(gradient) + jacobian.column_norms(point.multipliers) + bends
    if not problem.projection:
        terms += jnp.sqrt(jnp.abs(local.loss)) * jnp.sqrt(curvatures / units)
    slopes, noise = force / units + bends + coarse * terms, scales.rounding(x) * terms
    if not uniform:
        # At a degenerate minimum, as of x⁴, a slope counts as 0 once the objective cannot show it.
        slopes += coarse * peak(bends * lengths) / lengths
    return Sizes(units, extent, lengths, force, curvatures, bends, norms, rows, slopes, noise)


def row_scales(sizes: jax.Array, outputs: jax.Array, tol: jax.Array) -> jax.Array:
    """What a row's violation is divided by: 1 or its size, unless rounding is `tol` of more."""
    return jnp.maximum(
        jnp.minimum(sizes, 1), scales.rounding(sizes) / tol * (sizes + jnp.abs(outputs))
    )


def grade(
    problem: Problem,
    point: Point,
    local: Local,
    jacobian: Operator,
    hessian: Operator,
    sizes: Sizes,
    tol: jax.Array,
) -> Grade:
    """Measures feasibility, stationarity, complementarity and the duality gap at `point`."""
    x, y, _ = point
    coarse = scales.rounding(x) / tol
    residual = local.gradient + jacobian.combine(y) + sum(point.normals)
    residual, normals, offset, term_gap = _absorb(problem, point, sizes, residual)
    stationarity, steepest, drift, allowance, bent, spread = tally(
        peaks=[ratio(residual, sizes.slopes), sizes.units * sizes.slopes],
        sums=[
            residual * x,
            (sizes.noise + jnp.sqrt(tol) ** 3 * sizes.bends) * jnp.abs(x),
            x * hessian.times(x),
            (local.gradient * sizes.lengths) ** 2,
        ],
    )
    worth = jnp.abs(problem.total(local.loss, x)) + jnp.maximum(coarse, 1e-3) * jnp.sqrt(spread)

    violations = local.violations()
    slack = jnp.abs(jnp.where(y > 0, local.upper, local.lower) - local.output)
    reach = sizes.rows + coarse * jnp.abs(local.output)
    feasibility, complementarity, violation, distance, gap, blur = tally(
        peaks=[
            ratio(violations, row_scales(sizes.rows, local.output, tol)),
            jnp.minimum(ratio(jnp.abs(y) * sizes.norms, steepest), ratio(slack, reach)),
            violations,
            finite(violations / sizes.norms),
        ],
        sums=[
            jnp.abs(y) * jnp.minimum(slack, reach),
            jnp.abs(y) * (sizes.rows + jnp.abs(local.output)),
        ],
    )
    errors = [
        feasibility,
        stationarity,
        complementarity,
        offset,
        ratio(gap + term_gap, worth + coarse * blur + tol * steepest * sizes.extent),
        ratio(jnp.abs(drift), worth + jnp.abs(bent) + allowance / tol),
    ]
    error = functools.reduce(jnp.maximum, errors)
    sound = jnp.isfinite(local.loss + violation + drift) & ~jnp.isnan(sum(errors))
    return Grade(jnp.where(sound, error, jnp.nan), violation, distance, worth, normals)


def _absorb(
    problem: Problem, point: Point, sizes: Sizes, residual: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, ...], jax.Array, jax.Array]:
    """Lets the last term take up what it can of the residual, by a proximal gradient step.

    Returns:
        The residual that is left, the subgradients, how far the steps move x relative to its
        size, and what that move is worth.
    """
    x, normals = point.x, []
    farthest = gap = jnp.zeros((), x.dtype)
    if not point.normals:
        return residual, (), farthest, gap
    length, work = tally(peaks=[sizes.lengths, sizes.slopes * sizes.lengths])
    step = length / scales.positive_or(work / length, 1)
    for j, normal in enumerate(point.normals):
        last = j == len(point.normals) - 1
        wanted = normal - residual if last else normal
        offset = x - problem.prox(j, x + step * wanted, step)
        normals.append(wanted + offset / step)
        blur = scales.rounding(x) * length
        offset -= jnp.clip(offset, -blur, blur)
        moved, value = tally(peaks=[offset], sums=[normals[j] * offset])
        farthest, gap = jnp.maximum(farthest, moved / length), gap + jnp.abs(value)
    return offset / step, tuple(normals), farthest, gap
