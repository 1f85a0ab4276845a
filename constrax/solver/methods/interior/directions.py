"""The primal-dual Newton direction.

Each output has two sides, written ±(output − bound) + slack = 0 with a multiplier z. Vectors over
the sides list all lower sides, then all upper ones. An inequality has slack · z = μ. An equality is
an upper side with no slack and a multiplier of either sign.

The system is regularised as in Friedlander and Orban, "A primal-dual regularized interior-point
method for convex quadratic programs" (2012): each step is one of the proximal point method from the
current (x, z). That changes no solution, and it makes dependent rows and flat directions harmless.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.tallies import tally
from constrax.solver.methods import newton
from constrax.solver.model.problem import Linearization, Problem

# Conjugate gradients must do better than the hundredth by which a good step lowers the residuals.
_ITERATIVE_ACCURACY = 1e-4


class Sides(NamedTuple):
    """Which sides take part in a step, and as what.

    Attributes:
        bounds: With the sign of the side; 0 where there is none.
        strict: Bounds of the domain, which no iterate may cross unless the loss is quadratic.
    """

    bounds: jax.Array
    inequality: jax.Array
    equality: jax.Array
    strict: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "Sides":
        bounds = jnp.concatenate([-problem.lower, problem.upper])
        equal = problem.lower == problem.upper
        inequality = (bounds < jnp.inf) & ~both(equal)
        equality = jnp.concatenate([jnp.zeros_like(equal), equal])
        strict = inequality & both(problem.is_bound) & (not problem.quadratic)
        return cls(jnp.where(inequality | equality, bounds, 0), inequality, equality, strict)

    def products(self, point: "Iterate") -> jax.Array:
        """slack · z of each inequality, whose sum is the duality gap."""
        return jnp.where(self.inequality, point.slacks * point.z, 0)

    def room(self, outputs: jax.Array) -> jax.Array:
        """How far each side is inside its bound."""
        return self.bounds - signed(outputs)

    def residuals(self, outputs: jax.Array, slacks: jax.Array) -> jax.Array:
        """Of the sides' equations."""
        slacks = jnp.where(self.inequality, slacks, 0)
        return jnp.where(self.inequality | self.equality, slacks - self.room(outputs), 0)


class Iterate(NamedTuple):
    """A primal-dual point, or a direction."""

    x: jax.Array
    slacks: jax.Array
    z: jax.Array

    def moved(self, step: "Iterate", primal: jax.Array, dual: jax.Array) -> "Iterate":
        x, slacks = self.x + primal * step.x, self.slacks + primal * step.slacks
        return Iterate(x, slacks, self.z + dual * step.z)


def both(vector: jax.Array) -> jax.Array:
    """A value for each output, repeated for its two sides."""
    return jnp.concatenate([vector, vector])


def signed(vector: jax.Array) -> jax.Array:
    """The same, negated on the lower side."""
    return jnp.concatenate([-vector, vector])


def net(z: jax.Array) -> jax.Array:
    """The transpose of `signed`: the multiplier of each output."""
    half = z.size // 2
    return z[half:] - z[:half]


def factorize(
    problem: Problem,
    at: Linearization,
    sides: Sides,
    point: Iterate,
    regularization: tuple[jax.Array, jax.Array],
    metric: jax.Array,
    last_shift: jax.Array,
) -> tuple[Callable[[jax.Array], Iterate], jax.Array]:
    """A function from the wanted products slack · z to the direction, and the inertia shift.

    Args:
        problem: What is solved.
        at: Its functions at the point.
        sides: Those that take part.
        point: Where the direction starts. The multipliers of other sides must be 0.
        regularization: The ridge on x, and how far each side gives for a unit of its multiplier.
        metric: See `newton.System`.
        last_shift: See `newton.factorize`.
    """
    (ridge, dual_ridge), half = regularization, point.z.size // 2
    ratios = jnp.where(sides.inequality, point.slacks / point.z, 0)
    weights = jnp.where(sides.inequality | sides.equality, 1 / (ratios + dual_ridge), 0)
    system = newton.System(at, ridge, weights[:half] + weights[half:], metric)
    solve, shift = newton.factorize(problem, system, last_shift, _ITERATIVE_ACCURACY)
    gradient = at.gradient + at.jacobian.rmatvec(net(point.z))
    residuals = sides.residuals(at.outputs, point.slacks)

    def direction(products: jax.Array) -> Iterate:
        centring = jnp.where(sides.inequality, products / point.z - point.slacks, 0)
        step = solve(gradient, net(weights * (residuals + centring)))
        change = signed(step.outputs)
        z = weights * (change + residuals + centring)
        # Of the two equations for the slack's step, this takes the one that has no cancellation.
        slacks = jnp.where(sides.strict, -change - residuals, centring - ratios * z)
        return Iterate(step.x, jnp.where(sides.inequality, slacks, -change), z)

    return direction, shift


def step_lengths(
    sides: Sides, point: Iterate, step: Iterate, fraction: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """The primal and dual lengths, up to 1, that go `fraction` of the way to the boundary."""
    pairs = (step.slacks, point.slacks), (step.z, point.z)
    primal, dual = tally(peaks=[jnp.where(sides.inequality & (d < 0), d / v, 0) for d, v in pairs])
    return fraction / jnp.maximum(primal, fraction), fraction / jnp.maximum(dual, fraction)
