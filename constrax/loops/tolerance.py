"""The default tolerance of a row, from its own values, so that its unit does not matter.

A row may be violated by as much as its value changes when the parameters move by a thousandth.
That change is found by evaluating the row at some trial points. This serves all rows at once,
needs no derivative, and does not grow with the number of parameters as ‖∇c‖‖x‖ does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import rows, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree, Scalar

ACCURACY = 1e-3
"""The share of a row's terms by which it may be violated. A settled run reaches three digits."""

# However steep a row is, it may be violated by at most this share of its range.
_SHARE_OF_RANGE = 1e-2
# A leaf that should be 0 has no size of its own. With this one it may be off by 1e-6, which is
# what rounding in float32 leaves of steps of order 1.
_LEAST_LEAF = 1e-3
# A count that lies on its bound misses it by some roundings, relative to the jumps that it makes.
_ROUNDINGS = 32
# One estimate lies more than two standard errors above its mean in one sample of forty.
_STANDARD_ERRORS = 2.0


class Trial(NamedTuple):
    """Moves each entry x by `along` x + u (`own` |x| + `shared` rms(its leaf)), for u in ±1.

    The move of a trial that is not `far` is `ACCURACY` times that. `draw` selects the u.
    """

    along: Scalar = 0
    own: Scalar = 0
    shared: Scalar = 0
    far: Scalar = False
    draw: Scalar = 0


# The first is the origin. With the second it settles most rows that have a constant term. Random
# moves may cancel in a row, but the largest change of several is seldom small.
_TRIALS = (
    Trial(along=-1, far=True),
    Trial(along=-1),
    Trial(shared=1, far=True),
    Trial(shared=1, draw=1),
    Trial(own=1, draw=2),
    Trial(shared=-1, far=True),
    *(Trial(own=1, shared=draw % 2, draw=draw) for draw in range(3, 9)),
)


class Changes(NamedTuple):
    """The most that each row has changed: in near trials, at the origin, and anywhere else."""

    near: jax.Array
    origin: jax.Array
    elsewhere: jax.Array

    def tolerance(self) -> jax.Array:
        """It can only grow with further trials."""
        capped = jnp.minimum(self.near, _SHARE_OF_RANGE * jnp.maximum(self.origin, self.elsewhere))
        # Either change alone may be huge, at a pole or on an exponential.
        size = jnp.minimum(self.origin, self.elsewhere)
        return jnp.maximum(capped, _ROUNDINGS * jnp.finfo(size.dtype).eps * size)


def allowed(
    excess_at: Callable[[PyTree], jax.Array],
    params: PyTree,
    here: jax.Array,
    needed: jax.Array,
    may_raise: bool,
) -> tuple[jax.Array, jax.Array]:
    """The tolerance of each row, whose excess at `params` is `here`, and if it is what is `needed`.

    The trials stop once it is for all. A second comparison outside the loop would not do: the
    compiler may compute a row anew for it, and round one that lies on its bound the other way.
    Rows that `may_raise` are not evaluated far away, and their changes are extrapolated instead.
    """
    params, here, needed = jax.lax.stop_gradient((params, here, needed))

    def going(carry: PyTree) -> jax.Array:
        return (carry[0] < len(_TRIALS)) & ~jnp.all(carry[-1])

    def attempt(carry: PyTree) -> PyTree:
        index, seen, has_constant, _ = carry
        trial = Trial(*jnp.unstack(rows.take(jnp.array(_TRIALS, jnp.float32), index)))
        taken = trial._replace(far=0 * trial.far) if may_raise else trial
        there = jax.lax.stop_gradient(excess_at(_moved(params, taken)))
        if may_raise:
            there = jnp.where(trial.far != 0, here + (there - here) / ACCURACY, there)
        change = _finite_or_zero(jnp.abs(there - here))
        has_constant = jnp.where(index == 0, there != 0, has_constant)
        # Only a row such as x ≥ 0, whose terms vanish on its bound, borrows the size of its leaf.
        is_near = (trial.far == 0) & ((trial.shared == 0) | ~has_constant)
        counts = is_near, index == 0, index > 0
        seen = Changes(*(jnp.maximum(x, change * c) for x, c in zip(seen, counts, strict=True)))
        return index + 1, seen, has_constant, needed <= seen.tolerance()

    nothing = Changes(*[jnp.zeros_like(here)] * len(Changes._fields))
    start = jnp.int32(0), nothing, jnp.zeros_like(here, bool), needed <= 0
    _, seen, _, suffices = jax.lax.while_loop(going, attempt, start)
    return seen.tolerance(), suffices


def sampling_error(means: jax.Array, variances: jax.Array) -> jax.Array:
    """How far chance may raise any of these means. More of them get a margin, by a union bound."""
    count = jnp.maximum(jnp.sum(jnp.isfinite(means), dtype=variances.dtype), 1)
    return _finite_or_zero(jnp.sqrt((_STANDARD_ERRORS**2 + 2 * jnp.log(count)) * variances))


@jax.jit
def _moved(params: PyTree, trial: Trial) -> PyTree:
    draws = Draws(*[jnp.asarray(trial.draw, jnp.uint32)] * 2)

    def move(label: int, leaf: jax.Array) -> jax.Array:
        x = trees.widen(leaf)
        places = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape)
        size = jnp.maximum(jnp.sqrt(jnp.sum(x**2) / max(x.size, 1)), _LEAST_LEAF)
        reach = trial.own * jnp.abs(x) + trial.shared * size
        whole = trial.along * x + (2 * draws.fork(label).uniform(places) - 1) * reach
        # Half precision cannot hold a move of a thousandth.
        small = max(ACCURACY, float(jnp.finfo(leaf.dtype).eps))
        return (x + jnp.where(trial.far != 0, whole, small * whole)).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(structure, [move(*pair) for pair in enumerate(leaves)])


def _finite_or_zero(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0)
