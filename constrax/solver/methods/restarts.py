"""What the two Newton methods share around their iteration: its scaling, and starting it again.

A method starts again from beside a saddle point, and from 0 if it has come to rest near that. A
point that rounding may have let pass is confirmed by one more start nearby. In a narrow valley,
the rounding of the steep walls' slopes hides the slope along the floor, and every point of the
floor passes the KKT check. The loss still tells them apart: from a minimum the method returns to
the same loss, and from a sloping floor to another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core.control import choose, is_one_of, run_if
from constrax._linalg.operators import probe
from constrax._linalg.precision import measured_noise, ratio
from constrax._linalg.tallies import peak, tally
from constrax.solver.methods.monitor import Run
from constrax.solver.model import scaling
from constrax.solver.model.outcome import Claim, Limits, Outcome, merged
from constrax.solver.model.problem import Linearization, Problem
from constrax.solver.model.scaling import Scaling
from constrax.solver.verdict import kkt

Iteration = Callable[[Problem, Scaling, Run, Limits], Run]

# A method starts again at most so often.
_RESTARTS = 2
# Beside means this share of each variable's size away, from where the curvature shows in the loss.
_KICK = 0.1
# The verdict measures with a scaling of its own, so a method aims for at most this share of `tol`.
_MARGIN = 0.1
# Two losses differ if they are so many times the noise apart, and this share of their size.
_BEYOND_NOISE, _APART = 3, 1e-2


class _Attempts(NamedTuple):
    """How many runs there were, their outcome, and whether another follows, and only to confirm."""

    made: jax.Array
    run: Run
    again: jax.Array
    confirming: jax.Array


def solve(
    iterate: Iteration, problem: Problem, start: Outcome, limits: Limits, *, rescale: bool
) -> Outcome:
    """Runs an iteration as often as needed. With `rescale`, a stall is a reason too."""
    limits = limits._replace(aim=jnp.minimum(limits.aim, _MARGIN * limits.tol))

    def attempt(carry: _Attempts) -> _Attempts:
        count, old, _, confirming = carry
        first, last = count == 0, (count == _RESTARTS + start.warm) | confirming
        x = jnp.where(old.saddle | confirming, _kicked(problem, old, count), old.x)
        at = problem.linearize(x, None)
        units = scaling.of(problem, at)
        units = units._replace(
            objective_scale=jnp.where(jnp.isnan(old.scale), units.objective_scale, old.scale)
        )
        blind, warm = _is_blind(problem, at, units) & ~last, old.warm & ~old.saddle & ~confirming
        begin = old.restarted(x, jnp.where(first | warm, old.y, 0), warm=warm)
        begin = Run.of(begin)._replace(
            scale=units.objective_scale, lengths=jnp.abs(x), saddle=blind
        )
        new = iterate(problem, units, begin.claiming(blind * Claim.STALLED), limits)
        lengths = jnp.where(new.saddle, jnp.maximum(new.lengths, units.units), new.lengths)
        new = new._replace(lengths=lengths, warm=jnp.bool_(False))

        # A stationary point stands, unless the restart has found a lower one.
        lower = (new.infeasibility <= jnp.sqrt(limits.tol)) & (new.loss < old.loss)
        lower |= new.claim == Claim.RAY
        either = choose(lower & ~confirming, new, old._replace(steps=new.steps))
        if _may_hide_a_valley(problem):
            either = run_if(confirming, lambda old: _confirmed(problem, old, new, limits), either)
        new = choose(old.claim == Claim.OPTIMAL, either, merged(old, new, limits.tol))
        if not problem.projection:
            new = choose(first, _at_zero(problem, new, units, limits), new)
        again = new.saddle & is_one_of(new.claim, Claim.OPTIMAL, Claim.INFEASIBLE)
        again |= (new.claim == Claim.STALLED) & (rescale | new.saddle | new.warm)
        # A warm start is not moved off the edge of the domain, where the loss may be undefined.
        again |= warm & (new.claim == Claim.NOT_FINITE)
        again &= ~last
        confirm = _is_doubtful(problem, new) & ~again & ~confirming
        return _Attempts(count + 1, new, again | confirm, confirm)

    carry = _Attempts(jnp.int32(0), Run.of(start), jnp.bool_(True), jnp.bool_(False))
    if problem.identity_hessian and not rescale:
        return Outcome(**attempt(carry).run.fields())
    return Outcome(**jax.lax.while_loop(lambda carry: carry.again, attempt, carry).run.fields())


def _is_blind(problem: Problem, at: Linearization, units: Scaling) -> jax.Array:
    """Whether a violated row has no gradient, as at the centre of a sphere or the tip of a cone."""
    if problem.linear:
        return jnp.bool_(False)
    violated = (at.outputs > problem.upper) | (at.outputs < problem.lower)
    return tally(peaks=[violated & (at.jacobian.row_norms(units.units) == 0)])[0]


def _kicked(problem: Problem, old: Run, label: jax.Array) -> jax.Array:
    """A fixed pseudo-random move has a part along any direction, and needs no eigenvector."""
    return problem.onto_box(old.x + _KICK * old.lengths * probe(old.x, label))


def _at_zero(problem: Problem, run: Run, units: Scaling, limits: Limits) -> Run:
    """A warm start at 0, if the run passed only because x is tiny beside its first point.

    A verdict knows no first point, and to it 10⁻⁹ is as far from 0 as 1 is.
    """
    extent = peak(run.x / units.units)
    vanished = (run.claim == Claim.OPTIMAL) & (extent > 0) & kkt.has_vanished(extent, units)
    zero = run._replace(x=problem.onto_box(0 * run.x), error=2 * limits.tol, warm=jnp.bool_(True))
    return choose(vanished, zero.claiming(Claim.STALLED), run)


def _may_hide_a_valley(problem: Problem) -> bool:
    """A projection has no valley, and float64 hides none with a condition number under 10¹⁵."""
    return not problem.identity_hessian and problem.target.dtype != jnp.float64


def _is_doubtful(problem: Problem, run: Run) -> jax.Array:
    return _may_hide_a_valley(problem) & (run.claim == Claim.OPTIMAL) & run.ill_conditioned


def _confirmed(problem: Problem, old: Run, new: Run, limits: Limits) -> Run:
    """The run that stands, given `new` from a start beside `old`."""
    noise = _BEYOND_NOISE * measured_noise(lambda x: problem.objective(problem.onto_box(x)), old.x)
    differs = jnp.abs(new.loss - old.loss) > noise + _APART * jnp.abs(old.loss)
    differs &= peak(ratio(new.x - old.x, old.lengths)) > _APART
    differs &= new.infeasibility <= limits.tol
    best = choose(differs & (new.loss < old.loss), new, old)
    # A clear minimum elsewhere says nothing against this one.
    refuted = differs & _is_doubtful(problem, new)
    best = best.claiming(jnp.where(refuted, Claim.STALLED, best.claim))
    return best._replace(error=jnp.where(refuted, 1, best.error))
