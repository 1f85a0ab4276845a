"""How an optimizer responds to gradients, which is all that `constrain` knows about it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where
from constrax.algorithms.constrain.probe import COUNTS, MAGNITUDES, TEST_STEPS, Frozen, trial_steps
from constrax.transforms.common import Optimizer

# The lag of a momentum of 0.9, assumed where the test shows nothing.
_USUAL_LAG = 9.0
# A running mean comes out of the test's turn at no more than half the speed that it had this many
# steps before. An optimizer that keeps this share of it is sign-based.
_STEPS_BEFORE_TURN, _KEPT_SPEED = 3, 0.75
# The step size is a mean over this many steps: several lags, yet short enough to follow a schedule.
_STEP_MEMORY = 50
# The loss's largest recent gradient is forgotten as slowly as Adam forgets its second moment.
_PEAK_DECAY = 0.999
# The limit over that peak, at the start of a run and at its end. The first overrules the loss but
# leaves it a say in which parameters give way. The second makes sure that the bound is reached.
_FIRST_RATIO, _LAST_RATIO = 2.0, 26.0
# The share of the norm of the loss's gradient that opposes a constraint even if it is all noise.
_NOISE_SHARE = 0.25
# The share of the parameters' norm that a penalty may move them in one step, whatever the loss.
_REACH = 0.05
# An integrator in a loop with a delay is well damped at a rate of this over the delay.
_INTEGRAL = 0.4
# The steps in which the penalty would remove a violation if the optimizer had no lag.
_PENALTY_DELAY = 2.0


class Response(NamedTuple):
    """What is known of an optimizer. The first five come from a test in `start`, and stay.

    Attributes:
        lag: The steps by which momentum delays a change of direction.
        sign_based: 1 if steps keep their length however small the gradient, as Lion's do.
        horizon: Twice the steps in which the learning rate falls to half its peak, which is the
            length of a cosine or a linear schedule. 0 if it never does.
        linear_limit: The gradient up to which steps grow in proportion. Next to 0 for Adam.
        linear_step_size: The length of a step over that of its gradient, below that limit.
        step_size: η, the same ratio in training, from the next two.
        squared_step: The running mean of the steps' squared lengths.
        squared_gradient: That of the gradients, in the entries that moved.
        peak_gradient: The recent peak of `opposing_gradient`.
    """

    lag: jax.Array
    sign_based: jax.Array
    horizon: jax.Array
    linear_limit: jax.Array
    linear_step_size: jax.Array
    step_size: jax.Array
    squared_step: jax.Array
    squared_gradient: jax.Array
    peak_gradient: jax.Array

    @classmethod
    def start(cls, optimizer: Optimizer, params: PyTree, frozen: Frozen) -> "Response":
        """The response as the optimizer's steps on test gradients show it."""
        steps, scheduled = trial_steps(optimizer, params, frozen)
        ratios = jnp.max(-steps[:, :TEST_STEPS], axis=1) / MAGNITUDES
        known = ratios[0] > 0
        step_size = jnp.where(known, ratios[0], 1)
        proportional = known & (jnp.cumsum(ratios < step_size / 2) == 0)
        least = MAGNITUDES[0] * math.sqrt(trees.size(params))
        limit = jnp.max(jnp.where(proportional, MAGNITUDES, 0), initial=least)
        # A running mean with a lag τ turns τ ln 3 steps after its input goes from 1 to −½.
        middle = steps[len(MAGNITUDES) // 2]
        turned = middle[TEST_STEPS:] > 0
        turn = jnp.argmax(turned)
        lag = jnp.where(turned.any(), turn / math.log(3), _USUAL_LAG)
        before = jnp.abs(middle[TEST_STEPS + turn - _STEPS_BEFORE_TURN])
        sign_based = middle[TEST_STEPS + turn] > _KEPT_SPEED * before
        found = lag, sign_based, _horizon(jnp.abs(scheduled)), limit, step_size, step_size, 0, 0, 0
        return cls(*(jnp.array(value, trees.working_dtype(params)) for value in found))

    @classmethod
    def unpack(cls, packed: jax.Array) -> "Response":
        """The inverse of `pack`."""
        lag, both, *rest = jnp.unstack(packed)
        return cls(lag, both % 2, both // 2, *rest)

    def pack(self) -> jax.Array:
        """All in one array, since each array of a state adds microseconds to a call from Python.

        State format 1 has eight entries, so a flag and a whole number share one.
        """
        return jnp.stack([self.lag, self.sign_based + 2 * self.horizon, *self[3:]])

    @property
    def delay(self) -> jax.Array:
        """The steps in which the penalty removes a small violation."""
        return _PENALTY_DELAY + self.lag

    @property
    def integral_rate(self) -> jax.Array:
        """α, the share of the penalty's term that passes to the multipliers in a step."""
        return _INTEGRAL / self.delay

    @property
    def carry(self) -> jax.Array:
        """How many times farther than η shows momentum carries one step's gradient."""
        return jnp.sqrt(1 + 2 * self.lag)

    @property
    def has_bounded_steps(self) -> jax.Array:
        """Whether a larger gradient than the loss's would not make a longer step, as with Adam."""
        return self.peak_gradient > self.linear_limit

    def limit(self, extent: jax.Array, progress: jax.Array) -> jax.Array:
        """F, the most that the gradient of a penalty may be.

        Beyond its linear range, a larger gradient moves an optimizer no faster. It only inflates
        the second moment, after which the loss's gradient goes unheard for thousands of steps.
        """
        decayed = jnp.minimum(self.step_size / self.linear_step_size, 1)
        linear = jnp.minimum(self.linear_limit, self.within_reach(extent) * decayed)
        ratio = _FIRST_RATIO + (_LAST_RATIO - _FIRST_RATIO) * progress**2
        return jnp.maximum(ratio * self.peak_gradient, linear)

    def loaded_step_size(self, limit: jax.Array) -> jax.Array:
        """The step size by which to set a penalty.

        Near rest, a sign-based optimizer takes full steps on a vanishing gradient. Its η grows
        without bound and a penalty would fade, so η counts as that on the loss's gradient.
        """
        on_loss = root(self.squared_step) / jnp.clip(self.peak_gradient, self.linear_limit, limit)
        capped = (self.sign_based > 0) & (self.squared_step > TINY)
        return jnp.where(capped, jnp.minimum(self.step_size, on_loss), self.step_size)

    def within_reach(self, extent: jax.Array) -> jax.Array:
        """The gradient that would move the parameters a safe share of their extent."""
        return _REACH * extent / self.step_size

    def step_change(self, before: "Response") -> jax.Array:
        """The factor by which the steps' mean square has changed."""
        known = before.squared_step > 0
        return ratio_where(known, self.squared_step, before.squared_step, 1)

    def after(self, gradient: PyTree, step: PyTree) -> "Response":
        """The response once the optimizer has answered a gradient with a step."""
        # A frozen entry, or a rate of 0, says nothing about the step size of those that move.
        heard = jax.tree.map(lambda g, u: jnp.where(u == 0, 0, g), gradient, step)
        squared_step, squared_gradient = (
            finite_or(mean + (trees.squared_norm(tree) - mean) / _STEP_MEMORY, mean)
            for mean, tree in ((self.squared_step, step), (self.squared_gradient, heard))
        )
        known = jnp.minimum(squared_step, squared_gradient) > TINY
        step_size = ratio_where(known, root(squared_step), root(squared_gradient), self.step_size)
        return self._replace(
            step_size=step_size,
            squared_step=squared_step,
            squared_gradient=squared_gradient,
            peak_gradient=_PEAK_DECAY * self.peak_gradient,
        )


def _horizon(rates: jax.Array) -> jax.Array:
    """From the learning rates at `COUNTS`, by linear interpolation."""
    half = jnp.max(rates) / 2
    is_past = (rates < half) & (jnp.arange(len(COUNTS)) > jnp.argmax(rates))
    ends = jnp.argmax(is_past) - jnp.arange(2)
    count = jnp.interp(half, rates[ends], jnp.asarray(COUNTS, rates.dtype)[ends])
    return jax.lax.stop_gradient(jnp.where(is_past.any(), jnp.round(2 * count), 0))


def opposing_slope(loss: PyTree, direction: PyTree) -> jax.Array:
    """The rate at which the loss rises against a direction, from the loss's gradient."""
    products = jax.tree.leaves(
        jax.tree.map(lambda a, b: jnp.sum(a * b), loss, trees.widen(direction))
    )
    length = trees.norm(direction)
    return ratio_where(length > 0, -sum(products), length, 0)


def opposing_gradient(slope: jax.Array, loss: jax.Array, direction: jax.Array) -> jax.Array:
    """An `opposing_slope`, but at least a share of the loss's gradient in the direction's leaves.

    That share stands for the gradient's noise. The norm over all leaves would dwarf both for a
    constraint on one small layer. `loss` and `direction` are norms by leaf.
    """
    return jnp.maximum(slope, _NOISE_SHARE * root(jnp.sum(jnp.where(direction > 0, loss, 0) ** 2)))
