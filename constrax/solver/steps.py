"""One semismooth Newton step on the augmented Lagrangian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import run_if
from constrax.solver import operators, scales, systems
from constrax.solver.kkt import Sizes
from constrax.solver.operators import Operator
from constrax.solver.problem import Local, Problem
from constrax.solver.subproblem import Shifted, Subproblem
from constrax.solver.tallies import tally

_BACKTRACKS = 40
_SUFFICIENT = 1e-4


class Curvature(NamedTuple):
    """The stored Hessian of the Lagrangian, kept for as long as it predicts the gradient."""

    matrix: jax.Array | None
    stale: jax.Array

    @classmethod
    def unknown(cls, problem: Problem, x: jax.Array) -> "Curvature":
        kept = problem.direct and problem.linear and not problem.projection
        return cls(jnp.zeros((x.size, x.size), x.dtype) if kept else None, jnp.bool_(True))

    def at(self, problem: Problem, x: jax.Array, y: jax.Array) -> tuple["Curvature", Operator]:
        """Itself, brought up to date, and the Hessian at (x, y)."""
        if self.matrix is None:
            return self, problem.hessian(x, y)

        def refresh(old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            # The barrier keeps the compiler from moving the work out of `run_if`.
            x, _ = jax.lax.optimization_barrier(old)
            return x, problem.hessian_matrix(x, y)

        _, matrix = run_if(self.stale, refresh, (x, self.matrix))
        return Curvature(matrix, jnp.bool_(False)), operators.Stored(matrix)


class Iterate(NamedTuple):
    """A point, and what φ needs to know of it."""

    x: jax.Array
    local: Local
    shifted: Shifted
    normals: tuple[jax.Array, ...]


class Step(NamedTuple):
    """Where a step led.

    Attributes:
        shift: See `systems.factored`.
        gain: About twice the fall of φ.
        concave: The Lagrangian curves downwards along the step.
        strained: Conjugate gradients ran out of products.
    """

    iterate: Iterate
    curvature: Curvature
    shift: jax.Array
    gain: jax.Array
    concave: jax.Array
    strained: jax.Array


def take(
    phi: Subproblem,
    last: Step,
    gradient: jax.Array,
    jacobian: Operator,
    sizes: Sizes,
    radius: jax.Array,
    accuracy: jax.Array,
) -> Step:
    """Steps from `last`. `radius` is the length of a long step, in units."""
    problem, (x, _, shifted, normals) = phi.problem, last.iterate
    curvature, hessian = last.curvature.at(problem, x, phi.penalties * shifted.excess())
    weights = jnp.where(shifted.active(), phi.penalties, 0)
    system = systems.System(hessian, phi.ridge, jacobian, weights, phi.bends(x))
    metric, shift, strained = phi.scale / sizes.units**2, last.shift, last.strained
    if problem.direct:
        direction, shift = systems.factored(system, gradient, metric, shift)
    else:
        diagonal = metric if problem.spherical else _diagonal(system, sizes)
        direction, strained = systems.iterated(system, gradient, diagonal, accuracy, phi.products)

    change, bent = jacobian.times(direction), hessian.times(direction)
    reach, slope, bend, blur, damping = tally(
        peaks=[direction / sizes.units],
        sums=[
            gradient * direction,
            direction * bent,
            sizes.noise / sizes.lengths * direction**2,
            phi.ridge * direction**2,
        ],
    )
    concave, longest = last.concave, jnp.full_like(slope, jnp.inf)
    if not problem.spherical:
        concave = bend < -blur
        longest = radius / reach * jnp.where(concave, 1, 60 if problem.linear else 2)
        bend = jnp.where(concave, bend, jnp.maximum(bend, 0))
    length = phi.search(x, shifted, normals, direction, change, slope, bend + damping, longest)
    move = _Move(length * direction, length * change, length * bent, length * slope)
    if problem.spherical:
        iterate, fraction = _moved(phi, last.iterate, sizes, move, 1.0), jnp.ones_like(slope)
    else:
        iterate, fraction, foreseen = _backtracked(phi, last.iterate, sizes, move)
        curvature = curvature._replace(stale=~foreseen)
    return Step(iterate, curvature, shift, -fraction * move.slope, concave, strained)


def _diagonal(system: systems.System, sizes: Sizes) -> jax.Array:
    """An estimate of the matrix's diagonal, pulled to its mean by as much as it may be off."""
    rows = system.jacobian.column_norms(jnp.sqrt(system.weights)) ** 2
    diagonal = sizes.curvatures + system.ridge + rows
    if system.bends:
        diagonal += operators.probed_norms(system.bend, sizes.units)
    middle = scales.typical(diagonal)
    return scales.positive_or(jnp.clip(middle, diagonal / 3, diagonal * 3), middle)


class _Move(NamedTuple):
    """A change of x, with the first-order changes of c, of the gradient and of φ."""

    x: jax.Array
    output: jax.Array
    gradient: jax.Array
    slope: jax.Array


def _moved(
    phi: Subproblem, old: Iterate, sizes: Sizes, move: _Move, fraction: jax.Array | float
) -> Iterate:
    problem, x = phi.problem, old.x + fraction * move.x
    local, change = problem.at(x), fraction * move.output
    if problem.linear:
        local = old.local._replace(loss=local.loss, gradient=local.gradient)
    else:
        actual = local.output - old.local.output
        blur = scales.rounding(x) * (sizes.rows + jnp.abs(old.local.output))
        change = jnp.where(jnp.abs(actual - change) <= blur, change, actual)
    return Iterate(x, local, old.shifted.moved(change), phi.normals(x))


def _backtracked(
    phi: Subproblem, old: Iterate, sizes: Sizes, move: _Move
) -> tuple[Iterate, jax.Array, jax.Array]:
    """Takes the part of a move on which φ is finite and falls.

    Returns:
        The new point, the fraction taken, and whether the Hessian foresaw the new gradient.
    """
    rounding, loss = scales.rounding(old.x), old.local.loss
    before, envelopes = old.shifted.excess(), phi.envelopes(old.x)
    forces = jnp.abs(old.local.gradient) + sum(jnp.abs(normal) for normal in old.normals)

    def attempt(carry: tuple) -> tuple:
        count = carry[0]
        fraction = jnp.where(count < _BACKTRACKS, 0.3 ** count.astype(loss.dtype), 0)
        new, taken = _moved(phi, old, sizes, move, fraction), fraction * move.x
        after = new.shifted.excess()
        surprise = jnp.abs(new.local.gradient - old.local.gradient - fraction * move.gradient)
        steepest, surprised, damping, blur = tally(
            peaks=[
                new.local.gradient,
                surprise > 1e-3 * fraction * jnp.abs(move.gradient) + 4 * sizes.noise,
            ],
            sums=[
                phi.ridge * taken * (old.x - phi.centre.x + taken / 2),
                (rounding * forces + sizes.noise) * jnp.abs(old.x),
            ],
        )
        highest, rows, size = tally(
            peaks=[new.local.output],
            sums=[phi.penalties * (after - before) * (after + before), phi.penalties * before**2],
        )
        rise = new.local.loss - loss + (phi.envelopes(new.x) - envelopes) + rows / 2 + damping
        blur += rounding * (jnp.abs(loss) + jnp.abs(envelopes) + size)
        if phi.problem.linear:
            # A loss that is the difference of large numbers hides its fall, but not its gradient.
            blur += jnp.where(surprised, 0, rounding**0.5 * (1 + jnp.abs(loss)))
        good = rise <= _SUFFICIENT * fraction * move.slope + blur
        good &= jnp.isfinite(rise + steepest + highest)
        return count + 1, good | (fraction == 0), new, fraction, ~surprised

    start = jnp.int32(0), jnp.bool_(False), old, jnp.zeros_like(loss), jnp.bool_(False)
    return jax.lax.while_loop(lambda carry: ~carry[1], attempt, start)[2:]
