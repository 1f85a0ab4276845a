"""A family that is checked whole at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions
from constrax.algorithms.constrain import norms
from constrax.algorithms.constrain.penalty import Pull, Step, easing, penalize
from constrax.constraints import Constraints
from constrax.transforms.penalties import check_size


class Whole(NamedTuple):
    """Each row's multiplier, its recent mean and ‖∇cᵢ‖², and the curvature of all the rows."""

    multipliers: jax.Array
    mean_multipliers: jax.Array
    squared_norms: jax.Array
    curvature: jax.Array

    @classmethod
    def start(cls, size: int, dtype: np.dtype) -> "Whole":
        """The state before the first step."""
        multipliers, means, squared_norms = (jnp.zeros(size, dtype) for _ in range(3))
        return cls(multipliers, means, squared_norms, curvature=jnp.ones((), dtype))

    def pull(self, family: Constraints, step: Step) -> Pull:
        """What the family asks of this step."""
        rows, pullback = family.linearize(step.params)
        check_size(rows, self.multipliers)
        squared_norms = norms.refreshed(family, pullback, self.squared_norms, step)
        trust = easing(step, norms.is_linear(family, step.params))
        penalty = penalize(
            rows, pullback, self.multipliers, squared_norms, self.curvature, step, trust
        )

        def finish(share: jax.Array) -> Whole:
            multipliers = penalty.ascend(share * step.response.integral_rate)
            mean = step.averaged(self.mean_multipliers, multipliers)
            return Whole(multipliers, mean, squared_norms, penalty.curvature)

        return Pull(
            held=pullback(self.multipliers),
            push=penalty.push,
            violation=reductions.largest(rows.values()),
            checks=family.checks(step.params),
            finish=finish,
        )
