"""A sparse linear or quadratic program, handed to PIQP in one call.

It claims every point that PIQP ends at, since the judge has a test of its own. It stalls at once
where there is no such point: if the loss is not convex, in an exported program, or off the CPU.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import host
from constrax._core import watch
from constrax._linalg.sparse_qp import QuadraticProgram, Values
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import sparse_entries


def solve(problem: Problem, start: Outcome, limits: Limits) -> Outcome:
    """The first guess is not used."""
    at, width = problem.linearize(jnp.zeros_like(start.x), start.y), start.x.size
    sparsity, hessian, rows = sparse_entries(problem, at)
    free = (0, width if problem.box is None else 0)
    lower = jnp.pad(problem.lower - at.outputs, free, constant_values=-jnp.inf)
    upper = jnp.pad(problem.upper - at.outputs, free, constant_values=jnp.inf)
    found = host.call(
        functools.partial(_on_host, sparsity.program),
        jax.ShapeDtypeStruct((width + lower.size + 2,), start.x.dtype),
        limits.tol,
        limits.steps - start.steps,
        jnp.int32(watch.NOBODY) if limits.watch is None else limits.watch,
        *Values(hessian, at.gradient, rows, lower, upper),
    )
    x, y, steps, ran = found[:width], found[width : width + problem.size], found[-2], found[-1] > 0
    ended = start._replace(
        x=jnp.where(ran, x, start.x), y=y, steps=start.steps + steps.astype(jnp.int32)
    )
    return ended.claiming(jnp.where(ran, Claim.OPTIMAL, Claim.STALLED))


def _on_host(
    program: QuadraticProgram,
    tol: np.ndarray,
    steps: np.ndarray,
    name: np.ndarray,
    *arrays: np.ndarray,
) -> np.ndarray:
    """x, y, the steps and 1, in one vector; or zeros."""
    values, seconds = Values(*arrays), functools.partial(watch.seconds_left, name)
    answer = None
    if steps > 0 and seconds() > 0:
        answer = program.solve(values, float(tol), int(steps), seconds)
    if answer is None or not np.isfinite(answer.x).all():
        return np.zeros(values.gradient.size + values.lower.size + 2)
    return np.r_[*answer, 1]
