"""Families that depend on the batch: noisy estimates of fixed rows, or new rows at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import reductions
from constrax._core.types import PyTree
from constrax.algorithms.constrain import norms
from constrax.algorithms.constrain.penalty import Pull, Step, penalize
from constrax.algorithms.constrain.response import finite_or, ratio_where
from constrax.constraints import Constraints, Rows
from constrax.transforms.penalties import check_size

# The noise's variance is a mean over this many steps.
_NOISE_MEMORY = 100
# The multipliers move this many times more slowly than the filter whose output they integrate.
_FILTER_MARGIN = 2.5
# The filtered value is late. With that delay, momentum oscillates under the full penalty.
_DELAY_MARGIN = 0.5
# The filter spans at most this many steps, plus this share of the run so far. The penalty takes
# about ten spans to remove a violation. Were the span to follow a learning rate that decays to 0,
# a value that had wandered past its bound would stay there.
_LONGEST_FILTER = 50
_FILTER_GROWTH = 1 / 80
# The loss's usual gradient, as a share of its largest recent one.
_TYPICAL_GRADIENT = 0.5
# New rows are pushed 1.75 times their violation: an over-relaxed projection, stable below 2.
_OVER_RELAXATION = 3.5
# Their push may be this many force limits. Adam's second moment takes a thousandth of its square.
_NEW_ROW_LIMITS = 250


class Estimated(NamedTuple):
    """Rows whose values are known only through noise, and must hold on average.

    A stiff penalty on one batch's value would rectify the noise, and so tighten the constraint.
    It acts on a running mean instead. The mean's rate is the steady gain of a Kalman filter for a
    random walk: the distance that a step moves the value, over the noise. A value with a proxy
    jumps, and is treated as noisy too.

    Attributes:
        multipliers: λ.
        mean_multipliers: Its recent mean.
        squared_norms: Of the rows' gradients.
        curvature: As in `Penalty`.
        mean: The filtered outputs, less their bounds.
        last: The same of the last step alone.
        variance: The noise's, from successive differences.
    """

    multipliers: jax.Array
    mean_multipliers: jax.Array
    squared_norms: jax.Array
    curvature: jax.Array
    mean: jax.Array
    last: jax.Array
    variance: jax.Array

    @classmethod
    def start(cls, size: int, dtype: np.dtype) -> "Estimated":
        """The state before the first step."""
        zeros = {name: jnp.zeros(size, dtype) for name in cls._fields}
        return cls(**zeros | {"curvature": jnp.ones((), dtype)})

    def pull(self, family: Constraints, step: Step) -> Pull:
        """What the family asks of this step."""
        rows, pullback = family.linearize(step.params)
        check_size(rows, self.multipliers)
        squared_norms = norms.refreshed(family, pullback, self.squared_norms, step)
        # A bound may be noisy too.
        lower, upper = rows.bounds()
        origin = finite_or(upper, finite_or(lower, jnp.zeros_like(lower)))
        output, count = rows.output - origin, step.count.astype(self.mean.dtype)

        jump = jnp.where(count > 0, (output - self.last) ** 2 / 2, 0)
        variance = self.variance + (jump - self.variance) / jnp.clip(count, 1, _NOISE_MEMORY)
        variance = finite_or(variance, self.variance)
        # With an exact loss, steps vanish wherever the multipliers balance it, right or wrong.
        gain = step.response.gain_under_load(step.force_limit)
        unopposed = gain * _TYPICAL_GRADIENT * step.response.peak_gradient
        motion = jnp.maximum(step.response.squared_step, unopposed**2) * squared_norms
        trust = reductions.root(ratio_where(motion < variance, motion, variance, 1))
        trust = jnp.maximum(trust, 1 / (_LONGEST_FILTER + _FILTER_GROWTH * count))
        rate = jnp.maximum(trust, 1 / (count + 1))
        mean = finite_or(self.mean + rate * (output - self.mean), self.mean)

        # The mean of earlier batches is independent of this one's gradient, so that their product
        # has no bias. A value that is not finite still reaches the update.
        seen = Rows(self.mean + 0 * output, lower - origin, upper - origin)
        # A sign-based optimizer's penalty is stiffer than its gain warrants, but not for noise.
        softer = gain / step.response.gain
        trust = _DELAY_MARGIN * jnp.where(trust < 1, jnp.minimum(trust * softer, 1), 1)
        penalty = penalize(
            seen, pullback, self.multipliers, squared_norms, self.curvature, step, trust
        )

        def finish(share: jax.Array) -> Estimated:
            delay = 1 / step.response.integral_rate + _FILTER_MARGIN / rate
            multipliers = penalty.ascend(share / delay)
            return Estimated(
                multipliers=multipliers,
                mean_multipliers=step.averaged(self.mean_multipliers, multipliers),
                squared_norms=squared_norms,
                curvature=penalty.curvature,
                mean=mean,
                last=finite_or(output, self.last),
                variance=variance,
            )

        return Pull(
            held=pullback(self.multipliers),
            push=penalty.push,
            violation=reductions.largest(seen._replace(output=mean).values()),
            checks=family.checks(step.params),
            finish=finish,
        )


def pull_of_new_rows(family: Constraints, step: Step, state: PyTree) -> Pull:
    """The pull of rows that no later batch repeats. They get no multipliers, so `state` stays.

    The push is sized to project onto them, as in the stochastic proximal point method. It has to
    stand in for all the steps on which a row is not seen, so it may exceed the force limit.
    """
    rows, pullback = family.linearize(step.params)
    zeros = jnp.zeros(rows.output.shape, step.force_limit.dtype)
    squared_norms = norms.measured(family, pullback, zeros, step)
    # Momentum carries a single push on, this many times farther than the gain shows.
    carry = jnp.sqrt(1 + 2 * step.response.lag)
    within_reach = step.response.force_within_reach(step.params) / carry
    limit = jnp.clip(within_reach, step.force_limit, _NEW_ROW_LIMITS * step.force_limit)
    step, curvature = step._replace(force_limit=limit), jnp.ones_like(limit)
    penalty = penalize(
        rows, pullback, zeros, squared_norms, curvature, step, _OVER_RELAXATION / carry
    )
    return Pull(
        held=optax.tree.zeros_like(penalty.push),
        push=penalty.push,
        violation=reductions.largest(rows.values()),
        checks=family.checks(step.params),
        finish=lambda share: state,
        limited=False,
    )
