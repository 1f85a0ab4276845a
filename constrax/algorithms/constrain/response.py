"""How an optimizer responds to gradients, which is all that `constrain` knows about it."""

import math
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree
from constrax.transforms.common import Optimizer

# The sizes of the test gradients. The least is still well above Adam's epsilon of 1e-8.
_MAGNITUDES = np.logspace(-6, 6, 13, dtype=np.float32)
# Test steps of each sign. A momentum of 0.99 builds up most of its speed in this many.
_TEST_STEPS = 128
# The lag of a momentum of 0.9, assumed where the test shows nothing.
_USUAL_LAG = 9.0
# The gain is a mean over this many steps: several lags, yet short enough to follow a schedule.
_GAIN_MEMORY = 50
# The loss's largest recent gradient is forgotten as slowly as Adam forgets its second moment.
_PEAK_DECAY = 0.999
# Enough force to overrule the loss, and too little to swamp an adaptive optimizer's moments.
_FORCE_RATIO = 4.0
# The share of the parameters' norm that a penalty may move them in one step, whatever the loss.
_REACH = 0.05
# An integrator in a loop with a delay is well damped at a rate of this over the delay.
_INTEGRAL = 0.4
# The steps in which the penalty would remove a violation if the optimizer had no lag.
_PENALTY_DELAY = 2.0
# Squares below this have lost digits to underflow in float32.
TINY = 1e-30


class Response(NamedTuple):
    """What is known of an optimizer. The first four come from a test in `start`, and stay.

    Attributes:
        lag: The steps by which momentum delays a change of direction.
        sign_based: 1 if steps keep their length however small the gradient, as Lion's do.
        linear_limit: The gradient up to which steps grow in proportion. Next to 0 for Adam.
        linear_gain: The length of a step over that of its gradient, below that limit.
        gain: The same ratio in training, from the next two.
        squared_step: The running mean of the steps' squared lengths.
        squared_gradient: That of the gradients, in the entries that moved.
        peak_gradient: The largest recent norm of the loss's gradient.
    """

    lag: jax.Array
    sign_based: jax.Array
    linear_limit: jax.Array
    linear_gain: jax.Array
    gain: jax.Array
    squared_step: jax.Array
    squared_gradient: jax.Array
    peak_gradient: jax.Array

    @classmethod
    def start(cls, optimizer: Optimizer, params: PyTree) -> "Response":
        """The response as the optimizer's steps on test gradients show it."""
        steps = _step_response(optimizer, params)
        gains = jnp.max(-steps[:, :_TEST_STEPS], axis=1) / _MAGNITUDES
        known = gains[0] > 0
        gain = jnp.where(known, gains[0], 1)
        proportional = known & (jnp.cumsum(gains < gain / 2) == 0)
        least = _MAGNITUDES[0] * math.sqrt(trees.size(params))
        limit = jnp.max(jnp.where(proportional, _MAGNITUDES, 0), initial=least)
        # A running mean with a lag τ turns τ ln 3 steps after its input goes from 1 to −½.
        middle = steps[len(_MAGNITUDES) // 2]
        turned = middle[_TEST_STEPS:] > 0
        turn = jnp.argmax(turned)
        lag = jnp.where(turned.any(), turn / math.log(3), _USUAL_LAG)
        # Any other optimizer comes out of the turn at no more than half the speed it had.
        sign_based = middle[_TEST_STEPS + turn] > 0.75 * jnp.abs(middle[_TEST_STEPS + turn - 3])
        dtype = trees.working_dtype(params)
        return cls(
            lag=jnp.array(lag, dtype),
            sign_based=jnp.array(sign_based, dtype),
            linear_limit=jnp.array(limit, dtype),
            linear_gain=jnp.array(gain, dtype),
            gain=jnp.array(gain, dtype),
            squared_step=jnp.zeros((), dtype),
            squared_gradient=jnp.zeros((), dtype),
            peak_gradient=jnp.zeros((), dtype),
        )

    @classmethod
    def unpack(cls, packed: jax.Array) -> "Response":
        """The inverse of `pack`."""
        return cls(*jnp.unstack(packed))

    def pack(self) -> jax.Array:
        """All in one array, since each array of a state adds microseconds to a call from Python."""
        return jnp.stack(self)

    @property
    def integral_rate(self) -> jax.Array:
        """The share of a penalty's force that passes to the multipliers in a step."""
        return _INTEGRAL / (_PENALTY_DELAY + self.lag)

    def force_limit(self, params: PyTree) -> jax.Array:
        """The most force that penalties may add.

        Beyond its linear range, more force moves an optimizer no faster. It only inflates the
        second moment, after which the loss's gradient goes unheard for thousands of steps.
        """
        within_reach = self.force_within_reach(params) * jnp.minimum(
            self.gain / self.linear_gain, 1
        )
        linear = jnp.minimum(self.linear_limit, within_reach)
        return jnp.maximum(_FORCE_RATIO * self.peak_gradient, linear)

    def gain_under_load(self, force_limit: jax.Array) -> jax.Array:
        """The gain by which to set a penalty.

        Near rest, a sign-based optimizer takes full steps on a vanishing gradient. Its gain grows
        without bound and a penalty would fade, so it counts as the gain on the loss's gradient.
        """
        on_loss = root(self.squared_step) * _FORCE_RATIO / force_limit
        capped = (self.sign_based > 0) & (self.squared_step > TINY)
        return jnp.where(capped, jnp.minimum(self.gain, on_loss), self.gain)

    def force_within_reach(self, params: PyTree) -> jax.Array:
        """The force that would move the parameters a safe share of their extent."""
        return _REACH * extent(params) / self.gain

    def step_change(self, before: "Response") -> jax.Array:
        """The factor by which the steps' mean square has changed."""
        known = before.squared_step > 0
        return ratio_where(known, self.squared_step, before.squared_step, 1)

    def with_loss_gradient(self, norm: jax.Array) -> "Response":
        """The response once the loss has shown a gradient of this norm."""
        peak = jnp.maximum(_PEAK_DECAY * self.peak_gradient, norm)
        return self._replace(peak_gradient=finite_or(peak, self.peak_gradient))

    def after(self, gradient: PyTree, step: PyTree) -> "Response":
        """The response once the optimizer has answered a gradient with a step."""
        # A frozen entry, or a rate of 0, says nothing about the gain of those that move.
        heard = jax.tree.map(lambda g, u: jnp.where(u == 0, 0, g), gradient, step)
        squared_step, squared_gradient = (
            finite_or(mean + (trees.squared_norm(tree) - mean) / _GAIN_MEMORY, mean)
            for mean, tree in ((self.squared_step, step), (self.squared_gradient, heard))
        )
        known = jnp.minimum(squared_step, squared_gradient) > TINY
        gain = ratio_where(known, root(squared_step), root(squared_gradient), self.gain)
        return self._replace(
            gain=gain, squared_step=squared_step, squared_gradient=squared_gradient
        )


def extent(params: PyTree) -> jax.Array:
    """The length against which a distance counts as far."""
    return jnp.maximum(trees.norm(params), 1)


def finite_or(new: jax.Array, old: jax.Array) -> jax.Array:
    """`new` where it is finite, so that one bad batch does not spoil a state for good."""
    return jnp.where(jnp.isfinite(new), new, old)


def ratio_where(usable: jax.Array, numerator: Any, divisor: jax.Array, otherwise: Any) -> jax.Array:
    """The quotient where it is usable. Elsewhere a divisor of 0 spoils no derivative."""
    return jnp.where(usable, numerator / jnp.where(usable, divisor, 1), otherwise)


class _LineSearchError(TypeError):
    pass


def _refuse_line_search(*args: Any, **kwargs: Any) -> NoReturn:
    raise _LineSearchError(
        "optimizer searches along a line of the loss alone, and so would refuse every step towards "
        "the constraints; give it a learning rate instead, or use constrax.minimize"
    )


def _step_response(optimizer: Optimizer, params: PyTree) -> jax.Array:
    """For each magnitude, the steps on a constant gradient that then turns and halves.

    The test runs on one entry a leaf. All steps are 0 if the optimizer cannot be tested so.
    """
    small = jax.tree.map(lambda x: jnp.zeros((1,) * x.ndim, x.dtype), trees.widen(params))
    signs = jnp.asarray(np.repeat([1, -0.5], _TEST_STEPS), "float32")

    def respond(magnitude: jax.Array) -> jax.Array:
        def step(state: optax.OptState, sign: jax.Array) -> tuple[optax.OptState, jax.Array]:
            gradient = optax.tree.full_like(small, sign * magnitude)
            extra = {"value": jnp.ones(()), "grad": gradient, "value_fn": _refuse_line_search}
            updates, moved = optimizer.update(gradient, state, small, **extra)
            entries = trees.flat(updates)
            return trees.cast_like(moved, state), entries[jnp.argmax(jnp.abs(entries))]

        return jax.lax.scan(step, optimizer.init(small), signs)[1]

    try:
        return jax.vmap(respond)(jnp.asarray(_MAGNITUDES))
    except _LineSearchError as error:
        raise TypeError(*error.args) from None
    except Exception:
        # It needs the true shapes, or a batch. A real fault shows in the real `update`.
        return jnp.zeros((len(_MAGNITUDES), len(signs)))
