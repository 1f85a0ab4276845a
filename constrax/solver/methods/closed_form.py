"""The projection onto one set, which the set itself knows."""

import jax
import jax.numpy as jnp

from constrax._linalg.tallies import peak
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.problem import Problem


def point(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """x and its multipliers, which can be differentiated as they are."""
    x = problem.onto_sets(problem.target)
    return x, (problem.target - x)[: problem.size]


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    x, y = point(problem)
    claim = jnp.where(jnp.isfinite(peak(x)), Claim.OPTIMAL, Claim.NOT_FINITE)
    return start._replace(x=x, y=y).claiming(claim)
