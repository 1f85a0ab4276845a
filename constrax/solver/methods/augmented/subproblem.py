"""The proximal augmented Lagrangian around a centre (x̄, ȳ), which Newton's method minimises.

    φ(x) = f(x) + ½‖x − x̄‖²_ridge + Σ min_z h(z) + ½σ‖u(x) + ȳ/σ − z‖²

u are the outputs and σ their penalties. For a row or a bound, h is the indicator of its interval.
The minimiser z is a projection or a proximal point, and σ times the *excess* u + ȳ/σ − z is both
the gradient with respect to u and the next multiplier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.operators import LinearMap, Operator, finite
from constrax.solver.model.problem import Composite, Problem


class Shifted(NamedTuple):
    """u + ȳ/σ, less the upper and less the lower bound. For a term, `over` is u + ȳ/σ itself.

    These are moved along with x instead of being computed from u(x), whose rounding error would
    reach the gradient multiplied by σ.
    """

    over: jax.Array
    under: jax.Array

    def moved(self, change: jax.Array) -> "Shifted":
        return Shifted(self.over + change, self.under + change)


class Subproblem(NamedTuple):
    """φ for one centre. All outputs of one term have one penalty.

    Attributes:
        curvature: The curvature that stands for the loss, per unit squared.
        length: That of a long step, in units.
        convexity: The least curvature of φ that is counted on, per unit squared.
    """

    problem: Problem
    x: jax.Array
    y: jax.Array
    ridge: jax.Array
    penalties: jax.Array
    curvature: jax.Array
    length: jax.Array
    convexity: jax.Array

    def shifted(self, outputs: jax.Array) -> Shifted:
        upper = jnp.where(self.problem.is_interval, self.problem.upper, 0)
        return Shifted(outputs - upper, outputs - self.problem.lower).moved(self.y / self.penalties)

    def nearest(self, term: Composite, shifted: Shifted) -> jax.Array:
        """The z that attains the minimum for a term."""
        return term.prox(term.of(shifted.over), 1 / self.penalties[term.start])

    def excess(self, shifted: Shifted) -> jax.Array:
        excess = jnp.maximum(shifted.over, 0) + jnp.minimum(shifted.under, 0)
        for term in self.problem.terms:
            excess = term.put(excess, term.of(shifted.over) - self.nearest(term, shifted))
        return excess

    def residuals(self, excess: jax.Array) -> jax.Array:
        """u − z: the step that the multipliers would take, over σ."""
        return excess - self.y / self.penalties

    def active(self, shifted: Shifted) -> jax.Array:
        """The rows and bounds whose penalty is curved here."""
        return ((shifted.over >= 0) | (shifted.under <= 0)) & self.problem.is_interval

    def term_value(self, shifted: Shifted) -> jax.Array | float:
        """h(z) of the proximal term."""
        term = self.problem.prox_term
        return 0.0 if term is None else term.value(self.nearest(term, shifted))

    def term_hessian(self, shifted: Shifted, jacobian: Operator) -> LinearMap | None:
        """The terms' part of a generalised Hessian of φ, through the derivative of `nearest`."""
        if not self.problem.terms:
            return None
        derivative = jax.linearize(
            lambda over: self.excess(Shifted(over, shifted.under)), shifted.over
        )[1]
        penalties = jnp.where(self.problem.is_interval, 0, self.penalties)
        return lambda v: jacobian.rmatvec(penalties * finite(derivative(jacobian.matvec(v))))
