"""Looking into a run from outside its loop: at its data before, and at a divergence after."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from constrax._compile import compiled
from constrax._compile.staging import Staged, stage
from constrax._core import checks
from constrax._core.types import PyTree
from constrax.constraints.base import first_not_finite
from constrax.constraints.residuals import returned_in
from constrax.loops.batches import Cursor, Source
from constrax.loops.job import Job
from constrax.rates.reports import check_data
from constrax.result import Cause, Divergence, Result, Status
from constrax.transforms.penalties import families_used
from constrax.transforms.readers import answers

# A method that samples a larger family may be doing so because it does not fit in memory.
_MOST_CHECKS = 2**24


def check_rates(job: Job, params: PyTree, state: PyTree, batch: PyTree, data: PyTree) -> None:
    """Checks the rates that a run constrains against its rows, while their values can be seen."""
    if checks.is_traced(data):
        return
    with families_used() as used:
        if any(answers(state, "wants_data_check")):
            jax.eval_shape(lambda *args: job.step(*args), params, state, batch)
    families = {id(family): family for family, _ in [*used.values(), (job.constraints, None)]}
    for family in families.values():
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            check_data(family, params, data)


def explained(result: Result, job: Job, source: Source) -> Result:
    """The result with the root cause of its divergence.

    The loop itself sees only the loss, the parameters and the state. Under `jit` and `vmap` it is
    left at that, since this search would have to be compiled into every run.
    """
    if checks.is_traced(result) or int(result.status) != Status.DIVERGED:
        return result
    batch = compiled.call(_next_batch, source, result.state.cursor)
    args = result.params, result.state.optimizer, batch, result.divergence
    search = stage(lambda *args: _search(job, *args), *args)
    return result._replace(divergence=compiled.call(Staged.__call__, search, *args))


def _next_batch(source: Source, cursor: Cursor) -> PyTree:
    return source.batch(source.draw(cursor, 1), jnp.int32(0))


def _search(job: Job, params: PyTree, state: PyTree, batch: PyTree, seen: Divergence) -> Divergence:
    with families_used() as used:
        job.step(params, state, batch)
    structure = jax.tree.structure(params)
    families = [family for family, sees in used.values() if sees == structure]
    constraint = _first_broken(families, params, batch)
    if job.constraints is not None:
        given = _first_broken([job.constraints], params, batch)
        constraint = jnp.where(given >= 0, given, constraint)
    causes = {
        Cause.DERIVATIVES: ~_finite(jax.grad(job.loss_on)(params, batch)),
        Cause.CONSTRAINT: constraint >= 0,
        Cause.DATA: (seen.cause == int(Cause.LOSS)) & ~_finite(batch),
    }
    found = [seen.cause, *(holds * jnp.int32(cause) for cause, holds in causes.items())]
    return seen._replace(cause=jnp.max(jnp.stack(found)), constraint=constraint)


def _first_broken(families: list[Any], params: PyTree, batch: PyTree) -> jax.Array:
    """As `first_not_finite`, with the families numbered one after another."""
    found, start = jnp.int32(-1), 0
    for family in families:
        if returned_in(family):
            # Its numbering would need the loss.
            break
        # A family that was built within the optimizer's own control flow cannot be used outside.
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            family = family.given(batch)
            if family.checks(params) <= _MOST_CHECKS:
                index = first_not_finite(family, params)
                found = jnp.where((found < 0) & (index >= 0), start + index, found)
            start = min(start + family.size(params), checks.MAX_COUNT - _MOST_CHECKS)
    return found


def _finite(tree: PyTree) -> jax.Array:
    real = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in real], bool))
