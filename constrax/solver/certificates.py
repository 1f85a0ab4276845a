"""Evidence that a problem has no feasible point, or no least loss."""

import jax
import jax.numpy as jnp

from constrax.sets import Set
from constrax.solver import scales
from constrax.solver.kkt import Grade
from constrax.solver.newton import Descent
from constrax.solver.operators import Operator
from constrax.solver.problem import Local
from constrax.solver.scales import peak
from constrax.solver.subproblem import Subproblem


def far(like: jax.Array) -> float:
    """The multiple of a problem's own lengths that counts as infinite."""
    return 3 * float(jnp.finfo(like.dtype).eps) ** -0.5


def infeasible(
    phi: Subproblem, end: Descent, jacobian: Operator, grade: Grade, span: jax.Array
) -> jax.Array:
    """Whether a weighted sum of the violated constraints rules out every x that is not far away.

    With weights v, convex constraints give Σ vᵢ violationᵢ <= ‖Jᵀv‖ ‖x − x'‖ for any feasible x'.
    """
    problem, centre = phi.problem, phi.centre
    unshifted = end.shifted.moved(-centre.multipliers / phi.penalties).excess()
    weights = phi.penalties * unshifted
    amount, pull = jnp.sum(weights * unshifted), jacobian.combine(weights)
    distance = peak(scales.ratio(unshifted, grade.norms))
    for j, term in enumerate(problem.terms):
        if isinstance(term, Set):
            offset = end.x - problem.prox(j, end.x, 0.0)
            amount += phi.stiffness * jnp.sum(offset**2)
            pull += phi.stiffness * offset
            distance = jnp.maximum(distance, peak(offset / grade.units))
    radius = far(span) * jnp.maximum(span, peak(end.x / grade.units))
    if problem.terms:
        # The offsets from the sets are differences of points, and only as exact as those.
        blur = scales.rounding(span) * phi.stiffness * peak(end.x)
        pull = jnp.maximum(jnp.abs(pull) - blur, 0)
    real = distance > 100 * scales.rounding(span) * span
    return real & (amount > radius * jnp.linalg.norm(grade.units * pull))


def unbounded(
    phi: Subproblem, start: Local, end: Descent, jacobian: Operator, grade: Grade, home: jax.Array
) -> jax.Array:
    """Whether the last step, far from `home`, ran downhill along a ray that nothing blocks."""
    problem, x = phi.problem, end.x
    step = x - phi.centre.x
    length, small = peak(step / grade.units), 10 / far(x)
    change, slack = jacobian.times(step), small * grade.norms * length
    blocked = (change > slack) & (start.upper < jnp.inf) | (change < -slack) & (
        start.lower > -jnp.inf
    )
    free = ~jnp.any(blocked | (jnp.abs(end.local.violations()) > slack))
    for j, term in enumerate(problem.terms):
        if isinstance(term, Set):
            beyond = x + far(x) ** 2 * step
            free &= peak(beyond - problem.prox(j, beyond, 0.0)) <= small * peak(beyond)
    before, after = problem.total(start.loss, phi.centre.x), problem.total(end.local.loss, x)
    falling = after < before - 0.01 * jnp.abs(before)
    return free & falling & (peak(x) > far(x) * home) & (length > 0.1 * peak(x / grade.units))
