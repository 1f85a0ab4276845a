"""How a stationary point moves with the problem, by the implicit function theorem.

With z the outputs, y their multipliers, and P the projections and proximal maps of step σ, the
conditions are ∇f + Jᵀy = 0 and z = P(z + σ y), for any σ > 0. See Blondel et al., "Efficient and
modular implicit differentiation" (2022). Writing dy = E v − dP / σ, with dP the change in P at a
fixed argument, makes their derivative the symmetric `Saddle`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import selection
from constrax._core.reductions import norm
from constrax._linalg import saddle
from constrax._linalg.operators import finite, probe
from constrax._linalg.precision import positive_or
from constrax.sets import Set
from constrax.solver.methods import closed_form
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import slots_for

# Rows with a multiplier are picked into a working set of no fewer slots than these.
_FEWEST_SLOTS = 512
# Up to this many entries, a Jacobian is cheap: all its rows are kept, and measured exactly.
_FEW_ENTRIES = 2**20
# Products with this many random vectors give the length of a row to about a fifth.
_PROBES = 16
# From far along a normal, the nearest point of a set that is not convex is another one.
_NON_CONVEX_STEP = 0.01


class _Magnitudes(NamedTuple):
    """The sizes that make the system free of units.

    Attributes:
        length: Of x.
        step: σ for an output of unit gradient, with which σ y is about as long as x.
        curvature: What the Hessian is divided by.
    """

    length: jax.Array
    step: jax.Array
    curvature: jax.Array


def tangent(
    problem_of: Callable[[Any], Problem],
    primals: Any,
    tangents: Any,
    point: tuple[jax.Array, jax.Array],
    tol: jax.Array,
    slots: int | None,
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """The tangents of a stationary point and its multipliers, and whether they can be trusted.

    Args:
        problem_of: Gives the problem for some values.
        primals: The values at which x is stationary.
        tangents: How they move.
        point: The solution x, and the multipliers of all outputs.
        tol: The tolerance to which they were found.
        slots: The fewest rows with a multiplier for which there must be room.
    """
    whole, (x, multipliers) = problem_of(primals), point
    if whole.has_closed_form:
        moved = jax.jvp(
            lambda values: closed_form.point(problem_of(values)), (primals,), (tangents,)
        )
        return moved[1], jnp.bool_(True)

    indices = _chosen_rows(whole, multipliers, slots)
    problem = whole if indices is None else whole.restricted(indices)
    y = multipliers if indices is None else whole.on_rows(multipliers, indices)
    hessian, count = None, problem.intervals
    if not problem.identity_hessian:
        hessian = jax.linearize(lambda x: _gradient(problem, x, y), x)[1]
    outputs, jacobian = jax.linearize(problem.outputs, x)
    sizes = jax.lax.stop_gradient(_sizes(problem, x, hessian, tol))
    weights, steps = jax.lax.stop_gradient(_weights(problem, x, y, outputs, jacobian, sizes))
    shifted = outputs[count:] + steps * y[count:]

    def proximal(problem: Problem, u: jax.Array) -> jax.Array:
        padded = jnp.pad(u, (count, 0))
        each = (term.prox(term.of(padded), steps[term.start - count]) for term in problem.terms)
        return jnp.concatenate([u[:0], *each])

    def residuals(values: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        moved = problem_of(values) if indices is None else problem_of(values).restricted(indices)
        nearest = proximal(moved, shifted)
        # As the multipliers of the images, this puts −dP / σ into the tangent of the gradient.
        normals = (shifted - nearest) / steps
        bounds = jnp.where(y < 0, moved.lower, moved.upper)[:count]
        targets = jnp.concatenate([jnp.where(jnp.isfinite(bounds), bounds, 0), nearest])
        gradient = _gradient(moved, x, jnp.concatenate([y[:count], normals]))
        return gradient, targets - moved.outputs(x), normals

    (gradient, gaps, _), (dgradient, dgaps, dnormals) = jax.jvp(residuals, (primals,), (tangents,))
    system = saddle.Saddle(
        hessian=hessian and jax.tree_util.Partial(_divided, hessian, sizes.curvature),
        jacobian=jacobian,
        weights=weights,
        slope=jax.linearize(lambda u: proximal(problem, u), shifted)[1],
        softness=steps * weights[count:] ** 2 * sizes.curvature,
    )
    given = -dgradient / sizes.curvature, system.held(weights * dgaps)
    # Multipliers that far outweigh the gradient show that the active rows are nearly dependent.
    condition = jax.lax.stop_gradient(norm(finite(y / weights)) * sizes.step / sizes.length)
    dx, v = saddle.solve(system, given, tol, condition)
    dy = sizes.curvature * weights * system.held(v) + jnp.pad(dnormals, (count, 0))

    allowed = jnp.sqrt(tol) * sizes.length
    trusted = norm((weights * gaps)[count:]) <= allowed
    if indices is None:
        return (dx, dy), trusted
    # Rows that found no slot must be inequalities, and must have no part in the gradient.
    balanced, rows = norm(gradient) * sizes.step <= allowed, slice(problem.rows)
    trusted &= jnp.any((problem.lower != problem.upper)[rows] & ((y[rows] == 0) | balanced))
    return (dx, whole.on_all_rows(dy, indices)), trusted


def _gradient(problem: Problem, x: jax.Array, y: jax.Array) -> jax.Array:
    """That of the Lagrangian."""
    return jax.grad(problem.objective)(x) + jax.vjp(problem.outputs, x)[1](y)[0]


def _chosen_rows(problem: Problem, y: jax.Array, slots: int | None) -> jax.Array | None:
    """The equalities and then the rows with the largest multipliers; None stands for all."""
    height, width = problem.rows, problem.target.size
    slots = max(slots or 0, slots_for(width, _FEWEST_SLOTS))
    if height <= 2 * slots or height * width <= _FEW_ENTRIES:
        return None
    scores = jnp.where(problem.lower == problem.upper, jnp.inf, jnp.abs(y))[:height]
    return selection.top(jax.lax.stop_gradient(scores), slots)


def _sizes(problem: Problem, x: jax.Array, hessian: Any, tol: jax.Array) -> _Magnitudes:
    slope, curvature = norm(jax.grad(problem.objective)(x)), jnp.ones((), x.dtype)
    if hessian is not None:
        once = hessian(probe(x, 0))
        curvature = norm(hessian(once / positive_or(norm(once), 1)))
    # An x that should be 0 is noise, and no measure of anything.
    reach = jnp.where(curvature > slope, slope / curvature, 1)
    length = positive_or(jnp.maximum(norm(x), jnp.sqrt(tol) * reach), 1)
    # The largest curvature may belong to an entry that is nearly 0, as under an entropy. That for
    # a move in proportion to x is not misled.
    change = norm(x if hessian is None else hessian(x * probe(x, 1)))
    stiffness = positive_or(jnp.maximum(slope, change) / length, positive_or(curvature, 1))
    if hessian is not None:
        # Dividing by a linear program's curvature, or a nearly linear one's, magnifies rounding.
        eps = jnp.finfo(x.dtype).eps
        within = jnp.clip(curvature, jnp.sqrt(eps) * stiffness, stiffness)
        curvature = jnp.where(curvature > eps * stiffness, within, stiffness)
    return _Magnitudes(length, 1 / stiffness, curvature)


def _weights(
    problem: Problem,
    x: jax.Array,
    y: jax.Array,
    outputs: jax.Array,
    jacobian: Any,
    sizes: _Magnitudes,
) -> tuple[jax.Array, jax.Array]:
    """The diagonal of W, and the step for each output of a term."""
    probes = jax.vmap(lambda label: jacobian(probe(x, label)))(jnp.arange(_PROBES))
    norms = jnp.where(problem.is_bound, 1, jnp.sqrt(jnp.mean(probes**2, axis=0)))
    if problem.smooth_rows * x.size <= _FEW_ENTRIES:
        exact = [family.gradient_norms(problem.tree(x)) for family in problem.families]
        norms = jnp.concatenate([*exact, norms[problem.smooth_rows :]]).astype(x.dtype)
    slack = jnp.where(y < 0, outputs - problem.lower, problem.upper - outputs)
    # An inexact solution leaves small multipliers on rows with slack, and the reverse.
    pressed = (y != 0) & (sizes.step * jnp.abs(y) * norms >= slack / norms)
    weights = jnp.where(((problem.lower == problem.upper) | pressed) & (norms > 0), 1 / norms, 0)

    steps = jnp.ones_like(y)
    for term in problem.terms:
        square = 1.0 if term.image is None else positive_or(jnp.mean(term.of(norms) ** 2), 1)
        step, parts = jnp.full(term.size, sizes.step * square, x.dtype), term.factors()
        # Other leaves may be far larger than a factor's own, which would be lost in rounding.
        for part in parts if term.image is None else ():
            longest = positive_or(norm(part.own(outputs)) / norm(part.own(y)), jnp.inf)
            step = jnp.where(part.is_read | (len(parts) == 1), jnp.minimum(step, longest), step)
        step *= 1 if not isinstance(term.h, Set) or term.h.convex else _NON_CONVEX_STEP
        weights = term.put(weights, jnp.full(term.size, square**-0.5, x.dtype))
        steps = term.put(steps, step)
    return weights, steps[problem.intervals :]


def _divided(product: Any, divisor: jax.Array, v: jax.Array) -> jax.Array:
    return product(v) / divisor
