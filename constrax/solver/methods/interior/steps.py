"""One step of the interior-point method: its scales, its linear system, and its length."""

import jax
import jax.numpy as jnp

from constrax._linalg.operators import finite
from constrax._linalg.precision import positive_or, rounding
from constrax._linalg.tallies import tally
from constrax.solver.methods import newton
from constrax.solver.methods.interior import barrier, directions, predictor_corrector
from constrax.solver.methods.interior.context import Context, Path, Scales
from constrax.solver.methods.interior.directions import Iterate, Sides, both
from constrax.solver.methods.interior.regularization import hinders

# A non-linear problem starts with slacks of at least this share of their scale. A quadratic one
# starts at the whole scale, since its steps are best from far inside.
_FIRST_SLACK = 0.1
# Where a non-linear problem has no curvature, a ridge limits a step to so many times the size of x.
_REACH = 10
# Violations below this share of `tol` may be rounding, and say nothing of the regularisation.
_NEGLIGIBLE = 0.01
# A share of the objective that no answer may leave unexplored, however ill-conditioned it is.
_MUCH = 0.01


def take(context: Context, sides: Sides, point: Iterate, path: Path) -> tuple[Iterate, Path]:
    """The next point."""
    problem, at, found, scaling, tol, polishing = context
    room = sides.room(at.outputs)
    scales = _scales(context, sides, room, path.steps == 0)
    point = _with_slacks(context, sides, point, room, scales, (path.steps == 0) & ~polishing)
    sides, point = _polished(sides, point, room, scales, polishing)

    metric = scales.gradient_scale / (scales.length * scaling.units**2)
    primal, dual = path.regularization
    ridge = primal
    if not problem.quadratic:
        (slope,) = tally(peaks=[found.gradient * scaling.units])
        ridge = jnp.maximum(ridge, jnp.minimum(slope / scales.gradient_scale, 1) / _REACH)
    dual_ridge = jnp.where(sides.strict, 0, dual * scales.slacks / scales.z)
    direction, shift = directions.factorize(
        problem, at, sides, point, (ridge * metric, dual_ridge), metric, path.shift
    )
    rule = predictor_corrector if problem.quadratic else barrier
    new, path = rule.advance(context, sides, point, path, scales, direction)

    dx, dz = new.x - point.x, new.z - point.z
    residuals = sides.residuals(at.outputs, point.slacks)
    (gap,) = tally(sums=[sides.products(point)])
    gap = jnp.where(gap < tol * found.sizes.objective, 0, gap)
    lower_primal = hinders(dx, primal * metric * dx, found.gradient, 1 / scaling.units, gap)
    lower_dual = hinders(dz, dual_ridge * dz, residuals, scales.slacks, gap)
    lower_dual &= found.infeasibility > _NEGLIGIBLE * tol
    path = path._replace(
        steps=path.steps + 1,
        regularization=path.regularization.adapted(
            problem.storage, shift > 0, lower_primal, lower_dual
        ),
        hindered=lower_primal,
        unresolved=_is_unresolved(context, (ridge + shift) * metric, dx),
        shift=positive_or(shift, path.shift),
        concave=newton.is_concave(problem, shift),
    )
    slacks = jnp.where(sides.equality, 0, new.slacks)
    return Iterate(_into_box(context, sides, new.x), slacks, new.z), path


def _is_unresolved(context: Context, ridge: jax.Array, dx: jax.Array) -> jax.Array:
    """Whether the slope that the ridge held back could lower the loss by much, over the size of x.

    Along a valley too narrow for the dtype, that slope is all that shows the way on.
    """
    x, sizes, eps = context.at.x, context.found.sizes, rounding(dx)
    held = (ridge + finite(sizes.noise / sizes.lengths)) * dx
    worth, slopes, noise = tally(
        sums=[held * x, jnp.abs(context.at.gradient) * sizes.lengths, sizes.noise * sizes.lengths]
    )
    size = jnp.abs(context.found.objective) + eps**0.5 * slopes + jnp.sqrt(context.tol) * noise
    return jnp.abs(worth) > _MUCH * size


def _scales(context: Context, sides: Sides, room: jax.Array, first: jax.Array) -> Scales:
    sizes = context.found.sizes
    length = jnp.maximum(jnp.maximum(sizes.extent, context.found.distance), 1)
    norms = both(sizes.row_norms)
    if not context.problem.linear:
        # A gradient may vanish by chance. The violation is a size too.
        norms = jnp.maximum(norms, jnp.where(sides.equality, jnp.abs(room), -room) / length)
    gradient_scale = positive_or(sizes.gradient_scale * ~first, context.scaling.gradient_scale)
    return Scales(length, gradient_scale, positive_or(norms, 1))


def _with_slacks(
    context: Context,
    sides: Sides,
    point: Iterate,
    room: jax.Array,
    scales: Scales,
    first: jax.Array,
) -> Iterate:
    """The point with first guesses of its slacks and multipliers, or with its slacks reset."""
    quadratic = context.problem.quadratic
    least = scales.slacks * (1 if quadratic else _FIRST_SLACK)
    slacks = jnp.where(first, jnp.maximum(room, least), point.slacks)
    if not quadratic:
        # Where rounding has put x on its bound, the slack must still be positive.
        floats = jnp.finfo(room.dtype)
        tiny = float(floats.eps) / 4 * jnp.abs(sides.bounds) + float(floats.tiny) ** 0.5
        # A slack below its row's room only overstates both the violation and the barrier.
        slacks = jnp.maximum(jnp.where(sides.strict, tiny, slacks), room)
    z = scales.z * jnp.minimum(scales.slacks / slacks, 1)
    return Iterate(point.x, slacks, jnp.where(first & sides.inequality, z, point.z))


def _polished(
    sides: Sides, point: Iterate, room: jax.Array, scales: Scales, polishing: jax.Array
) -> tuple[Sides, Iterate]:
    """If polishing, a side whose multiplier exceeds its slack is an equality, and the rest go."""
    active = sides.inequality & (point.z / scales.z > point.slacks / scales.slacks)
    inequality, equality = sides.inequality & ~polishing, sides.equality | polishing & active
    sides = Sides(sides.bounds, inequality, equality, sides.strict & ~polishing)
    slacks = jnp.where(inequality, point.slacks, room)
    return sides, Iterate(point.x, slacks, jnp.where(inequality | equality, point.z, 0))


def _into_box(context: Context, sides: Sides, x: jax.Array) -> jax.Array:
    """x within its bounds, and exactly on those that are equalities."""
    inside = context.problem.onto_box(x, sides.equality)
    if not context.problem.quadratic:
        return inside
    # The path of a quadratic program may run outside, but not so near that it could pass the check.
    near = jnp.abs(inside - x) <= jnp.sqrt(context.tol) * (jnp.abs(x) + context.scaling.units)
    return jnp.where(near | context.polishing, inside, x)
