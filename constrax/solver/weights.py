"""Choosing the penalty and the proximal weight, so that the user need not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import scales
from constrax.solver.kkt import Grade, Sizes
from constrax.solver.newton import Descent
from constrax.solver.operators import Operator, finite
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.scales import positive_or
from constrax.solver.subproblem import Subproblem
from constrax.solver.tallies import tally

_EASY_STEPS = 3
_HARD_STEPS = 10


class Weights(NamedTuple):
    """What is carried from one subproblem to the next.

    Attributes:
        level: The penalty, as a multiple of `scale`.
        damping: The proximal weight, as a multiple of the gradient over `span`.
        scale: See `Subproblem`; 0 at first.
        span: Likewise.
        residual: See `Descent`.
        held: Of non-linear rows, penalties over `level` that are to stay as they are; else 0.
    """

    level: jax.Array
    damping: jax.Array
    scale: jax.Array
    span: jax.Array
    residual: jax.Array
    held: jax.Array | None

    @classmethod
    def first(cls, problem: Problem) -> "Weights":
        values = 10 if problem.direct else 1, 0.3, 0, 0, jnp.inf
        dtype = problem.target.dtype
        level, damping, scale, span, residual = (jnp.asarray(value, dtype) for value in values)
        held = None if problem.linear else jnp.zeros(problem.height, dtype)
        return cls(level, damping, scale, span, residual, held)

    def subproblem(
        self,
        problem: Problem,
        centre: Point,
        local: Local,
        jacobian: Operator,
        sizes: Sizes,
        grade: Grade,
        products: int,
    ) -> Subproblem:
        """φ around `centre`, with weights that no scaling of the problem changes."""
        span = jnp.maximum(sizes.extent, grade.distance)
        if problem.projection:
            scale, ridge = jnp.ones_like(span), jnp.zeros_like(span)
            if not problem.linear:
                ridge += self.damping
        else:
            span, scale, pull = self._rescaled(problem, centre, local, jacobian, sizes, span)
            # Cholesky cannot tell a smaller ridge from the rounding of the penalty's entries.
            ridge = self.damping * pull + scales.rounding(pull) * self.level * scale
        norms = sizes.norms
        if not problem.linear:
            # A gradient may vanish by chance; the row's distance from its bound is a size too.
            norms = jnp.maximum(norms, finite(_to_bound(local, local.output)) / span)
        stiffness = self.level * scale
        convexity = ridge + problem.spherical
        if not problem.direct:
            convexity = jnp.maximum(convexity, 1e-3 * scale)
        penalties = positive_or(stiffness / norms**2, stiffness)
        if self.held is not None:
            penalties = positive_or(self.level * self.held, penalties)
        ridges = ridge / sizes.units**2
        return Subproblem(
            problem, centre, ridges, penalties, stiffness, scale, span, convexity, products
        )

    def _rescaled(
        self,
        problem: Problem,
        centre: Point,
        local: Local,
        jacobian: Operator,
        sizes: Sizes,
        span: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The length and the curvature that stand for the problem, and the gradient's share."""
        x, units = centre.x, sizes.units
        gradient = jnp.abs(local.gradient)
        if not problem.only_sets:
            gradient += jnp.abs(x + span * units - problem.prox(0, x + span * units, span)) / span
        away, force, bend = tally(
            peaks=[x != 0],
            sums=[(units * gradient) ** 2 / x.size, units * sizes.curvatures / x.size],
        )
        force = jnp.sqrt(force)
        walls = _to_bound(local, local.output - jacobian.times(x)) / sizes.norms
        guess = jnp.fmin(positive_or(force / bend, jnp.nan), scales.typical(walls))
        guess = positive_or(guess, jnp.where(away | (span > sizes.extent), 0, 1))
        span = jnp.maximum(span, jnp.where(self.span > 0, self.span / 10, guess))
        pull = force / span
        # The Hessian grows with the multipliers, and they with the penalty: it must not feed back.
        bend = jnp.where(self.scale > 0, jnp.minimum(bend, self.scale), bend)
        scale = positive_or(jnp.maximum(pull, bend), positive_or(self.scale, 1 / span**2))
        scale = jnp.maximum(scale, self.scale / 100)
        return span, scale, positive_or(pull, 1e-3 * scale)

    def adapted(self, phi: Subproblem, end: Descent, aim: jax.Array) -> "Weights":
        """Raises the penalty while feasibility lags, and lowers it once rounding has taken over."""
        problem, rounding = phi.problem, scales.rounding(self.level)
        lagging = end.residual > (0.1 if problem.direct else 0.25) * self.residual
        easy = (end.steps <= _EASY_STEPS) & problem.direct & problem.linear
        travel = end.moved * phi.span
        easy &= end.residual > 1e-5 * travel
        # The penalty's rounding sets a floor under the ridge, which then holds x back.
        blur = rounding * self.level
        hampered = (blur > self.damping) & (end.residual < 1e-4 * blur * travel)
        # After a subproblem that took many steps, the next should be close to it.
        hard = end.steps > _HARD_STEPS
        factor = jnp.where((lagging | easy) & end.solved, jnp.where(hard, 5, 10), 1)
        factor = jnp.where(~end.solved & (end.futile >= 1) & ~lagging, 0.3, factor)
        factor = jnp.where(end.escaped, 10, jnp.where(end.exact | hampered, 0.1, factor))
        level = jnp.clip(self.level * factor, 1, rounding**-0.7)
        factor = jnp.where(end.escaped, 10, jnp.where(hard, 0.5, 0.2))
        # With less damping, rounding would drive x about a face on which the loss is constant.
        least = jnp.maximum(jnp.minimum(10 * aim, 1e-4), 30 * rounding)
        damping = jnp.maximum(self.damping * factor, least)
        held = None
        if self.held is not None:
            # Infeasibility shows only once x has settled, which it cannot while the weights shift.
            stuck = (end.residual > 0.8 * self.residual) & ~end.exact
            held = jnp.where(stuck, phi.penalties / self.level, 0)
        return Weights(level, damping, phi.scale, phi.span, end.residual, held)


def _to_bound(local: Local, output: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.abs(local.upper - output), jnp.abs(local.lower - output))
