"""The loop of the interior-point method.

It has two phases, which share the Newton direction of `directions`.

1. The barrier phase follows the central path until a point passes the KKT check. See `steps`.
2. Polishing treats the sides that look active as equalities and drops the others, so that bounds
   are met exactly and idle multipliers are 0. Repeating that is the primal-dual active-set method
   of Hintermüller, Ito and Kunisch (2002). A warm start begins here.

Unlike Mehrotra's, the first point needs no factorisation: it is set by the problem's scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.precision import horizon, rounding
from constrax.solver.methods import restarts
from constrax.solver.methods.interior import steps
from constrax.solver.methods.interior.context import Context, Path
from constrax.solver.methods.interior.directions import Iterate, Sides, net, signed
from constrax.solver.methods.monitor import Run
from constrax.solver.model.outcome import Limits, Outcome
from constrax.solver.model.problem import Problem
from constrax.solver.model.scaling import Scaling
from constrax.solver.verdict import kkt

# Few solves that succeed need a third of this.
_MAX_BARRIER_STEPS = 300
# Without progress for so many steps, the barrier phase is at the limit of the arithmetic.
_PATIENCE = 6
# A right guess of the active set takes one or two steps. The others let a few sides change, and
# as many again are allowed within two digits of `tol`.
_POLISHING_STEPS = 5
# That guess is better for one more digit, unless the error has twice failed to halve.
_MARGIN = 0.1


class _Phase(NamedTuple):
    """The loop's carry. `polished` counts the steps of polishing, and is −1 before them."""

    point: Iterate
    path: Path
    best: Run
    polished: jax.Array


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """Where it stalls, it starts again with a scaling that is measured there."""
    return restarts.solve(_iterate, problem, start, limits, rescale=True)


def _iterate(problem: Problem, scaling: Scaling, start: Run, limits: Limits) -> Run:
    """From a warm start it only polishes."""
    sides, warm = Sides.of(problem), start.warm

    def iterate(state: _Phase) -> _Phase:
        point, path, best, polished = state
        at = problem.linearize(point.x, net(point.z))
        found = kkt.check(problem, at, net(point.z), scaling, limits.tol)
        # A step that was held back shows rest only if it changed nothing beyond rounding.
        rest = jnp.where(path.hindered, rounding(point.x), limits.tol)
        moving = best.is_moving(found, at, rest)
        progress = path.progress | moving & (found.error <= limits.tol)
        found = best.unless(moving | path.unresolved, found, limits.tol)
        polishing = polished >= 0
        best = best.observed(at, found, limits, progress, preferred=polishing)

        escaped = found.sizes.extent > horizon(point.x) * scaling.radius
        stuck = (best.idle >= _PATIENCE) | (path.steps >= _MAX_BARRIER_STEPS) | path.blocked
        sharp = found.error <= jnp.where(best.idle > 1, 1, _MARGIN) * limits.tol
        polish_next = polishing | sharp | stuck
        close = found.error <= limits.tol / _MARGIN**2
        finished = (found.error <= limits.aim) | (
            polished >= _POLISHING_STEPS * jnp.where(close, 2, 1)
        )
        finished |= (found.error <= limits.tol) & (best.idle > 0) & (polished > 1)
        best = best.checked(limits, polishing & finished | escaped | jnp.isnan(found.error))

        def step() -> _Phase:
            context = Context(problem, at, found, scaling, limits.tol, polish_next)
            new_point, new_path = steps.take(context, sides, point, path)
            stepped = best._replace(steps=best.steps + 1, saddle=new_path.concave)
            return _Phase(new_point, new_path, stepped, jnp.where(polish_next, polished + 1, -1))

        return jax.lax.cond(best.running, step, lambda: state._replace(best=best))

    z = jnp.where(sides.equality, signed(start.y), jnp.maximum(signed(start.y), 0))
    z = jnp.where(warm & (sides.inequality | sides.equality), z, 0)
    x = jnp.where(warm, start.x, problem.inside_box(start.x, scaling.units))
    first = _Phase(
        point=Iterate(x, jnp.zeros_like(z), z),
        path=Path.first(jnp.zeros_like(start.loss)),
        best=start,
        polished=jnp.where(warm, 0, -1).astype(jnp.int32),
    )
    return jax.lax.while_loop(lambda state: state.best.running, iterate, first).best
