"""The step for non-linear problems, from Wächter and Biegler's IPOPT (2006, section 2).

It is Newton's step on the barrier problem min f − μ Σ log slack, with a line search. μ is lowered
once in each step at which that problem is roughly solved. The paper's safeguards on z and its
damping of one-sided bounds are left out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._linalg.precision import rounding
from constrax._linalg.tallies import tally
from constrax.solver.methods.interior import line_search
from constrax.solver.methods.interior.context import Context, Path, Scales
from constrax.solver.methods.interior.directions import Iterate, Sides, step_lengths
from constrax.solver.methods.interior.line_search import Merit

# The paper's constants. μ is measured in the objective's change over a typical move.
_FIRST_MU = 0.1  # μ₀
_SOLVED = 10  # κ_ε: μ falls once the residuals are at most this multiple of it,
_MU_FACTOR, _MU_POWER = 0.2, 1.5  # κ_μ and θ_μ: by this factor, or to this power if that is less
_TO_BOUNDARY = 0.99  # τ_min


def advance(
    context: Context,
    sides: Sides,
    point: Iterate,
    path: Path,
    scales: Scales,
    direction: Callable[[jax.Array], Iterate],
) -> tuple[Iterate, Path]:
    """Lowers μ if it is time, and steps as far as the filter allows."""
    problem, at, found, scaling, tol, polishing = context
    first, work, eps = path.steps == 0, scales.gradient_scale * scales.length, rounding(at.x)

    def logs(slacks: jax.Array) -> jax.Array:
        return jnp.log(jnp.where(sides.inequality, slacks, 1))

    mu = jnp.where(first, _FIRST_MU * work, path.mu)
    residuals = jnp.abs(sides.residuals(at.outputs, point.slacks)) / scales.slacks
    primal, centring, violation, barrier, count = tally(
        peaks=[residuals, sides.products(point) - mu * sides.inequality],
        sums=[residuals, logs(point.slacks), sides.inequality.astype(mu.dtype)],
    )
    (dual,) = tally(peaks=[found.gradient * scaling.units])
    error = jnp.maximum(jnp.maximum(primal * work, dual * scales.length), centring)
    least = jnp.maximum(context.least_gap / jnp.maximum(count, 1), eps**2 * work)
    lowered = (error <= _SOLVED * mu) & (mu > 2 * least) & ~first
    factor = jnp.minimum(_MU_FACTOR, (mu / work) ** (_MU_POWER - 1))
    mu = jnp.where(lowered, jnp.maximum(factor * mu, least), mu)

    step = direction(mu)
    fraction = jnp.clip(1 - mu / work, _TO_BOUNDARY, 1 - eps**0.5)
    longest, dual_length = step_lengths(sides, point, step, fraction)

    def merit(length: jax.Array) -> Merit:
        x = problem.onto_box(point.x + length * step.x)
        loss, outputs = problem.objective(x), problem.outputs(x)
        slacks = jnp.maximum(point.slacks + length * step.slacks, sides.room(outputs))
        residuals = jnp.abs(sides.residuals(outputs, slacks)) / scales.slacks
        violation, barrier = tally(sums=[residuals, logs(slacks)])
        return Merit(violation, loss - mu * barrier)

    reach, slope, noise = tally(
        peaks=[step.x / found.sizes.lengths],
        sums=[at.gradient * step.x, found.sizes.noise * found.sizes.lengths],
    )
    (barrier_slope,) = tally(sums=[jnp.where(sides.inequality, step.slacks / point.slacks, 0)])
    here = Merit(violation, at.loss - mu * barrier)
    # While polishing, any finite point is accepted.
    unlimited = jnp.where(polishing, float(jnp.finfo(mu.dtype).max) / 4, jnp.zeros_like(mu))
    allowed = Merit(
        eps * problem.intervals + unlimited, noise + eps * abs(here.objective) + unlimited
    )
    history = path.filter.restarted(violation, first, lowered)
    slope -= mu * barrier_slope
    length, history = line_search.search(merit, longest, slope, work, allowed, history, here)
    new = point.moved(step, length, jnp.where(sides.inequality, dual_length, length))
    progress = lowered | (length * reach > jnp.sqrt(tol))
    return new, path._replace(mu=mu, filter=history, blocked=length == 0, progress=progress)
