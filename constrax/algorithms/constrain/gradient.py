"""The sequence that every member goes through: measure if that is due, penalize, and pull back."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile.inspection import always_zero
from constrax._core import trees
from constrax._core.control import computed_if
from constrax._core.types import PyTree
from constrax.algorithms.constrain.knobs import K
from constrax.algorithms.constrain.measurement import is_due, measure
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where, share_within
from constrax.algorithms.constrain.penalty import Check, Penalty
from constrax.algorithms.constrain.response import opposing_gradient
from constrax.algorithms.constrain.step import Step


class Penalized(NamedTuple):
    """A gradient with the constraints' own added.

    Attributes:
        gradient: g + Σ [λᵢ + ρᵢcᵢ]₊ ∇cᵢ, clipped.
        penalties: Of each check, as measured.
        opposing: The loss's `opposing_gradient`.
        is_saturated: Whether the clipping took anything off.
    """

    gradient: PyTree
    penalties: list[Penalty]
    opposing: jax.Array
    is_saturated: jax.Array


def penalized(
    gradient: PyTree, loss_norms: jax.Array, checks: list[Check], step: Step
) -> Penalized:
    """Adds the checks' gradients to one in which the loss's part has these norms by leaf."""
    is_urgent = functools.reduce(jnp.logical_or, [check.is_urgent for check in checks])
    found = computed_if(is_due(step.calls, is_urgent), lambda: measure(checks, step)[0])
    measured = map(lambda m, check: m.applied_to(check), step.replicas.mean(found), checks)
    penalties, parts = zip(*(_pulled_back(check, step) for check in measured), strict=True)
    added = functools.reduce(optax.tree.add, parts)
    total = optax.tree.add(gradient, added)

    # Large multipliers on curved rows would make plain descent diverge, and deafen Adam.
    limit = jnp.maximum(step.limit, K("CLIP", 4) * jnp.linalg.norm(loss_norms))
    for check, part in zip(checks, parts, strict=True):
        if check.is_noisy:
            # But clipping a noisy gradient would bias it against the rare batches that matter.
            is_exempt = step.response.has_bounded_steps | (check.multipliers is None)
            limit += jnp.where(is_exempt, trees.norm(part), 0)
    share = share_within(limit, trees.norm(total))
    opposing = opposing_gradient(loss_norms, trees.leaf_norms(added))
    return Penalized(optax.tree.scale(share, total), list(penalties), opposing, share < 1)


def warn_if_flat(check: Check, name: str | None) -> None:
    """Warns if the program of a member shows that it has no gradient."""
    if check.rows.output.size and all(always_zero(check.pullback, check.rows.output)):
        warn_of_no_gradient("a constraint" if name is None else f"the constraint {name!r}")


def warn_of_no_gradient(subject: str) -> None:
    """The warning for a constraint that nothing can enforce."""
    warnings.warn(
        f"{subject} has no gradient in the parameters that are trained, so training ignores it. "
        "For a share or a count use constrax.rates, or give it a smooth stand-in with "
        "constraints.with_proxy; in a loss, return value + proxy - stop_gradient(proxy).",
        stacklevel=2,
    )


def _pulled_back(check: Check, step: Step) -> tuple[Penalty, PyTree]:
    """A check's penalty and its gradient, by one backward pass."""
    penalty = Penalty.of(check, step)
    weights = penalty.weights
    if check.remembered is not None:
        weights -= check.remembered[1]
    gradient = trees.widen(check.pullback(weights))

    # The Rayleigh quotient of these weights is a lower bound on the curvature, and comes free.
    squares = jnp.sum(weights**2 * check.squared_norms)
    quotient = ratio_where(squares > TINY, trees.squared_norm(gradient), squares, 0)
    curvature = finite_or(jnp.maximum(check.curvature, quotient), check.curvature)
    if check.multipliers is None:
        # The gradient is the penalty's alone, so it can still be corrected.
        share = ratio_where(curvature > 0, check.curvature, curvature, 0)
        gradient = optax.tree.scale(share, gradient)
    elif not check.is_noisy:
        penalty = Penalty.of(check._replace(curvature=curvature), step)

    if check.remembered is not None:
        gradient = optax.tree.add(gradient, check.remembered[0])
    return penalty, step.replicas.mean(gradient) if check.is_noisy else gradient
