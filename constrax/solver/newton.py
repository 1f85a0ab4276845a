"""Minimising the augmented Lagrangian, as accurately as the next multipliers deserve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import scales, steps
from constrax.solver.kkt import Grade, Sizes
from constrax.solver.operators import Operator, finite
from constrax.solver.problem import Local
from constrax.solver.steps import Curvature, Iterate, Step
from constrax.solver.subproblem import Subproblem
from constrax.solver.tallies import tally

_INEXACTNESS = 0.3
_GROWTH = 30
_FUTILE = 3


class Descent(NamedTuple):
    """Where the steps have led.

    Attributes:
        size: The norm of φ's gradient, in units.
        residual: How far the rows and terms are from feasibility and complementarity, in units.
        exact: Whether that is down to rounding, or far below the aim.
        moved: The distance from the centre, relative to the size of x.
        solved: Whether the gradient is small enough.
        futile: How many steps achieved nothing, or ran out of products.
        escaped: Whether negative curvature has led away from the feasible set.
    """

    last: Step
    active: jax.Array
    size: jax.Array
    residual: jax.Array
    exact: jax.Array
    moved: jax.Array
    steps: jax.Array
    solved: jax.Array
    futile: jax.Array
    escaped: jax.Array
    going: jax.Array


def descend(
    phi: Subproblem,
    local: Local,
    jacobian: Operator,
    curvature: Curvature,
    sizes: Sizes,
    grade: Grade,
    aim: jax.Array,
    budget: jax.Array,
) -> Descent:
    """Takes at most `budget` steps from the centre of φ, and at least one if it may."""
    problem, centre, units = phi.problem, phi.centre, sizes.units
    rounding = scales.rounding(units)
    noise = sizes.noise + rounding / 4 * len(problem.terms) * phi.stiffness * sizes.lengths
    fine = aim / 100
    negligible = jnp.maximum(noise, 0.1 * aim * sizes.slopes)

    def advance(state: Descent) -> Descent:
        x, local, shifted, normals = state.last.iterate
        here = jacobian if problem.linear else problem.jacobian(x)
        gradient = local.gradient + phi.ridge * (x - centre.x) + sum(normals)
        gradient += here.combine(phi.penalties * shifted.excess())

        rows, active = phi.unshifted(shifted), shifted.active()
        residual, inexact, switched, energy = tally(
            peaks=[
                finite(rows / sizes.norms),
                jnp.abs(rows)
                > jnp.maximum(rounding / 2 * sizes.rows, fine * jnp.minimum(sizes.rows, 1)),
                active != state.active,
            ],
            sums=[phi.penalties * rows**2],
        )
        pairs = zip(normals, centre.normals, strict=True)
        terms = sum((jnp.abs(new - old) / phi.stiffness for new, old in pairs), jnp.zeros_like(x))
        extent, moved, apart, split, notable, size, more = tally(
            peaks=[
                x / units,
                (x - centre.x) / sizes.lengths,
                terms / units,
                terms > jnp.maximum(2 * rounding, fine) * sizes.lengths,
                ~(jnp.abs(gradient) <= negligible),
            ],
            sums=[
                (units * gradient) ** 2,
                phi.ridge * (x - centre.x) ** 2 + phi.stiffness * terms**2,
            ],
        )
        size, residual = jnp.sqrt(size), jnp.maximum(residual, apart)
        # Rockafellar's criterion: the error in x is a fraction of the step of x and y together.
        needed = _INEXACTNESS * jnp.sqrt(phi.convexity) * jnp.sqrt(energy + more)
        solved = (state.steps > 0) & (~notable | (size <= needed))
        idle = (size > 0.9 * state.size) & ~(state.last.gain > rounding * grade.worth / 100)
        futile = state.futile + jnp.where(
            idle & ~switched | state.last.strained, 1, idle.astype(size.dtype) / 20
        )
        escaped = state.last.concave & (residual > jnp.maximum(2 * grade.distance, phi.span))
        going = ~solved & ~escaped & (futile < _FUTILE) & (state.steps < budget)
        if not problem.projection:
            going &= extent <= _GROWTH * phi.span

        def step(last: Step) -> Step:
            accuracy = jnp.clip(needed / size / 2, 0.01, 0.1)
            radius = jnp.maximum(phi.span, extent)
            return steps.take(phi, last, gradient, here, sizes, radius, accuracy)

        last = jax.lax.cond(going, step, lambda last: last, state.last)
        count, exact = state.steps + going, ~(inexact | split)
        return Descent(
            last, active, size, residual, exact, moved, count, solved, futile, escaped, going
        )

    no, none, zero = jnp.bool_(False), jnp.int32(0), jnp.zeros_like(local.loss)
    first = Iterate(centre.x, local, phi.shifted(local), phi.normals(centre.x))
    last, active = Step(first, curvature, zero, zero, no, no), jnp.zeros(local.output.shape, bool)
    start = Descent(last, active, zero + jnp.inf, zero, no, zero, none, no, zero, no, ~no)
    return jax.lax.while_loop(lambda state: state.going, advance, start)
