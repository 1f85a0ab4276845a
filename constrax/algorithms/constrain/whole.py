"""A family that is checked whole at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions
from constrax.algorithms.constrain.measurement import is_linear, sampled_norms
from constrax.algorithms.constrain.penalty import Ascent, Check, Outcome, warm_up
from constrax.algorithms.constrain.step import Step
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

    def check(self, family: Constraints, step: Step) -> Check:
        """All rows."""
        rows, pullback = step.linearize(family)
        check_size(rows, self.multipliers)
        values = rows.values()

        def finish(check: Check, ascent: Ascent) -> Outcome:
            multipliers = ascent.at_each_step(step.response.integral_rate)
            mean = step.averaged(self.mean_multipliers, multipliers)
            moved = Whole(multipliers, mean, check.squared_norms, check.curvature)
            return Outcome(moved, reductions.largest(values), values)

        return Check(
            *(rows, pullback, self.multipliers, self.squared_norms, self.curvature),
            count=family.checks(step.params),
            finish=finish,
            penalty_scale=warm_up(step, is_linear(family, step.params)),
            sample_norms=lambda: sampled_norms(family, pullback, self.squared_norms, step),
            is_urgent=jnp.any((values > 0) & (self.squared_norms == 0)),
        )
