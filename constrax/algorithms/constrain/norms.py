"""The squared norms of the rows' gradients, at a cost that does not grow with their number."""

import math

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.penalty import Step
from constrax.constraints.base import Constraints, OnPart, Pullback
from constrax.constraints.grids import Listed
from constrax.constraints.lattices import Pairs
from constrax.constraints.matrices import Linear

# Random directions a measurement. Four give a row's squared norm to about 70%.
_PROBES = 4
# The weight of a new measurement in the running mean, which brings that to about 25%.
_NEW_WEIGHT = 0.25
# A measurement this many times below the mean is no chance: the gradient has shrunk.
_SHRUNK = 30
# Steps between measurements of rows that are checked at every step.
_PERIOD = 16


def is_linear(family: Constraints, params: PyTree) -> bool:
    """Whether a family is known to be linear, so that its norms are cheap and exact."""
    if isinstance(family, OnPart):
        return family.part.picks_leaves(params) and is_linear(
            family.family, family.part.get(params)
        )
    if isinstance(family, Listed):
        return (pattern := family.grid.pattern(params)) is not None and pattern.affine
    return isinstance(family, Linear | Pairs)


def measured(family: Constraints, pullback: Pullback, old: jax.Array, step: Step) -> jax.Array:
    """The running means `old` after one more measurement. A mean of 0 is one not yet begun."""
    if is_linear(family, step.params):
        return (family.gradient_norms(step.params) ** 2).astype(old.dtype)
    if old.size <= _PROBES:
        each = jnp.eye(old.size, dtype=old.dtype)
        new = jax.vmap(lambda weights: trees.squared_norm(pullback(weights)))(each)
    else:
        # Hutchinson's estimate: (J z)ᵢ² has mean ‖∇cᵢ‖² if z has unit covariance. J is taken as the
        # transpose of the pullback, since a function with a custom VJP has no forward derivative.
        _, jacobian = jax.vjp(lambda weights: trees.flat(pullback(weights)), jnp.ones_like(old))
        positions = jnp.arange(_PROBES * trees.size(step.params)).reshape(_PROBES, -1)
        z = (step.draws.uniform(positions) - 0.5) * math.sqrt(12)
        new = jnp.mean(jax.vmap(jacobian)(z.astype(old.dtype))[0] ** 2, axis=0)
    kept = jnp.where(old > 0, jnp.minimum(old, _SHRUNK * new), new)
    return jnp.where((new > 0) & (new < jnp.inf), kept + _NEW_WEIGHT * (new - kept), old)


def refreshed(family: Constraints, pullback: Pullback, old: jax.Array, step: Step) -> jax.Array:
    """`measured` every few steps, and `old` in between."""
    due = step.count % _PERIOD == 0
    return jax.lax.cond(due, lambda: measured(family, pullback, old, step), lambda: old)
