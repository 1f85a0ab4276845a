"""The weights of the proximal terms that regularise each step.

Large ones keep the factors accurate without pivoting, and small ones let x and z travel. So each
starts large, falls while it is what holds the iteration back, and rises when the factors fail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.precision import rounding
from constrax._linalg.tallies import tally
from constrax.solver.model.problem import Storage

# The weights are these powers of the rounding error. At the first, their product is that error,
# which Gill, Saunders and Shinnerl (1996) show to be enough for stable factors.
_LARGEST, _SMALLEST = 0.5, 1.2
# A dense matrix is formed as H + Jᵀ W J, and with a larger W too few digits of H would be left.
_SMALLEST_DUAL_IF_DENSE = 0.8
# A term holds the iteration back once it is this share of both the residual and the duality gap.
_HINDRANCE = 1e-2
_FALL, _PRIMAL_RISE, _DUAL_RISE = 0.1, 10, 100


def hinders(
    step: jax.Array, left: jax.Array, residual: jax.Array, scales: jax.Array, gap: jax.Array
) -> jax.Array:
    """Whether a proximal term held back a step of x or of z, and so `left` much of the residual."""
    left, before, work = tally(peaks=[left / scales, residual / scales], sums=[left * step])
    return (left > _HINDRANCE * before) & (work > _HINDRANCE * gap)


class Regularization(NamedTuple):
    """The weights on the changes of x and of z, relative to the problem's scales."""

    primal: jax.Array
    dual: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Regularization":
        return cls(zero + rounding(zero) ** _LARGEST, zero + rounding(zero) ** _LARGEST)

    def adapted(
        self, storage: Storage, failed: jax.Array, lower_primal: jax.Array, lower_dual: jax.Array
    ) -> "Regularization":
        """The next weights. `failed` says that the last factors needed an inertia shift."""
        eps = rounding(self.primal)

        def moved(weight: jax.Array, rise: float, lower: jax.Array, power: float) -> jax.Array:
            weight = jnp.where(failed, rise * weight, jnp.where(lower, _FALL * weight, weight))
            return jnp.clip(weight, eps**power, eps**_LARGEST)

        smallest = _SMALLEST if storage is Storage.SPARSE else _SMALLEST_DUAL_IF_DENSE
        return Regularization(
            moved(self.primal, _PRIMAL_RISE, lower_primal, _SMALLEST),
            moved(self.dual, _DUAL_RISE, lower_dual, smallest),
        )
