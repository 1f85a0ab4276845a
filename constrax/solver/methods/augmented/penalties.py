"""Choosing the penalty and the proximal weight, so that the user need not.

As in ALGENCAN (Birgin and Martínez 2014), the penalty rises while the residual of the constraints
does not fall fast enough. Unlike there, it falls again once rounding has taken over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.operators import finite
from constrax._linalg.precision import positive_or, rounding
from constrax._linalg.tallies import tally
from constrax.solver.methods.augmented.semismooth import Descent
from constrax.solver.methods.augmented.subproblem import Subproblem
from constrax.solver.model.problem import Linearization, Problem, Storage
from constrax.solver.model.scaling import Scaling
from constrax.solver.verdict.kkt import Residuals

# The first penalty, and the share of the residual that may be left without raising it. Factors do
# not mind a large penalty, but conjugate gradients need more products.
_FIRST_PENALTY = {Storage.DENSE: 10, Storage.SPARSE: 10, Storage.MATRIX_FREE: 1}
_WANTED_FALL = {Storage.DENSE: 0.1, Storage.SPARSE: 0.1, Storage.MATRIX_FREE: 0.25}
# The largest penalty is this power of the rounding error, which leaves the factors a few digits.
_LARGEST_PENALTY = -0.7
# A subproblem is easy with at most so many steps, and hard with more than so many. After a hard one
# the weights change by less, so that the next is close to it.
_EASY_STEPS, _HARD_STEPS = 3, 10
_RISE, _GENTLE_RISE, _FALL, _GENTLE_FALL = 10, 5, 0.1, 0.3
# The first proximal weight lets a linear loss move x by about three times its size.
_FIRST_DAMPING, _DAMPING_FALL, _GENTLE_DAMPING_FALL = 0.3, 0.2, 0.5
# With less damping than so many roundings, x would wander about a face where the loss is constant.
_LEAST_DAMPING = 30
# A residual this far below the move of x is not what limits the progress.
_MINOR = 1e-4
# The length and the curvature shrink by at most these factors, lest they vanish with x.
_LENGTH_SHRINK, _CURVATURE_SHRINK = 0.1, 0.01
# Where there is no slope, or no factors show the curvature, this share of the scale stands in.
_ASSUMED = 1e-3
# A residual that keeps this share of its size is stuck.
_STUCK = 0.8


class Penalties(NamedTuple):
    """What is carried from one subproblem to the next.

    Attributes:
        level: The penalty, as a multiple of `curvature`.
        damping: The proximal weight, as a multiple of the gradient over `length`.
        curvature: See `Subproblem`, as for `length`; 0 at first.
        residual: See `Descent`.
        frozen: Of non-linear outputs, penalties over `level` that are to stay as they are; else 0.
    """

    level: jax.Array
    damping: jax.Array
    curvature: jax.Array
    length: jax.Array
    residual: jax.Array
    frozen: jax.Array | None

    @classmethod
    def first(cls, problem: Problem) -> "Penalties":
        zero = jnp.zeros((), problem.target.dtype)
        frozen = None if problem.linear else jnp.zeros(problem.size, zero.dtype)
        level, damping = zero + _FIRST_PENALTY[problem.storage], zero + _FIRST_DAMPING
        return cls(level, damping, zero, zero, residual=zero + jnp.inf, frozen=frozen)

    def is_largest(self) -> jax.Array:
        """Whether the penalty cannot even double."""
        return 2 * self.level > rounding(self.level) ** _LARGEST_PENALTY

    def subproblem(
        self, problem: Problem, at: Linearization, y: jax.Array, found: Residuals, scaling: Scaling
    ) -> Subproblem:
        """φ around (at.x, y), with weights that no change of units alters."""
        units, eps = scaling.units, rounding(at.x)
        length = jnp.maximum(found.sizes.extent, found.distance)
        length = jnp.maximum(length, positive_or(_LENGTH_SHRINK * self.length, 1))
        if problem.projection:
            curvature = units[0] ** 2
            ridge = curvature * (0 if problem.linear else self.damping)
        else:
            curvature, slope = self._measured(problem, at, units, length)
            # Cholesky cannot tell a smaller ridge from the rounding of the penalty's entries.
            ridge = self.damping * slope + eps * self.level * curvature
        convexity = ridge + curvature * problem.identity_hessian
        if not _factored(problem):
            convexity = jnp.maximum(convexity, _ASSUMED * curvature)

        norms = found.sizes.row_norms
        if not problem.linear:
            # A gradient may vanish by chance. The row's distance from its bound is a size too.
            bounds = jnp.minimum(abs(problem.upper - at.outputs), abs(problem.lower - at.outputs))
            norms = jnp.maximum(norms, finite(bounds) / length)
        for term in problem.terms:
            mean = jnp.sqrt(jnp.mean(term.of(norms) ** 2, where=term.is_read) * term.spread)
            norms = term.put(norms, jnp.full(term.size, mean))
        penalties = positive_or(curvature / norms**2, curvature)
        if self.frozen is not None:
            penalties = positive_or(self.frozen, penalties)
        ridges, penalties = ridge / units**2, self.level * penalties
        return Subproblem(problem, at.x, y, ridges, penalties, curvature, length, convexity)

    def _measured(
        self, problem: Problem, at: Linearization, units: jax.Array, length: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The curvature that stands for the loss, and the gradient's share of it."""
        slopes = jnp.abs(at.gradient) + problem.prox_slopes(length * units)
        squared_slope, curved = tally(
            sums=[
                (units * slopes) ** 2 / units.size,
                units * at.hessian.row_norms(units) / units.size,
            ]
        )
        slope = jnp.sqrt(squared_slope) / length
        # The Hessian grows with the multipliers, and they with the penalty: it must not feed back.
        curved = jnp.where(self.curvature > 0, jnp.minimum(curved, self.curvature), curved)
        curvature = positive_or(jnp.maximum(slope, curved), positive_or(self.curvature, length**-2))
        curvature = jnp.maximum(curvature, _CURVATURE_SHRINK * self.curvature)
        return curvature, positive_or(slope, _ASSUMED * curvature)

    def adapted(self, phi: Subproblem, end: Descent, aim: jax.Array) -> "Penalties":
        """The weights after a subproblem. The first rule that fits sets the penalty."""
        problem, eps = phi.problem, rounding(self.level)
        lagging = end.residual > _WANTED_FALL[problem.storage] * self.residual
        easy = (end.steps <= _EASY_STEPS) & (end.residual > _MINOR / 10 * end.moved)
        easy &= _factored(problem) and problem.linear
        hard = end.steps > _HARD_STEPS
        # The penalty's rounding sets a floor under the ridge, which then holds x back.
        floor = eps * self.level
        hampering = (floor > self.damping) & (end.residual < _MINOR * floor * end.moved)
        rules: list[tuple[jax.Array, jax.Array | float]] = [
            (end.escaped, _RISE),
            (end.exact | hampering, _FALL),
            (~end.solved & (end.idle >= 1) & ~lagging, _GENTLE_FALL),
            (end.solved & (lagging | easy), jnp.where(hard, _GENTLE_RISE, _RISE)),
        ]
        factor = jnp.ones_like(self.level)
        for applies, value in reversed(rules):
            factor = jnp.where(applies, value, factor)
        level = jnp.clip(self.level * factor, 1, eps**_LARGEST_PENALTY)

        factor = jnp.where(end.escaped, _RISE, jnp.where(hard, _GENTLE_DAMPING_FALL, _DAMPING_FALL))
        least = jnp.maximum(jnp.minimum(10 * aim, _MINOR), _LEAST_DAMPING * eps)
        frozen = None
        if self.frozen is not None:
            # Infeasibility shows only once x has settled, which it cannot while the weights shift.
            stuck = (end.residual > _STUCK * self.residual) & ~end.exact
            frozen = jnp.where(stuck, phi.penalties / self.level, 0)
        damping = jnp.maximum(self.damping * factor, least)
        return Penalties(level, damping, phi.curvature, phi.length, end.residual, frozen)


def _factored(problem: Problem) -> bool:
    return problem.storage is not Storage.MATRIX_FREE
