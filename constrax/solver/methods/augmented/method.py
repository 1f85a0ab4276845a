"""The loop of Rockafellar's proximal method of multipliers (1976).

Each update checks the current point, chooses the `penalties`, minimises the `subproblem` by
`semismooth` Newton steps, moves the multipliers, and looks for a certificate. The multipliers
move even after a subproblem that was cut short, and are not bounded, so his proof does not cover
all that happens here. No verdict rests on it.

A loss that falls without end, or has no finite slope where the constraints conflict, hides whether
there is a feasible point. So after a ray or a stall the method runs once more, without the loss.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import choose, run_if
from constrax._linalg.operators import Operator
from constrax._linalg.precision import horizon, rounding
from constrax._linalg.tallies import peak, tally, total
from constrax.solver.methods import newton, restarts
from constrax.solver.methods.augmented import semismooth
from constrax.solver.methods.augmented.line_search import Trial
from constrax.solver.methods.augmented.penalties import Penalties
from constrax.solver.methods.augmented.subproblem import Subproblem
from constrax.solver.methods.monitor import Run
from constrax.solver.model.outcome import Claim, Limits, Outcome, Ray
from constrax.solver.model.problem import Linearization, Problem
from constrax.solver.model.scaling import Scaling
from constrax.solver.model.storage import without_loss
from constrax.solver.verdict import certificates, kkt

# In so many updates the penalty can cross its whole range twice.
_PATIENCE = 25
# No solve that succeeded in testing came near this.
_MAX_UPDATES = 1000
# The residual shows progress when it falls to this share of its least value so far.
_PROGRESS = 0.7
# A certificate of infeasibility must hold for so many updates in a row.
_CONFIRMATIONS = 2
# The multipliers are extrapolated by at most so many updates.
_MAX_SKIPPED = 100
# A violation within so many roundings of its row's size may be none.
_ROUNDINGS = 10
# x has wandered once it has grown by this factor. A working set is then scanned for more rows.
_WANDERED = 10


class _Update(NamedTuple):
    """The loop's carry.

    Attributes:
        least_residual: The least `Descent.residual` so far.
        progress: Whether the last update lowered that, or moved both x and the loss.
        infeasible: How many updates in a row suggested a certificate of infeasibility.
        first: The objective and the distance from feasibility at the first point.
    """

    x: jax.Array
    y: jax.Array
    best: Run
    penalties: Penalties
    updates: jax.Array
    least_residual: jax.Array
    progress: jax.Array
    infeasible: jax.Array
    first: tuple[jax.Array, jax.Array]


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """On a working set, or with few products allowed, it leaves hard cases to the next method."""
    if problem.projection or limits.pause is not None or problem.max_products is not None:
        return restarts.solve(_iterate, problem, start, limits, rescale=False)

    def attempt(carry: tuple[jax.Array, Outcome]) -> tuple[jax.Array, Outcome]:
        made, old = carry
        searching = made > 0
        afresh = old.restarted(problem.onto_sets(problem.target), jnp.zeros_like(old.y))
        begin = choose(searching, afresh._replace(scale=afresh.loss), old)
        posed = without_loss(problem, searching)
        new = restarts.solve(_iterate, posed, begin, limits, rescale=False)
        return made + 1, choose(searching, _after_search(old, new), new)

    def unsettled(carry: tuple[jax.Array, Outcome]) -> jax.Array:
        made, found = carry
        stalled = (found.claim == Claim.STALLED) & ~(found.infeasibility <= jnp.sqrt(limits.tol))
        return (made == 0) | (made == 1) & (stalled | (found.claim == Claim.RAY))

    return jax.lax.while_loop(unsettled, attempt, (jnp.int32(0), start))[1]


def _after_search(old: Outcome, search: Outcome) -> Outcome:
    """What a run shows together with a search for a feasible point."""
    found = search.claim == Claim.OPTIMAL
    unbounded = found & (old.claim == Claim.RAY)
    claim = jnp.where(unbounded, Claim.UNBOUNDED, jnp.where(found, Claim.STALLED, search.claim))
    point = search._replace(error=jnp.ones_like(search.error), scale=old.scale)
    point = choose(found, point._replace(ray=old.ray, lengths=old.lengths), point)
    kept = choose(found | (claim == Claim.INFEASIBLE), point, old._replace(steps=search.steps))
    return kept.claiming(claim)


def _iterate(problem: Problem, scaling: Scaling, start: Run, limits: Limits) -> Run:
    def update(state: _Update) -> _Update:
        at = problem.linearize(state.x, state.y)
        found = kkt.check(problem, at, state.y, scaling, limits.tol)
        if not problem.identity_hessian:
            moving = state.best.is_moving(found, at, limits.tol)
            found = state.best.unless(moving, found, limits.tol)
        first = choose(state.updates == 0, (found.objective, found.distance), state.first)
        best = state.best.observed(at, found, limits, state.progress)
        finished = best.has_settled(limits, _PATIENCE) | (state.updates >= _MAX_UPDATES)
        best = best.checked(limits, finished | jnp.isnan(found.error))
        if limits.pause is not None:
            reached = state.penalties.residual < limits.pause * first[1]
            reached |= found.sizes.extent > _WANDERED * scaling.radius
            paused = best.at(at, found).claiming(Claim.PAUSED)
            best = choose(reached & (state.updates > 0) & best.running, paused, best)
        state = state._replace(best=best, first=first)
        return jax.lax.cond(
            best.running,
            lambda: _advanced(problem, state, at, found, scaling, limits),
            lambda: state,
        )

    zero, no = jnp.zeros_like(start.loss), jnp.bool_(False)
    state = _Update(
        x=start.x,
        y=start.y,
        best=start,
        penalties=Penalties.first(problem),
        updates=jnp.int32(0),
        least_residual=zero + jnp.inf,
        progress=no,
        infeasible=jnp.int32(0),
        first=(zero, zero),
    )
    return jax.lax.while_loop(lambda state: state.best.running, update, state).best


def _advanced(
    problem: Problem,
    state: _Update,
    at: Linearization,
    found: kkt.Residuals,
    scaling: Scaling,
    limits: Limits,
) -> _Update:
    """The state after one subproblem."""
    best, units, tol = state.best, scaling.units, limits.tol
    phi = state.penalties.subproblem(problem, at, state.y, found, scaling)
    end = semismooth.minimize(phi, at, found.sizes, units, limits, best.steps)
    last, jacobian = end.last.iterate, at.jacobian
    if not problem.linear:
        jacobian = problem.jacobian(last.inner)

    stuck = end.residual >= state.penalties.residual / 2
    weights, lengths, infeasible = _suggested_weights(phi, last, jacobian, found.sizes, units)
    infeasible &= stuck
    fall = found.objective - problem.total(last.loss, last.x)
    x, y = _into_sets(phi, last), phi.penalties * last.excess
    resting = jnp.abs(end.residual / state.penalties.residual - 1) < jnp.sqrt(limits.tol)
    resting &= end.residual > jnp.sqrt(limits.tol) * phi.length
    y = jnp.where(
        resting & ~infeasible & state.penalties.is_largest(), _extrapolated(phi, y, found.sizes), y
    )
    if not problem.identity_hessian:
        x, y = choose(end.escaped, (at.x, state.y), (x, y))

    size = jnp.minimum(found.sizes.objective, jnp.abs(found.objective) + scaling.objective_scale)
    travelled = jnp.minimum(end.moved / found.sizes.extent, jnp.abs(fall) / size)
    progress = (end.residual < _PROGRESS * state.least_residual) | (travelled > jnp.sqrt(tol))
    best = best._replace(
        steps=best.steps + end.steps, saddle=newton.is_concave(problem, end.last.shift)
    )
    latest = best.at(at, found)
    if problem.max_products is not None:
        best = best.claiming(~(end.last.accurate | end.solved) * Claim.STALLED)
    if not problem.projection:
        distant = _is_distant(problem, state.first[0] - found.objective + fall, last.x, scaling)
        ray = {"ray": Ray(last.x, last.x - at.x), "lengths": scaling.radius * units}
        best = _certified(distant & (fall > 0), _as_ray, problem, latest._replace(**ray), best, tol)
    count = jnp.where(infeasible, state.infeasible + 1, 0)
    candidate = latest._replace(ray=Ray(last.x, 0 * x), y=weights, lengths=lengths)
    suspected = (count >= _CONFIRMATIONS) & ~(best.infeasibility <= limits.tol)
    best = _certified(suspected, _as_infeasible, problem, candidate, best, tol)
    return state._replace(
        x=x,
        y=y,
        best=best,
        penalties=state.penalties.adapted(phi, end, limits.aim),
        updates=state.updates + 1,
        least_residual=jnp.where(progress, end.residual, state.least_residual),
        progress=progress,
        infeasible=count,
    )


def _is_distant(problem: Problem, fall: jax.Array, x: jax.Array, scaling: Scaling) -> jax.Array:
    """Whether to look for a ray from a point, at which the loss has fallen by so much in all."""
    growth, far = peak(x / scaling.units) / scaling.radius, horizon(x)
    fall /= scaling.objective_scale
    if problem.polyhedral and problem.quadratic:
        return growth > _WANDERED
    # A loss that falls faster than any quadratic would overflow before x is far out.
    return ((growth > far) & (fall > jnp.sqrt(far))) | (fall > (far**2) ** 2)


def _certified(
    suspected: jax.Array,
    prove: Callable[[Problem, Run], Run],
    problem: Problem,
    candidate: Run,
    best: Run,
    tol: jax.Array,
) -> Run:
    """The candidate with its claim if that can be proved, and else the run as it was."""
    suspected &= ~(best.error <= tol)
    proved = run_if(suspected, functools.partial(prove, problem), candidate.claiming(Claim.RUNNING))
    return choose(proved.running, best, proved)


def _as_ray(problem: Problem, run: Run) -> Run:
    ray = certificates.refined_ray(problem, run.ray)
    proved = certificates.is_descent_ray(problem, ray, run.lengths)
    return run._replace(ray=ray).claiming(proved * Claim.RAY)


def _as_infeasible(problem: Problem, run: Run) -> Run:
    y = certificates.refined_weights(problem, run.ray.origin, run.y)
    proved = certificates.is_infeasible(problem, run.ray.origin, y, run.lengths)
    return run._replace(y=y).claiming(proved * Claim.INFEASIBLE)


def _suggested_weights(
    phi: Subproblem, end: Trial, jacobian: Operator, sizes: kkt.Sizes, units: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The violations times their penalties, the problem's size, and whether they may conflict."""
    problem, eps = phi.problem, rounding(end.x)
    violations = phi.excess(end.shifted.moved(-phi.y / phi.penalties))
    # Rows that sit on their bounds balance the others with steps of either sign.
    steps, blur = phi.residuals(end.excess), _blur(phi, sizes)
    violations = jnp.where(jnp.abs(steps) <= blur, steps, violations)
    if problem.prox_term is not None:
        violations = problem.prox_term.put(violations, jnp.zeros_like(end.x))
    weights = phi.penalties * violations
    # Jᵀ weights is a difference of gradients, whose rounding error grows with the multipliers.
    noise = 4 * eps * jnp.clip(jnp.abs(phi.y), jnp.abs(weights), _ROUNDINGS * jnp.abs(weights))
    noise += jnp.where(
        problem.is_interval | (weights == 0), 0, eps * phi.penalties * jnp.abs(end.outputs)
    )
    (real,) = tally(peaks=[jnp.abs(violations) > _ROUNDINGS * blur])
    (extent,) = tally(peaks=[end.x / units])
    lengths = jnp.maximum(phi.length, extent) * units
    residual = jnp.abs(jacobian.rmatvec(weights)) - jacobian.column_norms(noise)
    amount = total(weights * violations)
    reach = certificates.reach(jacobian, amount, residual, lengths, linear=problem.linear)
    return weights, lengths, real & (reach > (1 if problem.polyhedral else horizon(lengths)))


def _blur(phi: Subproblem, sizes: kkt.Sizes) -> jax.Array:
    """The violation of each output that rounding may explain."""
    return _ROUNDINGS * rounding(phi.x) * sizes.row_norms * phi.length


def _extrapolated(phi: Subproblem, y: jax.Array, sizes: kkt.Sizes) -> jax.Array:
    """The multipliers, carried on along their last step until the first of them reaches 0.

    While x rests far from feasible they move along that line, and one that shrinks spoils the
    certificate until it is gone.
    """
    step = y - phi.y
    shrinking = (y * step < 0) & (jnp.abs(step) > phi.penalties * _blur(phi, sizes))
    (rate,) = tally(peaks=[jnp.where(shrinking & phi.problem.is_interval, step / y, 0)])
    return jnp.where(rate > 0, y + step / jnp.maximum(rate, 1 / _MAX_SKIPPED), y)


def _into_sets(phi: Subproblem, end: Trial) -> jax.Array:
    """x, moved onto the sets and kinks that hold it, if the loss is finite there."""
    problem, x = phi.problem, end.x
    direct = [term for term in problem.terms if term.image is None]
    if not direct and problem.box is None:
        return x
    for index, term in enumerate(direct):
        x = phi.nearest(term, end.shifted) if index == 0 else term.prox(x, 0.0)
    x = problem.onto_box(x, jnp.concatenate([end.excess < 0, end.excess > 0]))
    return x if problem.quadratic else jnp.where(problem.is_finite(x), x, end.x)
