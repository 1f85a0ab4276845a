"""Rows whose values are known only through noise, and must hold on average."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions, trees
from constrax.algorithms.constrain.examples import new_row_limit
from constrax.algorithms.constrain.measurement import sampled_norms
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where
from constrax.algorithms.constrain.penalty import Ascent, Check, Outcome, Penalty
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints, Rows
from constrax.transforms.penalties import check_size

# The noise's variance is a mean over this many steps.
_NOISE_MEMORY = 100
# The filtered value is late. With that delay, momentum oscillates under the full penalty.
_DELAY_MARGIN = 0.5
# The filter spans at most this many steps, plus this share of the run so far. The penalty takes
# about ten spans to remove a violation. Were the span to follow a learning rate that decays to 0,
# a value that had wandered past its bound would stay there.
_LONGEST_FILTER = 50
_FILTER_GROWTH = 1 / 80
# The loss's usual gradient over the peak of the part that opposes the rows.
_TYPICAL_GRADIENT = 0.75
# A jump of four standard deviations suggests that the gradient has grown since it was measured.
_SURPRISE = 4.0
# The multipliers move this many times more slowly than the filter.
_FILTER_MARGIN = 2.5
# That rate is reached at this share of the run, or at once if a value is this many standard
# deviations from its bound.
_RAMP, _CLEAR_EVIDENCE = 0.5, 10.0
# A model with at most this many parameters has little to learn first, and starts at that rate.
_SMALL_MODEL = 30
# A multiplier's logarithm moves by up to this over the run's length in a step, fading to 0,
_RELATIVE_RATE = 12.0
# if it is at least one part in this many from its own recent mean,
_DRIFT = 10.0
# and its value at least this many standard deviations from its bound,
_LEAST_EVIDENCE = 0.2
# but at no more than this many times the damped rate.
_FASTEST = 20.0
# After a far start, that would leave a small model's multiplier too large for the rest of the run.
# Its speed goes on rising with the evidence, up to this factor. More speed on less evidence would
# turn skewed noise into a violation.
_SMALL_SPEEDUP = 2.0
# Growing from next to nothing would take most of a short run. So under a clear violation it moves
# as if its gradient were at least this share of the loss's.
_HEAD_START = 0.35


class Estimated(NamedTuple):
    """The state of rows that each batch estimates.

    A stiff penalty on one batch's value would rectify the noise, and so tighten the constraint.
    It acts on a running mean instead. The mean's rate is the steady gain of a Kalman filter for a
    random walk: the distance that a step moves the value, over the noise. A value with a proxy
    jumps, and is treated as noisy too.

    Attributes:
        multipliers: λ.
        mean_multipliers: Its recent mean.
        squared_norms: Of the rows' gradients.
        curvature: As in `Check`.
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

    def check(self, family: Constraints, step: Step, *, filters: bool = True) -> Check:
        """All rows, at their filtered values unless each is one example's, and so exact."""
        rows, pullback = step.linearize(family)
        check_size(rows, self.multipliers)
        # A bound may be noisy too.
        lower, upper = rows.bounds()
        origin = finite_or(upper, finite_or(lower, 0))
        own = Rows(rows.output - origin, lower - origin, upper - origin)
        shared = step.replicas.mean(own)
        gain = self._gain(step) if filters else jnp.ones_like(self.mean)
        rate = jnp.maximum(gain, 1 / (step.position.steps.astype(gain.dtype) + 1))
        # The mean of earlier batches is independent of this one's gradient, so that their product
        # has no bias. A value that is not finite still reaches the update.
        filtered = shared._replace(output=self.mean + 0 * shared.output)

        def finish(check: Check, ascent: Ascent) -> Outcome:
            moved = self._including(shared.output, step, rate * ascent.has_stepped)
            # Ascent sums the batches itself, so the filter would only delay it.
            latest = check._replace(rows=shared._replace(output=moved.last))
            unfiltered = ascent._replace(penalty=ascent.penalty._replace(check=latest))
            multipliers = unfiltered.at_each_step(self._ascent_rate(ascent.penalty, rate))
            moved = moved._replace(
                multipliers=multipliers,
                mean_multipliers=step.averaged(self.mean_multipliers, multipliers),
                squared_norms=check.squared_norms,
                curvature=check.curvature,
            )
            values = shared._replace(output=moved.mean).values()
            if not filters:
                each = step.replicas.joined(own.values()).reshape(-1, values.size)
                values = reductions.largest(each.T, -jnp.inf)
            return Outcome(moved, reductions.largest(values), values)

        usual = jnp.maximum(self.variance, step.response.squared_step * self.squared_norms)
        usual *= step.position.calls_per_step
        is_surprise = (shared.output - self.last) ** 2 > _SURPRISE**2 * usual
        is_urgent = jnp.where(self.squared_norms > 0, is_surprise, filtered.values() > 0)
        # Idle rows may cancel in a measurement, which then leaves their penalty no limit to use.
        is_urgent |= (shared.values() > 0) & (step.response.peak_gradient == 0)
        # A sign-based optimizer's penalty is stiffer than its η warrants, but not for noise.
        softer = step.step_size / step.response.step_size
        scale = _DELAY_MARGIN * jnp.where(gain < 1, jnp.minimum(gain * softer, 1), 1)
        # The next example in a place may have a far longer gradient than the last.
        norms = jnp.maximum(self.squared_norms, 0 if filters else jnp.mean(self.squared_norms))
        return Check(
            filtered if filters else shared,
            *(pullback, self.multipliers, norms, self.curvature),
            count=family.checks(step.params),
            finish=finish,
            penalty_scale=scale if filters else jnp.ones_like(scale),
            limit=None if filters else new_row_limit(step),
            sample_norms=lambda: sampled_norms(family, pullback, self.squared_norms, step),
            is_urgent=jnp.any(is_urgent),
            reliability=gain,
            is_noisy=True,
        )

    def _ascent_rate(self, penalty: Penalty, filter_rate: jax.Array) -> jax.Array:
        """α for each row.

        Early in a run, a violation that is small beside the noise mostly goes by itself as the
        network learns, and a multiplier would only add that noise to the gradient. So the rate
        starts low. And a noisy norm overstates how fast a value responds, so a multiplier that is
        on its way moves in proportion to its size, as in the exponential method of multipliers.
        """
        step, noise = penalty.step, reductions.root(self.variance)
        damped = 1 / (1 / step.response.integral_rate + _FILTER_MARGIN / filter_rate)
        gap = jnp.abs(penalty.check.rows.values())
        evidence = ratio_where(gap < _CLEAR_EVIDENCE * noise, gap / _CLEAR_EVIDENCE, noise, 1)
        ramp = jnp.maximum(evidence, step.progress / _RAMP) ** 2
        smallness = min(_SMALL_MODEL / max(trees.size(step.params), 1), 1)
        ramp = jnp.clip(ramp, smallness, 1)
        speedup = 1 + (_SMALL_SPEEDUP - 1) * smallness
        term = penalty.rho * jnp.maximum(gap / speedup, _LEAST_EVIDENCE * noise)
        drift = _DRIFT * jnp.abs(self.multipliers - self.mean_multipliers)
        size = jnp.minimum(jnp.abs(self.multipliers), drift) * reductions.root(self.squared_norms)
        head_start = _HEAD_START * evidence * step.response.peak_gradient
        size = jnp.where(penalty.check.rows.values() > 0, jnp.maximum(size, head_start), size)
        change = (1 - step.progress) * _RELATIVE_RATE / step.horizon * size
        relative = ratio_where(term > TINY, change, term, 0)
        # A small model's norm is right unless the filter has found noise.
        fastest = 1 + (_FASTEST - 1) * (1 - smallness * filter_rate)
        return jnp.clip(relative, ramp * damped, fastest * damped)

    def _gain(self, step: Step) -> jax.Array:
        """The filter's steady gain for each row."""
        # With an exact loss, steps vanish wherever the multipliers balance it, right or wrong.
        unopposed = step.step_size * _TYPICAL_GRADIENT * step.response.peak_gradient
        motion = jnp.maximum(step.response.squared_step, unopposed**2) * self.squared_norms
        gain = reductions.root(ratio_where(motion < self.variance, motion, self.variance, 1))
        steps = step.position.steps.astype(gain.dtype)
        return jnp.maximum(gain, 1 / (_LONGEST_FILTER + _FILTER_GROWTH * steps))

    def _including(self, output: jax.Array, step: Step, rate: jax.Array) -> "Estimated":
        """The filter after one more call. The calls of one step count as one batch."""
        steps, call, calls_per_step = (jnp.asarray(n, output.dtype) for n in step.position)
        jump = (output - self.last) ** 2 / (calls_per_step + 1)
        variance = self.variance + (jump - self.variance) / jnp.clip(steps, 1, _NOISE_MEMORY)
        variance = jnp.where((steps > 0) & (call == 0), variance, self.variance)
        last = self.last + (output - self.last) / (call + 1)
        moved = self._replace(
            mean=self.mean + rate * (last - self.mean), last=last, variance=variance
        )
        return jax.tree.map(finite_or, moved, self)
