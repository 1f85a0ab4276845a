"""Mehrotra's predictor-corrector step (1992), for linear and quadratic programs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._linalg.tallies import tally
from constrax.solver.methods.interior.context import Context, Path, Scales
from constrax.solver.methods.interior.directions import Iterate, Sides, step_lengths

# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# One that is cut to less than this is no progress.
_SHORT_STEP = 1e-3


def advance(
    context: Context,
    sides: Sides,
    point: Iterate,
    path: Path,
    scales: Scales,
    direction: Callable[[jax.Array], Iterate],
) -> tuple[Iterate, Path]:
    """Aims at μ = 0, and from how far that gets chooses μ and corrects for the curvature."""
    affine = direction(jnp.zeros_like(point.z))
    reached = point.moved(affine, *step_lengths(sides, point, affine, 1.0))
    sums = [sides.products(point), sides.products(reached), sides.inequality.astype(point.z.dtype)]
    gap, predicted, count = tally(sums=sums)
    wanted = gap * jnp.minimum(predicted / gap, 1) ** 3
    mu = jnp.maximum(wanted, jnp.minimum(context.least_gap, gap)) / count
    step = direction(mu - affine.slacks * affine.z)
    primal, dual = step_lengths(sides, point, step, _TO_BOUNDARY)
    progress = (jnp.maximum(primal, dual) > _SHORT_STEP) & (gap > 2 * context.least_gap)
    return point.moved(step, primal, dual), path._replace(progress=progress)
