"""Evidence that a problem has no feasible point, or no least loss."""

import jax
import jax.numpy as jnp

from constrax.sets import Set
from constrax.solver import scales
from constrax.solver.kkt import Sizes
from constrax.solver.operators import Operator
from constrax.solver.problem import Local
from constrax.solver.steps import Iterate
from constrax.solver.subproblem import Subproblem
from constrax.solver.tallies import tally


def far(like: jax.Array) -> float:
    """The multiple of a problem's own lengths that counts as infinite."""
    return 3 * float(jnp.finfo(like.dtype).eps) ** -0.5


def infeasible(phi: Subproblem, end: Iterate, jacobian: Operator, sizes: Sizes) -> jax.Array:
    """Whether a weighted sum of the violated constraints rules out every x that is not far away.

    With weights v, convex constraints give Σ vᵢ violationᵢ <= ‖Jᵀv‖ ‖x − x'‖ for any feasible x'.
    """
    problem, rounding = phi.problem, scales.rounding(end.x)
    violations = end.shifted.moved(-phi.centre.multipliers / phi.penalties).excess()
    # Rows that sit on their bounds balance the others with steps of either sign.
    steps, blur = phi.unshifted(end.shifted), 10 * rounding * sizes.norms * phi.span
    violations = jnp.where(jnp.abs(steps) <= blur, steps, violations)
    weights = phi.penalties * violations
    # Jᵀv is a difference of gradients, whose rounding error grows with the multipliers.
    carried = jnp.clip(jnp.abs(phi.centre.multipliers), jnp.abs(weights), 10 * jnp.abs(weights))
    real, amount, parts = tally(
        peaks=[jnp.abs(violations) > 10 * blur],
        sums=[weights * violations, (carried * sizes.norms) ** 2],
    )
    pull, offsets = jacobian.combine(weights), jnp.zeros_like(end.x)
    for j, term in enumerate(problem.terms):
        if isinstance(term, Set):
            offset = end.x - problem.prox(j, end.x, 0.0)
            pull, offsets = pull + phi.stiffness * offset, offsets + offset**2
    if problem.terms:
        # The offsets from the sets are differences of points, and only as exact as those.
        pull = jnp.maximum(jnp.abs(pull) - rounding * phi.stiffness * sizes.lengths, 0)
    extent, outside, size, more = tally(
        peaks=[end.x / sizes.units, offsets > (1000 * rounding * sizes.lengths) ** 2],
        sums=[(sizes.units * pull) ** 2, phi.stiffness * offsets],
    )
    size = jnp.sqrt(size) - 4 * rounding * jnp.sqrt(parts)
    return (real | outside) & (amount + more > far(end.x) * jnp.maximum(phi.span, extent) * size)


def unbounded(
    phi: Subproblem, start: Local, end: Iterate, jacobian: Operator, sizes: Sizes, home: jax.Array
) -> jax.Array:
    """Whether the last step, far from `home`, ran downhill along a ray that nothing blocks."""
    problem, x = phi.problem, end.x
    step, small = x - phi.centre.x, 10 / far(x)
    largest, extent, length, steep, level = tally(
        peaks=[x, x / sizes.units, step / sizes.units],
        sums=[start.gradient * step, end.local.gradient * step],
    )
    change, slack = jacobian.times(step), small * sizes.norms * length
    rising, sinking = change > slack, change < -slack
    walls = rising & (start.upper < jnp.inf) | sinking & (start.lower > -jnp.inf)
    hit, outside = tally(peaks=[walls, jnp.abs(phi.unshifted(end.shifted)) > slack])
    blocked = hit | outside
    for j, term in enumerate(problem.terms):
        if isinstance(term, Set):
            beyond = x + far(x) ** 2 * step
            offset, size = tally(peaks=[beyond - problem.prox(j, beyond, 0.0), beyond])
            blocked |= ~(offset <= small * size)
    before, after = problem.total(start.loss, phi.centre.x), problem.total(end.local.loss, x)
    falling = (after < before - 0.01 * jnp.abs(before)) & (level - steep <= 0.5 * (before - after))
    distant = (largest > far(x) * home) & (length > 0.1 * extent)
    return ~blocked & falling & (distant | (after < -(far(x) ** 4)))
