"""Recognising a loss that is a sum of convex quadratics in one variable each, over a box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.operators import probe
from constrax._linalg.precision import rounding
from constrax.solver.model.problem import Problem

# The gradient is compared at random points of these sizes. A loss that passes by chance costs only
# time, since the answer is graded with the loss itself.
_TRIAL_SIZES = 1.0, 1e3
# The curvatures are differences of gradients so far apart that the constant term hides nothing.
_FAR = 2.0**30
# The allowance in that comparison, in units of rounding.
_ALLOWANCE = 8


class Separable(NamedTuple):
    """Σ ½ curvature x² + slope x, for lower ≤ x ≤ upper. All four are flat."""

    curvature: jax.Array
    slope: jax.Array
    lower: jax.Array
    upper: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "Separable":
        """The problem's loss and box, if they have this form."""
        ones = jnp.ones_like(problem.target)
        bounds = problem.box or (-jnp.inf * ones, jnp.inf * ones)
        if problem.projection:
            return cls(ones, -problem.target, *bounds)
        slope, far = jax.lax.map(jax.grad(problem.objective), jnp.stack([0 * ones, _FAR * ones]))
        return cls((far - slope) / _FAR, slope, *bounds)

    def fits(self, problem: Problem) -> jax.Array:
        """Whether they have it."""
        if problem.terms or problem.equations:
            return jnp.bool_(False)
        points = jnp.stack([size * probe(self.slope, 0) for size in _TRIAL_SIZES])
        rises, slope = self.curvature[None] * points, self.slope[None]
        allowed = _ALLOWANCE * rounding(points) * (jnp.abs(rises) + jnp.abs(slope))
        errors = jax.lax.map(jax.grad(problem.objective), points) - slope - rises
        return jnp.all(jnp.abs(errors) <= allowed) & jnp.all(self.curvature >= 0)
