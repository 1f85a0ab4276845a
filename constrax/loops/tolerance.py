"""The default tolerance of a row, from its own values, so that its unit does not matter.

A row may be violated by as much as its value changes when the parameters move by a thousandth.
That change is found by evaluating the row at some trial points. This serves all rows at once,
even those with no derivative, and does not grow with the number of parameters as ‖∇c‖‖x‖ does.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile import internals
from constrax._core import rows, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree, Scalar
from constrax._linalg.operators import finite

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
# Rounding leaves less than this share of a change that is extrapolated from a near trial.
_EXTRAPOLATION_ERROR = 1e-2

Excess = Callable[[PyTree], jax.Array]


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
    excess_at: Excess,
    params: PyTree,
    here: jax.Array,
    needed: jax.Array,
    may_raise: bool,
) -> tuple[jax.Array, jax.Array]:
    """The tolerance of each row, whose excess at `params` is `here`, and if it is what is `needed`.

    The trials stop once it is for all. A second comparison outside the loop would not do: the
    compiler may compute a row anew for it, and round one that lies on its bound the other way.
    Rows that `may_raise` are extrapolated from near the point.
    """
    params, here, needed = jax.lax.stop_gradient((params, here, needed))

    def going(carry: PyTree) -> jax.Array:
        return (carry[0] < len(_TRIALS)) & ~jnp.all(carry[-1])

    def attempt(carry: PyTree) -> PyTree:
        index, seen, has_constant, _ = carry
        trial = Trial(*jnp.unstack(rows.take(jnp.array(_TRIALS, jnp.float32), index)))
        if may_raise:
            there = jax.lax.stop_gradient(_extrapolated(excess_at, params, here, trial))
        else:
            there = jax.lax.stop_gradient(excess_at(_moved(params, trial)))
        change = finite(jnp.abs(there - here))
        noise = _EXTRAPOLATION_ERROR * change if may_raise else 0
        has_constant = jnp.where(index == 0, ~(jnp.abs(there) <= noise), has_constant)
        # Only a row such as x ≥ 0, whose terms vanish on its bound, borrows the size of its leaf.
        is_near = (trial.far == 0) & ((trial.shared == 0) | ~has_constant)
        counts = is_near, index == 0, index > 0
        seen = Changes(*(jnp.maximum(x, change * c) for x, c in zip(seen, counts, strict=True)))
        return index + 1, seen, has_constant, needed <= seen.tolerance()

    nothing = Changes(*[jnp.zeros_like(here)] * len(Changes._fields))
    start = jnp.int32(0), nothing, jnp.zeros_like(here, bool), needed <= 0
    _, seen, _, suffices = jax.lax.while_loop(going, attempt, start)
    return seen.tolerance(), suffices


def sampling_error(means: jax.Array, variances: jax.Array, thirds: jax.Array) -> jax.Array:
    """How far chance may raise any of these means. More of them get a margin, by a union bound.

    An outlier raises the sample's variance as much as its mean, and would excuse itself. So, as in
    a score test, the variance is that which a mean would have on its bound. By exponential tilting
    it falls at the rate κ₃ / κ₂, where `thirds` are the third cumulants.
    """
    count = jnp.maximum(jnp.sum(jnp.isfinite(means), dtype=variances.dtype), 1)
    on_bound = jnp.clip(variances - means * (thirds / variances), 0, variances)
    return finite(jnp.sqrt((_STANDARD_ERRORS**2 + 2 * jnp.log(count)) * on_bound))


def _extrapolated(excess_at: Excess, params: PyTree, here: jax.Array, trial: Trial) -> jax.Array:
    """By the derivative, which needs no other point. Without one, from a near trial."""
    with contextlib.suppress(*internals.TRACING_ERRORS):
        move = trees.cast_like(optax.tree.sub(_moved(params, trial), params), params)
        # A custom VJP has no forward derivative, but its transpose is one.
        push = jax.vjp(jax.vjp(excess_at, params)[1], jnp.zeros_like(here))[1]
        return here + push((move,))[0]
    near = excess_at(_moved(params, trial._replace(far=0 * trial.far)))
    small = max(map(_small_move, jax.tree.leaves(params)))
    return jnp.where(trial.far != 0, here + (near - here) / small, near)


def _small_move(leaf: jax.Array) -> float:
    """Half precision cannot hold a move of a thousandth."""
    return max(ACCURACY, float(jnp.finfo(leaf.dtype).eps))


@jax.jit
def _moved(params: PyTree, trial: Trial) -> PyTree:
    draws = Draws(*[jnp.asarray(trial.draw, jnp.uint32)] * 2)

    def move(label: int, leaf: jax.Array) -> jax.Array:
        x = trees.widen(leaf)
        places = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape)
        size = jnp.maximum(jnp.sqrt(jnp.sum(x**2) / max(x.size, 1)), _LEAST_LEAF)
        reach = trial.own * jnp.abs(x) + trial.shared * size
        whole = trial.along * x + (2 * draws.fork(label).uniform(places) - 1) * reach
        return (x + jnp.where(trial.far != 0, whole, _small_move(leaf) * whole)).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(structure, [move(*pair) for pair in enumerate(leaves)])
