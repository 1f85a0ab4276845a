"""The projection onto one set, which the set itself knows."""

import jax.numpy as jnp

from constrax._linalg.tallies import peak
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.problem import Problem


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """It takes no steps."""
    x = problem.onto_sets(problem.target)
    claim = jnp.where(jnp.isfinite(peak(x)), Claim.OPTIMAL, Claim.NOT_FINITE)
    return start._replace(x=x, y=(problem.target - x)[: problem.size]).claiming(claim)
