"""Semismooth Newton steps on the augmented Lagrangian, as in SDPNAL (Zhao, Sun and Toh 2010).

They stop by Rockafellar's relative criterion (1976, criterion B), but with a constant: the error in
x may be a fraction of the step that x and the multipliers take together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.watch import Progress
from constrax._linalg.operators import Operator, finite
from constrax._linalg.precision import rounding
from constrax._linalg.tallies import tally
from constrax.solver.methods import newton
from constrax.solver.methods.augmented import line_search
from constrax.solver.methods.augmented.line_search import Move, Trial
from constrax.solver.methods.augmented.subproblem import Subproblem
from constrax.solver.model.outcome import Limits
from constrax.solver.model.problem import Linearization
from constrax.solver.verdict.kkt import Sizes

# The error in x may be this fraction of the step.
_INEXACTNESS = 0.3
# A residual is negligible at this share of what the aim allows.
_NEGLIGIBLE = 0.1
# The relative residual of conjugate gradients stays in this range. Asking for more is wasted while
# the active set changes, and with less the steps are too many.
_FORCING = 0.01, 0.1
# A step is idle if it leaves this much of the gradient and lowers φ by no more than rounding.
_IDLE = 0.9
# So many idle steps end the subproblem. One that changes the active set counts as only a fraction.
_MAX_IDLE, _IDLE_BUT_SWITCHING = 3, 0.05
# No subproblem of a solve that succeeded in testing came near this.
_MAX_NEWTON_STEPS = 300
# The scales are measured again once x has grown by this factor.
_GROWTH = 30
# The longest step, in sizes of x. Only linear rows can be trusted far from where they were read.
_LINEAR_REACH, _CURVED_REACH = 60, 2


class Taken(NamedTuple):
    """Where a step led.

    Attributes:
        shift: The inertia shift that it needed.
        gain: About twice the fall of φ.
        concave: Whether the Lagrangian curves downwards along it.
        accurate: See `newton.Step`.
    """

    iterate: Trial
    shift: jax.Array
    gain: jax.Array
    concave: jax.Array
    accurate: jax.Array


class Descent(NamedTuple):
    """Where the steps have led.

    Attributes:
        gradient_norm: That of φ, in units.
        residual: How far the outputs are from feasibility and complementarity, in units.
        exact: Whether that is down to rounding, or far below the aim.
        moved: The distance from the centre, in units.
        solved: Whether the gradient is small enough.
        idle: How many steps achieved nothing, or ran out of products.
        escaped: Whether negative curvature has led away from the feasible set.
    """

    last: Taken
    active: jax.Array
    gradient_norm: jax.Array
    residual: jax.Array
    exact: jax.Array
    moved: jax.Array
    steps: jax.Array
    solved: jax.Array
    idle: jax.Array
    escaped: jax.Array
    running: jax.Array


def minimize(
    phi: Subproblem,
    at: Linearization,
    sizes: Sizes,
    units: jax.Array,
    limits: Limits,
    earlier: jax.Array,
) -> Descent:
    """From the centre of φ, after so many `earlier` steps. It takes at least one if it may."""
    problem, eps = phi.problem, rounding(units)
    budget = jnp.minimum(limits.steps - earlier, _MAX_NEWTON_STEPS)
    # The excess of a term is a difference of points, and only as exact as those.
    term_noise = eps / 4 * phi.penalties * jnp.where(problem.is_interval, 0, jnp.abs(at.outputs))
    noise = sizes.noise + at.jacobian.column_norms(term_noise) if problem.terms else sizes.noise
    negligible = jnp.maximum(noise, _NEGLIGIBLE * limits.aim * sizes.slopes)
    tolerated = _NEGLIGIBLE**2 * limits.aim * jnp.minimum(sizes.row_sizes, 1)
    # A term passes the rounding of its largest output on to all variables.
    scales = jnp.maximum(sizes.row_sizes, bool(problem.terms) * sizes.row_norms * sizes.extent)
    tolerated = jnp.maximum(tolerated, eps * jnp.where(problem.is_interval, 0.5, 2) * scales)

    def advance(state: Descent) -> Descent:
        here, jacobian = state.last.iterate, at.jacobian
        if not problem.linear:
            jacobian = problem.jacobian(here.inner)
        offset, y = here.x - phi.x, phi.penalties * here.excess
        gradient = here.gradient + phi.ridge * offset + jacobian.rmatvec(y)
        residuals, active = phi.residuals(here.excess), phi.active(here.shifted)
        residual, inexact, switched, dual_move = tally(
            peaks=[
                finite(residuals / sizes.row_norms),
                jnp.abs(residuals) > tolerated,
                active != state.active,
            ],
            sums=[phi.penalties * residuals**2],
        )
        extent, moved, notable, squared_norm, primal_move = tally(
            peaks=[here.x / units, offset / units, ~(jnp.abs(gradient) <= negligible)],
            sums=[(units * gradient) ** 2, phi.ridge * offset**2],
        )
        norm = jnp.sqrt(squared_norm)
        needed = _INEXACTNESS * jnp.sqrt(phi.convexity) * jnp.sqrt(primal_move + dual_move)
        solved = (state.steps > 0) & (~notable | (norm <= needed))
        idle = (norm > _IDLE * state.gradient_norm) & ~(
            state.last.gain > _NEGLIGIBLE**2 * eps * sizes.objective
        )
        idle = jnp.where(idle & ~switched | ~state.last.accurate, 1, idle * _IDLE_BUT_SWITCHING)
        idle = state.idle + idle.astype(norm.dtype)
        escaped = state.last.concave & (residual > 2 * phi.length)
        running = ~solved & ~escaped & (idle < _MAX_IDLE) & (state.steps < budget)
        running &= ~limits.is_late(Progress(earlier + state.steps, here.loss))
        if not problem.projection:
            running &= extent <= _GROWTH * phi.length

        def step(last: Taken) -> Taken:
            accuracy = jnp.clip(needed / norm / 2, *_FORCING)
            radius = jnp.maximum(phi.length, extent) * units
            return _step(phi, last, gradient, jacobian, sizes, radius, units, accuracy)

        return Descent(
            last=jax.lax.cond(running, step, lambda last: last, state.last),
            active=active,
            gradient_norm=norm,
            residual=residual,
            exact=~inexact,
            moved=moved,
            steps=state.steps + running,
            solved=solved,
            idle=idle,
            escaped=escaped,
            running=running,
        )

    no, zero, shifted = jnp.bool_(False), jnp.zeros_like(at.loss), phi.shifted(at.outputs)
    first = Trial(at.x, at.x, at.loss, at.gradient, at.outputs, shifted, phi.excess(shifted))
    start = Descent(
        last=Taken(first, shift=zero, gain=zero, concave=no, accurate=~no),
        active=jnp.zeros(problem.size, bool),
        gradient_norm=zero + jnp.inf,
        residual=zero,
        exact=no,
        moved=zero,
        steps=jnp.int32(0),
        solved=no,
        idle=zero,
        escaped=no,
        running=~no,
    )
    return jax.lax.while_loop(lambda state: state.running, advance, start)


def _step(
    phi: Subproblem,
    last: Taken,
    gradient: jax.Array,
    jacobian: Operator,
    sizes: Sizes,
    radius: jax.Array,
    units: jax.Array,
    accuracy: jax.Array,
) -> Taken:
    """One step from `last`. `radius` is a long move of each variable."""
    problem, here = phi.problem, last.iterate
    hessian = problem.hessian(here.inner, phi.penalties * here.excess)
    at = Linearization(here.x, here.loss, here.gradient, here.outputs, jacobian, hessian)
    weights = jnp.where(phi.active(here.shifted), phi.penalties, 0)
    terms = phi.term_hessian(here.shifted, jacobian)
    system = newton.System(at, phi.ridge, weights, phi.curvature / units**2, terms)
    solve, shift = newton.factorize(problem, system, last.shift, accuracy)
    direction, change, accurate = solve(gradient, None)

    reach, slope, curvature, noise, damping = tally(
        peaks=[direction / radius],
        sums=[
            gradient * direction,
            direction * hessian.matvec(direction),
            finite(sizes.noise / sizes.lengths) * direction**2,
            phi.ridge * direction**2,
        ],
    )
    concave, longest = last.concave, jnp.full_like(slope, jnp.inf)
    if not problem.identity_hessian:
        concave = curvature < -noise
        longest = jnp.where(concave, 1, _LINEAR_REACH if problem.linear else _CURVED_REACH) / reach
        curvature = jnp.where(concave, curvature, jnp.maximum(curvature, 0))
    move = Move(direction, change, slope)
    move = move.scaled(line_search.exact(phi, here, move, curvature + damping, longest))
    if problem.identity_hessian:
        new, fraction = line_search.moved(phi, here, sizes, move), jnp.ones_like(slope)
    else:
        new, fraction = line_search.backtracked(phi, here, sizes, move)
    return Taken(new, shift, -fraction * move.slope, concave, accurate)
