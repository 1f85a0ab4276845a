"""How nearly a primal-dual point meets the Karush-Kuhn-Tucker conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax.solver import scales
from constrax.solver.operators import Operator
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.scales import peak, ratio


class Grade(NamedTuple):
    """The verdict on a point, and the sizes behind it.

    Attributes:
        error: The largest relative residual. The conditions hold if it is at most `tol`.
        normals: The subgradients of the terms that best explain the point.
        units: See `scales.units`.
        lengths: The size of each variable.
        slopes: The size of each entry of the Lagrangian's gradient.
        curvatures: How fast each of those entries changes, per unit.
        norms: How fast each row changes, per unit.
        noise: The rounding error of each entry of the Lagrangian's gradient.
        worth: The size of the objective.
    """

    error: jax.Array
    normals: tuple[jax.Array, ...]
    units: jax.Array
    lengths: jax.Array
    slopes: jax.Array
    curvatures: jax.Array
    norms: jax.Array
    noise: jax.Array
    worth: jax.Array


def row_scales(sizes: jax.Array, outputs: jax.Array, tol: jax.Array) -> jax.Array:
    """What a row's violation is divided by: 1 or its size, unless rounding exceeds `tol` of that."""
    return jnp.maximum(
        jnp.minimum(sizes, 1), scales.rounding(sizes) / tol * (sizes + jnp.abs(outputs))
    )


def grade(
    problem: Problem,
    point: Point,
    local: Local,
    jacobian: Operator,
    hessian: Operator,
    tol: jax.Array,
) -> Grade:
    """Measures feasibility, stationarity, complementarity and the duality gap at `point`."""
    x, y, normals = point
    gradient = local.gradient
    coarse = scales.rounding(x) / tol
    units = jnp.ones_like(x) if problem.projection else scales.units(gradient, jacobian, hessian)
    curvatures = hessian.row_norms(units)
    lengths = _lengths(problem, x, gradient, units, curvatures, tol)
    norms = jacobian.row_norms(units)
    if problem.projection or not problem.direct:
        sizes, bends = norms * lengths[0], curvatures * lengths[0]
    else:
        sizes, bends = jacobian.row_norms(lengths), hessian.row_norms(lengths)

    # Multipliers that cancel each other earn only an allowance for rounding.
    terms = jnp.abs(gradient) + jacobian.column_norms(y) + bends
    terms += jnp.sqrt(jnp.abs(local.loss)) * jnp.sqrt(curvatures / units)
    force = peak(units * gradient)
    if not problem.only_sets:
        force = jnp.maximum(force, peak(units * normals[0]))
    slopes = force / units + bends + coarse * terms

    residual = gradient + jacobian.combine(y) + sum(normals)
    size = jnp.abs(problem.total(local.loss, x))
    spread = jnp.linalg.norm(gradient * lengths)
    worth = size + jnp.maximum(coarse, 1e-3) * spread + tol * jnp.sum(bends * lengths)
    errors, gap, refined = [], jnp.zeros_like(size), []
    step = peak(lengths) / scales.positive_or(peak(slopes * lengths) / peak(lengths), 1)
    for j, normal in enumerate(normals):
        # The last term takes up what it can of the residual; each reports how far it moves x.
        last = j == len(normals) - 1
        wanted = normal - residual if last else normal
        offset = x - problem.prox(j, x + step * wanted, step)
        refined.append(wanted + offset / step)
        errors.append(peak(offset) / peak(lengths))
        gap += jnp.abs(jnp.sum(refined[j] * offset))
        if last:
            residual = (
                jnp.sign(offset)
                * jnp.maximum(jnp.abs(offset) - scales.rounding(x) * peak(lengths), 0)
                / step
            )

    slack = jnp.abs(jnp.where(y > 0, local.upper, local.lower) - local.output)
    pull = ratio(jnp.abs(y) * norms, peak(units * slopes))
    reach = sizes + coarse * jnp.abs(local.output)
    gap += jnp.sum(jnp.abs(y) * jnp.minimum(slack, reach))
    errors += [
        peak(ratio(local.violations(), row_scales(sizes, local.output, tol))),
        peak(ratio(residual, slopes)),
        peak(jnp.minimum(pull, ratio(slack, reach))),
        ratio(gap, worth + coarse * jnp.sum(jnp.abs(y) * (sizes + jnp.abs(local.output)))),
        ratio(
            jnp.abs(jnp.sum(residual * x)),
            worth + jnp.sum((bends + coarse * terms) * jnp.abs(x)),
        ),
    ]
    error = jnp.where(local.finite(), peak(trees.flat(errors)), jnp.nan)
    noise = scales.rounding(x) * terms
    return Grade(error, tuple(refined), units, lengths, slopes, curvatures, norms, noise, worth)


def _lengths(
    problem: Problem,
    x: jax.Array,
    gradient: jax.Array,
    units: jax.Array,
    curvatures: jax.Array,
    tol: jax.Array,
) -> jax.Array:
    """The largest entry of x, as each variable sees it, with a floor for an answer of 0."""
    # Rounding in the gradient moves x by this fraction of the distance to the free minimum.
    distance = scales.positive_or(peak(gradient) / peak(curvatures / units), 0)
    if problem.projection:
        floor = jnp.maximum(distance, float(jnp.finfo(x.dtype).tiny) ** 0.3)
    else:
        floor = jnp.clip(distance, 1e-4, 1)
    floor *= scales.rounding(x) / tol
    return jnp.minimum(units * jnp.maximum(peak(x / units), floor), jnp.maximum(peak(x), floor))
