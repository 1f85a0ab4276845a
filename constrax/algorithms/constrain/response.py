"""How an optimizer responds to gradients, which is all that `constrain` knows about it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree
from constrax.algorithms.constrain.knobs import K
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where
from constrax.algorithms.constrain.probe import MAGNITUDES, TEST_STEPS, Frozen, step_response
from constrax.transforms.common import Optimizer

# The lag of a momentum of 0.9, assumed where the test shows nothing.
_USUAL_LAG = 9.0
# A running mean comes out of the test's turn at no more than half the speed that it had this many
# steps before. An optimizer that keeps this share of it is sign-based.
_STEPS_BEFORE_TURN, _KEPT_SPEED = 3, 0.75
# The step size is a mean over this many steps: several lags, yet short enough to follow a schedule.
_STEP_MEMORY = 50
# The loss's largest recent gradient is forgotten as slowly as Adam forgets its second moment.
_PEAK_DECAY = K("PEAK", 0.999)
# Enough to overrule the loss's gradient, and too little to swamp an adaptive optimizer's moments.
GRADIENT_RATIO = K("RATIO", 4.0)
# The share of the parameters' norm that a penalty may move them in one step, whatever the loss.
_REACH = 0.05
# An integrator in a loop with a delay is well damped at a rate of this over the delay.
_INTEGRAL = 0.4
# The steps in which the penalty would remove a violation if the optimizer had no lag.
_PENALTY_DELAY = 2.0


class Response(NamedTuple):
    """What is known of an optimizer. The first four come from a test in `start`, and stay.

    Attributes:
        lag: The steps by which momentum delays a change of direction.
        sign_based: 1 if steps keep their length however small the gradient, as Lion's do.
        linear_limit: The gradient up to which steps grow in proportion. Next to 0 for Adam.
        linear_step_size: The length of a step over that of its gradient, below that limit.
        step_size: η, the same ratio in training, from the next two.
        squared_step: The running mean of the steps' squared lengths.
        squared_gradient: That of the gradients, in the entries that moved.
        peak_gradient: The recent peak of `opposing_gradient`.
    """

    lag: jax.Array
    sign_based: jax.Array
    linear_limit: jax.Array
    linear_step_size: jax.Array
    step_size: jax.Array
    squared_step: jax.Array
    squared_gradient: jax.Array
    peak_gradient: jax.Array

    @classmethod
    def start(cls, optimizer: Optimizer, params: PyTree, frozen: Frozen) -> "Response":
        """The response as the optimizer's steps on test gradients show it."""
        steps = step_response(optimizer, params, frozen)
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
        found = lag, sign_based, limit, step_size, step_size, 0, 0, 0
        return cls(*(jnp.array(value, trees.working_dtype(params)) for value in found))

    @classmethod
    def unpack(cls, packed: jax.Array) -> "Response":
        """The inverse of `pack`."""
        return cls(*jnp.unstack(packed))

    def pack(self) -> jax.Array:
        """All in one array, since each array of a state adds microseconds to a call from Python."""
        return jnp.stack(self)

    @property
    def integral_rate(self) -> jax.Array:
        """α, the share of the penalty's term that passes to the multipliers in a step."""
        return _INTEGRAL / (_PENALTY_DELAY + self.lag)

    @property
    def carry(self) -> jax.Array:
        """How many times farther than η shows momentum carries one step's gradient."""
        return jnp.sqrt(1 + 2 * self.lag)

    @property
    def has_bounded_steps(self) -> jax.Array:
        """Whether a larger gradient than the loss's would not make a longer step, as with Adam."""
        return self.peak_gradient > self.linear_limit

    def limit(self, extent: jax.Array) -> jax.Array:
        """F, the most that the gradient of a penalty may be.

        Beyond its linear range, a larger gradient moves an optimizer no faster. It only inflates
        the second moment, after which the loss's gradient goes unheard for thousands of steps.
        """
        decayed = jnp.minimum(self.step_size / self.linear_step_size, 1)
        linear = jnp.minimum(self.linear_limit, self.within_reach(extent) * decayed)
        return jnp.maximum(GRADIENT_RATIO * self.peak_gradient, linear)

    def loaded_step_size(self, limit: jax.Array) -> jax.Array:
        """The step size by which to set a penalty.

        Near rest, a sign-based optimizer takes full steps on a vanishing gradient. Its η grows
        without bound and a penalty would fade, so η counts as that on the loss's gradient.
        """
        on_loss = root(self.squared_step) * GRADIENT_RATIO / limit
        capped = (self.sign_based > 0) & (self.squared_step > TINY)
        return jnp.where(capped, jnp.minimum(self.step_size, on_loss), self.step_size)

    def within_reach(self, extent: jax.Array) -> jax.Array:
        """The gradient that would move the parameters a safe share of their extent."""
        return _REACH * extent / self.step_size

    def step_change(self, before: "Response") -> jax.Array:
        """The factor by which the steps' mean square has changed."""
        known = before.squared_step > 0
        return ratio_where(known, self.squared_step, before.squared_step, 1)

    def opposed_by(self, gradient: jax.Array) -> "Response":
        """The response once the loss has shown an `opposing_gradient` of this norm."""
        peak = jnp.maximum(self.peak_gradient, gradient)
        return self._replace(peak_gradient=finite_or(peak, self.peak_gradient))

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


def opposing_gradient(loss: jax.Array, constraints: jax.Array) -> jax.Array:
    """The norm of the loss's gradient where the constraints act, from the norms of each leaf.

    By Cauchy and Schwarz in each leaf, the loss's slope along the constraints' gradient is at most
    this. The norm of the whole gradient would dwarf it for a constraint on one small layer.
    """
    length = root(jnp.sum(constraints**2))
    return ratio_where(length > 0, jnp.sum(loss * constraints), length, 0)
