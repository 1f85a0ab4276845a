"""Semismooth Newton steps on the augmented Lagrangian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import run_if
from constrax.solver import operators, scales, systems
from constrax.solver.kkt import Grade
from constrax.solver.operators import Operator
from constrax.solver.problem import Local, Problem
from constrax.solver.scales import peak
from constrax.solver.subproblem import Shifted, Subproblem

_BACKTRACKS = 40
_SUFFICIENT = 1e-4
_INEXACTNESS = 0.1
_GROWTH = 30
_FUTILE = 3


class Curvature(NamedTuple):
    """The stored Hessian of the Lagrangian, kept for as long as it predicts the gradient."""

    matrix: jax.Array | None
    stale: jax.Array

    @classmethod
    def unknown(cls, problem: Problem, x: jax.Array) -> "Curvature":
        stored = problem.direct and not problem.spherical
        return cls(jnp.zeros((x.size, x.size), x.dtype) if stored else None, jnp.bool_(True))

    def refreshed(self, problem: Problem, x: jax.Array, multipliers: jax.Array) -> "Curvature":
        if self.matrix is None:
            return self
        if not problem.linear:
            return Curvature(problem.hessian_matrix(x, multipliers), self.stale)
        _, matrix = run_if(
            self.stale,
            lambda old: (old[0] + 0 * old[1][0], problem.hessian_matrix(old[0], multipliers)),
            (x, self.matrix),
        )
        return Curvature(matrix, jnp.bool_(False))


class Setting(NamedTuple):
    """What stays fixed over one minimisation.

    Attributes:
        grade: Of the centre.
        span: The length of a long step, in units.
        scale: The curvature that stands for the loss, per unit squared.
        aim: The relative error below which no work is needed.
        budget: The most steps allowed.
        products: The most conjugate-gradient products in a step.
    """

    grade: Grade
    span: jax.Array
    scale: jax.Array
    aim: jax.Array
    budget: jax.Array
    products: int


class Descent(NamedTuple):
    """Where the steps have led.

    Attributes:
        solved: The gradient is small enough.
        futile: How many of the last steps achieved nothing.
        strained: How often conjugate gradients ran out of products.
        escaped: Negative curvature has led away from the feasible set.
    """

    x: jax.Array
    local: Local
    shifted: Shifted
    normals: tuple[jax.Array, ...]
    gradient: jax.Array
    curvature: Curvature
    shift: jax.Array
    steps: jax.Array
    solved: jax.Array
    futile: jax.Array
    strained: jax.Array
    escaped: jax.Array


def descend(
    phi: Subproblem, local: Local, jacobian: Operator, curvature: Curvature, setting: Setting
) -> Descent:
    """Minimises φ from its centre, as accurately as the step of the multipliers deserves."""
    problem, centre, grade = phi.problem, phi.centre, setting.grade
    units = grade.units
    first = phi.shifted(local)
    distance = peak(scales.ratio(local.violations(), grade.norms))
    noise = (
        grade.noise
        + scales.rounding(units) * len(problem.terms) * phi.stiffness * peak(centre.x) / 4
    )

    def gradient_of(state: Descent, jacobian: Operator) -> jax.Array:
        rows = jacobian.combine(phi.penalties * state.shifted.excess())
        return state.local.gradient + phi.ridge * (state.x - centre.x) + rows + sum(state.normals)

    def needed(state: Descent) -> jax.Array:
        """The norm of the gradient at which the multipliers may be updated."""
        energy = jnp.sum(
            phi.penalties * (state.shifted.excess() - centre.multipliers / phi.penalties) ** 2
        )
        for new, old in zip(state.normals, centre.normals, strict=True):
            energy += jnp.sum((new - old) ** 2) / phi.stiffness
        energy += jnp.sum(phi.ridge * (state.x - centre.x) ** 2)
        convexity = jnp.mean(phi.ridge * units**2) + problem.spherical
        if not problem.direct:
            convexity = jnp.maximum(convexity, setting.scale * 1e-3)
        return _INEXACTNESS * jnp.sqrt(convexity) * jnp.sqrt(energy)

    def unfinished(state: Descent) -> jax.Array:
        within = peak(state.x / units) <= _GROWTH * setting.span
        going = ~state.solved & (state.futile < _FUTILE) & ~state.escaped
        return going & within & (state.steps < setting.budget) & (state.strained < _FUTILE)

    def step(state: Descent) -> Descent:
        x, multipliers = state.x, phi.penalties * state.shifted.excess()
        here = jacobian if problem.linear else problem.jacobian(x)
        curvature = state.curvature.refreshed(problem, x, multipliers)
        hessian = problem.hessian(x, multipliers, curvature.matrix)
        weights = jnp.where(state.shifted.active(), phi.penalties, 0)
        system = systems.System(hessian, phi.ridge, here, weights, phi.bends(x))
        size = jnp.linalg.norm(units * state.gradient)
        direction, shift, strained = _direction(
            problem, system, state, setting, needed(state) / size
        )

        change, bent = here.times(direction), hessian.times(direction)
        slope, bend = jnp.sum(state.gradient * direction), jnp.sum(direction * bent)
        concave = bend < -jnp.sum(grade.noise / grade.lengths * direction**2)
        radius = jnp.maximum(setting.span, peak(x / units)) / peak(direction / units)
        longest = radius * jnp.where(concave, 1, 2 * _GROWTH if problem.linear else 2)
        bend = jnp.where(concave, bend, jnp.maximum(bend, 0)) + jnp.sum(phi.ridge * direction**2)
        length = phi.search(
            x, state.shifted, state.normals, direction, change, slope, bend, longest
        )
        new = _advance(
            phi,
            state._replace(curvature=curvature),
            grade,
            length * direction,
            length * change,
            length * bent,
        )

        gradient = gradient_of(new, jacobian if problem.linear else problem.jacobian(new.x))
        smaller = jnp.linalg.norm(units * gradient)
        negligible = jnp.all(
            jnp.abs(gradient) <= jnp.maximum(noise, 0.1 * setting.aim * grade.slopes)
        )
        gain = -slope * length * jnp.any(new.x != x)
        futile = (smaller > 0.9 * size) & ~(gain > scales.rounding(x) * grade.worth * 1e-2)
        futile &= jnp.all(new.shifted.active() == state.shifted.active())
        away = peak(scales.ratio(new.local.violations(), grade.norms))
        return new._replace(
            gradient=gradient,
            shift=shift,
            steps=state.steps + 1,
            solved=negligible | (smaller <= needed(new)),
            futile=state.futile + futile,
            strained=state.strained + strained,
            escaped=concave & (away > jnp.maximum(2 * distance, setting.span)),
        )

    no, zero = jnp.bool_(False), jnp.int32(0)
    start = Descent(
        centre.x, local, first, phi.normals(centre.x), local.gradient, curvature,
        jnp.zeros_like(local.loss), zero, no, zero, zero, no,
    )  # fmt: skip
    start = start._replace(gradient=gradient_of(start, jacobian))
    return jax.lax.while_loop(unfinished, step, start)


def _direction(
    problem: Problem, system: systems.System, state: Descent, setting: Setting, wanted: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    metric = setting.scale / setting.grade.units**2
    if problem.direct:
        return *systems.factored(system, state.gradient, metric, state.shift), jnp.bool_(False)
    diagonal = metric
    if not problem.spherical:
        rows = system.jacobian.column_norms(jnp.sqrt(system.weights)) ** 2
        diagonal = setting.grade.curvatures + system.ridge + rows
        if system.bends:
            diagonal += operators.probed_norms(system.bend, jnp.ones_like(metric))
        diagonal = _smoothed(diagonal)
    accuracy = jnp.clip(wanted / 2, 1e-2, 0.1)
    direction, strained = systems.iterated(
        system, state.gradient, diagonal, accuracy, setting.products
    )
    return direction, state.shift, strained


def _smoothed(diagonal: jax.Array) -> jax.Array:
    """Pulls an estimated diagonal towards its mean by as much as the estimate may be off."""
    middle = scales.typical(diagonal)
    return scales.positive_or(jnp.clip(middle, diagonal / 3, diagonal * 3), middle)


def _advance(
    phi: Subproblem,
    state: Descent,
    grade: Grade,
    step: jax.Array,
    change: jax.Array,
    bent: jax.Array,
) -> Descent:
    """Takes `step`, or the part of it on which φ is finite and falls as its model says."""
    problem, old = phi.problem, state.local
    rounding = scales.rounding(step)

    def moved(fraction: jax.Array) -> Descent:
        x = state.x + fraction * step
        local, predicted = problem.at(x), fraction * change
        if problem.linear:
            local = local._replace(output=old.output + predicted)
        else:
            actual = local.output - old.output
            unsure = rounding * (grade.norms * peak(x / grade.units) + jnp.abs(old.output))
            predicted = jnp.where(jnp.abs(actual - predicted) <= unsure, predicted, actual)
        shifted = state.shifted.moved(predicted)
        return state._replace(x=x, local=local, shifted=shifted, normals=phi.normals(x))

    if problem.spherical:
        return moved(jnp.ones((), step.dtype))

    before, envelopes = state.shifted.excess(), phi.envelopes(state.x)
    forces = jnp.abs(old.gradient) + sum(jnp.abs(normal) for normal in state.normals)
    unsure = jnp.abs(old.loss) + jnp.abs(envelopes) + jnp.sum(forces * jnp.abs(state.x))
    unsure += jnp.sum(phi.penalties * before**2)
    unsure = rounding * unsure + jnp.sum(grade.noise * jnp.abs(state.x))

    def attempt(
        carry: tuple[jax.Array, jax.Array, Descent],
    ) -> tuple[jax.Array, jax.Array, Descent]:
        fraction = jnp.asarray(0.3, step.dtype) ** carry[0]
        new = moved(fraction)
        after, taken = new.shifted.excess(), fraction * step
        rise = new.local.loss - old.loss + (phi.envelopes(new.x) - envelopes)
        rise += jnp.sum(phi.penalties * (after - before) * (after + before)) / 2
        rise += jnp.sum(phi.ridge * taken * (state.x - phi.centre.x + taken / 2))
        good = rise <= _SUFFICIENT * jnp.sum(state.gradient * taken) + unsure
        if problem.linear:
            # A loss that is the difference of large numbers hides its fall, but not its gradient.
            surprise = new.local.gradient - old.gradient - fraction * bent
            foreseen = jnp.all(
                jnp.abs(surprise) <= 1e-3 * fraction * jnp.abs(bent) + 4 * grade.noise
            )
            good |= foreseen & (rise <= rounding**0.5 * (1 + jnp.abs(old.loss)))
            new = new._replace(curvature=new.curvature._replace(stale=~foreseen))
        return carry[0] + 1, good & new.local.finite(), new

    # The Hessian stays out of the loop, which would copy it.
    light = state.curvature._replace(matrix=None)
    matrix, state = state.curvature.matrix, state._replace(curvature=light)
    _, good, new = jax.lax.while_loop(
        lambda carry: (carry[0] < _BACKTRACKS) & ~carry[1],
        attempt,
        (jnp.int32(0), jnp.bool_(False), state),
    )
    new = jax.tree.map(lambda a, b: jnp.where(good, a, b), new, state)
    return new._replace(curvature=new.curvature._replace(matrix=matrix))
