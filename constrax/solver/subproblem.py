"""The proximal augmented Lagrangian, the function that Newton's method minimises.

φ(x) = f(x) + ½‖x − centre‖²_ρ + Σᵢ ½σᵢ dist²(cᵢ(x) + yᵢ/σᵢ, [lowerᵢ, upperᵢ])
       + Σⱼ min_z hⱼ(z) + ½τ‖x + wⱼ/τ − z‖²
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver import operators
from constrax.solver.operators import Map
from constrax.solver.problem import Local, Point, Problem
from constrax.solver.tallies import tally, total

_SEARCH_STEPS = 30
_FLAT_ENOUGH = 0.01


class Shifted(NamedTuple):
    """cᵢ(x) + yᵢ/σᵢ, less the upper and less the lower bound.

    These are moved along with x instead of being computed from c(x), whose rounding error would
    reach the gradient multiplied by σ.
    """

    over: jax.Array
    under: jax.Array

    def moved(self, change: jax.Array) -> "Shifted":
        return Shifted(self.over + change, self.under + change)

    def excess(self) -> jax.Array:
        return jnp.maximum(self.over, 0) + jnp.minimum(self.under, 0)

    def active(self) -> jax.Array:
        return (self.over >= 0) | (self.under <= 0)


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """φ for one centre.

    Attributes:
        ridge: ρ.
        penalties: σ.
        stiffness: τ.
        scale: The curvature that stands for the loss, per unit squared.
        span: The length of a long step, in units.
        convexity: The least curvature of φ that is counted on.
        products: The most conjugate-gradient products in a step.
    """

    problem: Problem
    centre: Point
    ridge: jax.Array
    penalties: jax.Array
    stiffness: jax.Array
    scale: jax.Array
    span: jax.Array
    convexity: jax.Array
    products: int

    def shifted(self, local: Local) -> Shifted:
        start = Shifted(local.output - local.upper, local.output - local.lower)
        return start.moved(self.centre.multipliers / self.penalties)

    def unshifted(self, shifted: Shifted) -> jax.Array:
        """The step that the multipliers would take, over σ."""
        return shifted.excess() - self.centre.multipliers / self.penalties

    def nearest(self, j: int, x: jax.Array) -> jax.Array:
        """The z that attains the minimum for term j."""
        step = 1 / self.stiffness
        return self.problem.prox(j, x + step * self.centre.normals[j], step)

    def normal(self, j: int, x: jax.Array) -> jax.Array:
        """The gradient of term j's part of φ, which is a subgradient of hⱼ at `nearest`."""
        shifted = x + (1 / self.stiffness) * self.centre.normals[j]
        return self.stiffness * (shifted - self.nearest(j, x))

    def normals(self, x: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(self.normal(j, x) for j in range(len(self.centre.normals)))

    def bends(self, x: jax.Array) -> list[Map]:
        """The derivatives of `normals`."""

        def bend(j: int) -> Map:
            product = jax.linearize(lambda x: self.normal(j, x), x)[1]
            return lambda v: operators.finite(product(v))

        return [bend(j) for j in range(len(self.centre.normals))]

    def envelopes(self, x: jax.Array) -> jax.Array:
        """The terms' part of φ."""
        value = jnp.zeros((), x.dtype)
        for j in range(len(self.centre.normals)):
            value += self.problem.term_value(j, self.nearest(j, x))
            value += total(self.normal(j, x) ** 2) / (2 * self.stiffness)
        return value

    def search(
        self,
        x: jax.Array,
        shifted: Shifted,
        normals: tuple[jax.Array, ...],
        direction: jax.Array,
        change: jax.Array,
        slope: jax.Array,
        curvature: jax.Array,
        longest: jax.Array,
    ) -> jax.Array:
        """The best step along `direction` if f were quadratic and c changed linearly by `change`.

        The derivative of that model is piecewise linear; its root is found by Newton's method
        within a bracket. `slope` is the derivative at 0, and `curvature` that of the smooth part.
        """
        forces, before = self.penalties * change, shifted.excess()

        def refine(carry: tuple) -> tuple:
            count, length, low, high, _ = carry
            moved = shifted.moved(length * change)
            rates = (
                forces * (moved.excess() - before),
                jnp.where(moved.active(), forces * change, 0),
            )
            first, second = tally(sums=rates)
            first, second = first + slope + length * curvature, second + curvature
            if normals:
                new, bent = jax.jvp(self.normals, (x + length * direction,), (direction,))
                rates = (sum(new) - sum(normals)) * direction, sum(bent) * direction
                more, steeper = tally(sums=rates)
                first, second = first + more, second + steeper
            done = (jnp.abs(first) <= -_FLAT_ENOUGH * slope) | ((first < 0) & (length >= longest))
            low, high = jnp.where(first < 0, length, low), jnp.where(first < 0, high, length)
            guess = length - first / second
            halfway = jnp.where(high < jnp.inf, (low + high) / 2, 4 * length)
            guess = jnp.minimum(jnp.where((guess > low) & (guess < high), guess, halfway), longest)
            return count + 1, jnp.where(done, length, guess), low, high, done

        zero = jnp.zeros_like(slope)
        start = jnp.int32(0), jnp.minimum(1, longest), zero, zero + jnp.inf, ~(slope < 0)
        return jax.lax.while_loop(lambda c: (c[0] < _SEARCH_STEPS) & ~c[-1], refine, start)[1]
