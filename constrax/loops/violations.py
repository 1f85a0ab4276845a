"""The violations of a run's answer, member by member, measured over batches."""

from typing import Any

import jax
import jax.numpy as jnp

from constrax._core import reductions
from constrax._core.types import PyTree
from constrax.constraints import Constraints, Rows
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch, has_new_rows
from constrax.constraints.unions import labels, members_of, names_of
from constrax.loops.batches import Peak

Excess = jax.Array | Peak
"""How far a member is past its bounds on one batch, in the form in which batches combine."""


def excess(rows: Rows, per_example: bool) -> Excess:
    """Estimates of the same rows are averaged with their signs. Of examples, the worst counts."""
    if per_example:
        return Peak(reductions.largest(rows.values()))
    lower, upper = rows.bounds()
    return jnp.concatenate([rows.output - upper, lower - rows.output])


def excesses(constraints: Constraints, params: PyTree, data: PyTree) -> dict[str, Excess]:
    """By label, those of the members that the loss does not return."""
    found: dict[str, Excess] = {}
    for label, member in zip(labels(names_of(constraints)), members_of(constraints), strict=True):
        if depends_on_batch(member):
            rows = member.given(data).evaluate(params)
            found[label] = excess(rows, has_new_rows(member, params, data))
        elif not returned_in(member):
            found[label] = Peak(member.violation(params))
    return found


def worst(found: dict[str, Any]) -> dict[str, jax.Array]:
    """Each member's violation, from its excess over all batches."""
    return {
        label: value.value if isinstance(value, Peak) else reductions.largest(value)
        for label, value in found.items()
    }
