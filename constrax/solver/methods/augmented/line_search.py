"""The length of a Newton step on the augmented Lagrangian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.precision import rounding
from constrax._linalg.tallies import tally
from constrax.solver.methods.augmented.subproblem import Shifted, Subproblem
from constrax.solver.verdict.kkt import Sizes

# The model's slope must fall to this share of its first value, within so many tries.
_FLAT_ENOUGH, _MODEL_STEPS = 0.01, 30
# While no try has been too long, the next is this much longer.
_EXTRAPOLATION = 4
# Armijo's rule with its usual constant (Nocedal and Wright 2006, section 3.1).
_ARMIJO, _BACKTRACK, _BACKTRACKS = 1e-4, 0.3, 30


class Trial(NamedTuple):
    """A point, and what φ needs to know of it.

    Attributes:
        inner: Where the loss was evaluated; see `Problem.extended_loss`.
        excess: See `Subproblem`.
    """

    x: jax.Array
    inner: jax.Array
    loss: jax.Array
    gradient: jax.Array
    outputs: jax.Array
    shifted: Shifted
    excess: jax.Array


class Move(NamedTuple):
    """A change of x, with the first-order changes of the outputs and of φ."""

    x: jax.Array
    outputs: jax.Array
    slope: jax.Array

    def scaled(self, factor: jax.Array) -> "Move":
        return Move(*(factor * part for part in self))


def exact(
    phi: Subproblem, old: Trial, move: Move, curvature: jax.Array, longest: jax.Array
) -> jax.Array:
    """The best length if f were quadratic with this curvature and the outputs were linear.

    This is the exact line search of QPALM (Hermans, Themelis and Patrinos 2022). The model's slope
    is monotone, and its root is found by Newton's method within a bracket rather than by sorting.
    """
    weighted = phi.penalties * move.outputs

    def excess(length: jax.Array) -> jax.Array:
        return phi.excess(old.shifted.moved(length * move.outputs))

    def refine(carry: tuple) -> tuple:
        count, length, low, high, _ = carry
        new, rate = jax.jvp(excess, (length,), (jnp.ones_like(length),))
        first, second = tally(sums=[weighted * (new - old.excess), weighted * rate])
        first, second = first + move.slope + length * curvature, second + curvature
        done = (jnp.abs(first) <= -_FLAT_ENOUGH * move.slope) | (first < 0) & (length >= longest)
        low, high = jnp.where(first < 0, length, low), jnp.where(first < 0, high, length)
        guess = length - first / second
        otherwise = jnp.where(high < jnp.inf, (low + high) / 2, _EXTRAPOLATION * length)
        guess = jnp.minimum(jnp.where((guess > low) & (guess < high), guess, otherwise), longest)
        return count + 1, jnp.where(done, length, guess), low, high, done

    zero = jnp.zeros_like(move.slope)
    start = jnp.int32(0), jnp.minimum(1, longest), zero, zero + jnp.inf, ~(move.slope < 0)
    return jax.lax.while_loop(lambda c: (c[0] < _MODEL_STEPS) & ~c[-1], refine, start)[1]


def moved(phi: Subproblem, old: Trial, sizes: Sizes, move: Move) -> Trial:
    """The point at the end of a move."""
    problem, x, change = phi.problem, old.x + move.x, move.outputs
    outputs = old.outputs + change
    if not problem.linear:
        outputs = problem.outputs(x)
        noise = rounding(x) * (sizes.row_sizes + jnp.abs(old.outputs))
        actual = outputs - old.outputs
        change = jnp.where(jnp.abs(actual - change) <= noise, change, actual)
    shifted = old.shifted.moved(change)
    return Trial(x, *problem.extended_loss(x), outputs, shifted, phi.excess(shifted))


def backtracked(phi: Subproblem, old: Trial, sizes: Sizes, move: Move) -> tuple[Trial, jax.Array]:
    """The point after the part of a move on which φ is finite and falls, and that part."""
    eps, term = rounding(old.x), phi.term_value(old.shifted)

    def attempt(carry: tuple) -> tuple:
        count = carry[0]
        fraction = jnp.where(count < _BACKTRACKS, _BACKTRACK ** count.astype(old.x.dtype), 0)
        part = move.scaled(fraction)
        new = moved(phi, old, sizes, part)
        steepest, proximal, noise, trapezoid = tally(
            peaks=[new.gradient],
            sums=[
                phi.ridge * part.x * (old.x - phi.x + part.x / 2),
                sizes.noise * jnp.abs(old.x),
                (old.gradient + new.gradient) * part.x / 2,
            ],
        )
        penalty, size = tally(
            sums=[
                phi.penalties * (new.excess - old.excess) * (new.excess + old.excess) / 2,
                phi.penalties * old.excess**2,
            ]
        )
        # A loss that is the difference of large numbers hides a small fall, but its gradient does
        # not (Hager and Zhang 2005).
        change = new.loss - old.loss
        hidden = jnp.abs(change) <= eps**0.5 * (
            jnp.abs(old.loss) + sizes.gradient_scale * sizes.extent
        )
        change = jnp.where(hidden, jnp.minimum(change, trapezoid), change)
        rise = change + (phi.term_value(new.shifted) - term) + penalty + proximal
        noise += eps * (jnp.abs(old.loss) + jnp.abs(term) + size)
        good = (rise <= _ARMIJO * part.slope + noise) & jnp.isfinite(rise + steepest)
        return count + 1, good | (fraction == 0), new, fraction

    start = jnp.int32(0), jnp.bool_(False), old, jnp.zeros_like(old.loss)
    return jax.lax.while_loop(lambda carry: ~carry[1], attempt, start)[2:]
