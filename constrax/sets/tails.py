"""The vectors whose largest entries have a bounded mean, and the projection onto them.

With k entries in the tail, the projection of v lowers each entry by clip(v − θ, 0, λ): the largest
by λ, a middle group to the level θ, and the rest not at all (Wu, Ding, Sun and Toh 2014). With t =
θ + λ and S(t) = Σ max(v − t, 0), the bound holds if θ = bound − S(t) / k, and the point is the
nearest if S(θ) − S(t) = k λ. That leaves one equation in t, which is solved by bisection.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import selection, trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax._linalg.tallies import tally, total
from constrax.sets import numerics
from constrax.sets.vectors import VectorSet

# In float64 `top_k` sorts, which beyond so many entries is slower than bisection.
_MOST_SORTED = 4096


def tail_mean(vector: jax.Array, share: float) -> jax.Array:
    """The mean of the largest `share` of the entries; NaN if any entry is."""
    count = share * vector.size
    whole = min(math.ceil(count), vector.size)
    if vector.size <= _MOST_SORTED or vector.dtype != jnp.float64:
        top = jax.lax.top_k(vector, whole)[0]
        weights = jnp.minimum(count - jnp.arange(whole), 1).astype(vector.dtype)
    else:
        edge = selection.level(jax.lax.stop_gradient(vector), 1, whole - 0.5, 0)
        above, ties = vector > edge, vector == edge
        top = jnp.where(above | ties, vector, 0)
        weights = jnp.where(above, 1, (count - jnp.sum(above)) / jnp.sum(ties))
    return jnp.where(jnp.any(jnp.isnan(vector)), jnp.nan, jnp.sum(weights / count * top))


class TailBound(VectorSet):
    """tail_mean(x, share) ≤ bound.

    Attributes:
        weights: For the solver, which only projects: how many entries each stands for. It is then
            their value times the root of that, which keeps distances as they are.
        count: With weights, how many entries are in the tail.
    """

    bound: Scalar
    share: float = static()
    weights: jax.Array | None = None
    count: float | None = static(default=None)

    def spread(self, size: int) -> Scalar:
        """Of so many entries, the fewest over which a normal is spread."""
        if self.weights is None or self.count is None:
            return max(self.share * size, 1)
        return jnp.maximum(self.count / jnp.max(self.weights), 1)

    def _nearest(self, x: PyTree, *_: PyTree) -> PyTree:
        given, count = trees.flat(x), self.count or self.share * trees.size(x)
        weights = jnp.ones((), given.dtype) if self.weights is None else self.weights
        v, bound = numerics.divide(given, jnp.sqrt(weights)), jnp.asarray(self.bound, given.dtype)
        level, top = _levels(*jax.lax.stop_gradient((v, weights, bound)), count)
        value = v - jnp.clip(v - level, 0, top - level)

        # While the three groups stay as they are, θ and λ solve two linear equations.
        # If the lowered entries fill the tail exactly, each is lowered by λ.
        high = jnp.where(jnp.sum(weights * (v > level)) == count, v > level, v > top)
        middle = (v > level) & ~high
        a, b = jnp.sum(weights * high), jnp.sum(weights * middle)
        c, middle_sum = count - a, jnp.sum(weights * middle * v)
        left = count * bound - jnp.sum(weights * high * v)
        theta = numerics.divide(a * middle_sum + c * left, a * b + c**2)
        drop = numerics.divide(c * middle_sum - b * left, a * b + c**2)
        drop = jnp.where(b == 0, -left / jnp.maximum(a, 1), drop)
        formula = jnp.where(high, v - drop, jnp.where(middle, theta, v))
        found = jnp.sqrt(weights) * numerics.with_derivative_of(formula, value)
        return trees.unflat(jnp.where((top <= level) | (v <= level), given, found), x)

    def _violation(self, x: PyTree, *_: PyTree) -> tuple[jax.Array, Scalar]:
        vector = trees.flat(x)
        return tail_mean(vector, self.share) - self.bound, tail_mean(jnp.abs(vector), self.share)


def _levels(
    v: jax.Array, weights: jax.Array, bound: jax.Array, count: float
) -> tuple[jax.Array, jax.Array]:
    """θ and t. If v is in the set, t ≤ θ.

    Each end of the bracket is a row: t, what its equation leaves, and the number of entries above t
    and above θ. As one array they change together, however the compiler rounds.
    """

    def level_of(top: jax.Array) -> jax.Array:
        return bound - total(weights * jnp.maximum(v - top, 0)) / count

    def halve(carry: tuple) -> tuple:
        steps, ends, _ = carry
        top = ends[0, 0] / 2 + ends[1, 0] / 2
        level = level_of(top)
        high, counts = v > top, (v > top).astype(v.dtype) + (v > level)
        middle = jnp.where(high, 0, jnp.maximum(v - level, 0))
        # The high entries are counted, since their sum would cancel against k λ.
        many, lowered, counts = tally(sums=[weights * high, weights * middle, counts])
        new = jnp.stack([top, lowered - (count - many) * (top - level), counts])
        moves = np.array([[True], [False]]) == (new[1] > 0)
        # The tail's mean is the least t + S(t) / k, so any t ≤ θ shows v to be inside.
        return steps + 1, jnp.where(moves, new[None], ends), top <= level

    def is_open(carry: tuple) -> jax.Array:
        steps, ends, inside = carry
        return (steps < jnp.finfo(v.dtype).nmant + 4) & (ends[0, 2] != ends[1, 2]) & ~inside

    highest = jnp.maximum(jnp.max(v), 2 * bound - level_of(bound))
    ends = jnp.array([[jnp.min(v), 0, -1], [highest, 0, -2]], v.dtype)
    _, (low, high), inside = jax.lax.while_loop(is_open, halve, (0, ends, jnp.bool_(False)))
    # Between two ends with the same counts, the equation is linear.
    share = jnp.clip(numerics.divide(high[1], high[1] - low[1]), 0, 1) * (low[2] == high[2])
    top = high[0] + share * (low[0] - high[0])
    return jnp.where(inside, top, level_of(top)), top
