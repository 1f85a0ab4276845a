"""Bounds on norms."""

import math
import numbers

import jax
import jax.numpy as jnp

from constrax import sets
from constrax._core import checks, reductions, trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows

_DUAL = {1: math.inf, 2: 2, math.inf: 1}


def norm_bound(radius: Scalar, *, order: float = 2, axis: int | None = None) -> Constraints:
    """`‖x‖ <= radius`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> short_rows = cx.constraints.norm_bound(2.0, axis=1)
        >>> print(short_rows.values(jnp.array([[3.0, 4.0], [0.0, 1.0]])))
        [ 3. -1.]

    Args:
        radius: The bound.
        order: At least 1. The orders 1, 2 and `math.inf` have a closed-form projection.
        axis: None for one constraint on all entries together; otherwise one for each slice along
            this axis of each leaf.
    """
    radius = checks.scalar("radius", radius, at_least=0)
    if isinstance(order, bool) or not isinstance(order, numbers.Real) or not order >= 1:
        raise ValueError(f"order must be a number of at least 1, or math.inf, but it is {order!r}")
    return NormBound(radius, order, axis)


class NormBound(Constraints):
    radius: Scalar
    order: float = static()
    axis: int | None = static()

    def _norms(self, tree: PyTree, order: float) -> jax.Array:
        if self.axis is None:
            return _norm(trees.flat(tree), order)[None]
        leaves = jax.tree.leaves(trees.widen(tree))
        if any(not -leaf.ndim <= self.axis < leaf.ndim for leaf in leaves):
            raise ValueError(f"axis={self.axis} is missing from a leaf; pick leaves with .on(...)")
        return trees.flat([_norm(jnp.moveaxis(leaf, self.axis, -1), order) for leaf in leaves])

    def evaluate(self, params: PyTree) -> Rows:
        return Rows(self._norms(params, self.order), None, self.radius)

    def as_set(self) -> sets.Set | None:
        if self.order not in _DUAL:
            return None
        if self.order == math.inf:
            return sets.linf_ball(self.radius)
        return (sets.l1_ball if self.order == 1 else sets.l2_ball)(self.radius, axis=self.axis)

    def loosened(self, amount: Scalar) -> Constraints:
        return self._replace(radius=self.radius + amount)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return self._norms(normal, _DUAL[self.order])


def _norm(x: jax.Array, order: float) -> jax.Array:
    # The derivative of `abs` at 0 is 1 in JAX, which would push every zero entry off zero.
    magnitudes = x * jnp.sign(x)
    if order == 1:
        return jnp.sum(magnitudes, axis=-1)
    top = reductions.largest(magnitudes)
    if order == math.inf:
        return top
    scale = jax.lax.stop_gradient(jnp.where(top > 0, top, 1))
    if order == 2:
        return scale * reductions.norm(x / scale[..., None])
    # Powers of 0 are left out, since their second derivatives are infinite.
    powers = jnp.where(
        x == 0, 0, (jnp.where(x == 0, scale[..., None], magnitudes) / scale[..., None]) ** order
    )
    return jnp.where(
        top == 0, 0, scale * jnp.where(top == 0, 1, jnp.sum(powers, axis=-1)) ** (1 / order)
    )
