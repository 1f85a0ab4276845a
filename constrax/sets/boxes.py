"""Bounds on each entry."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout, numerics
from constrax.sets.base import Set

# Computed bounds that are meant to be equal may cross by so many roundings.
_ROUNDINGS = 4


class Box(Set):
    """lower ≤ x ≤ upper. A side that is None is open."""

    lower: PyTree
    upper: PyTree

    def project(self, x: PyTree) -> PyTree:
        x = trees.as_floats(x)
        return jax.tree.map(clip, x, *self.bounds(x))

    def diameter(self, x: PyTree) -> Scalar:
        sides = jax.tree.leaves((self.lower, self.upper))
        if self.lower is None or self.upper is None:
            return math.inf
        if any(checks.anywhere(lambda side: abs(side) == np.inf, side) for side in sides):
            return math.inf
        x = trees.as_floats(x)
        with checks.eagerly(self):
            widths = jax.tree.map(
                lambda leaf, lower, upper: (
                    (upper - lower) * math.sqrt(leaf.size / max((upper - lower).size, 1))
                ),
                x,
                *trees.widen(self.bounds(x)),
            )
            return numerics.norm(widths)

    def bounds(self, x: PyTree, axis: layout.Axis = None) -> tuple[PyTree, PyTree]:
        """The two bounds laid over `x`, with None at the leaves of an open side."""
        lower, upper = (
            jax.tree.map(lambda _: None, x) if side is None else layout.spread(name, side, x, axis)
            for name, side in (("lower", self.lower), ("upper", self.upper))
        )
        if self.lower is not None and self.upper is not None and not _paired(self):
            jax.tree.map(checks.ordered_bounds, lower, upper)
        return lower, upper

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        def inside(leaf: jax.Array, lower: Any, upper: Any) -> jax.Array:
            if tol is None:
                return clip(leaf, lower, upper) == leaf
            leaf = trees.widen(leaf)
            return jnp.abs(clip(leaf, lower, upper) - leaf) <= tol

        return numerics.all_true(jax.tree.map(inside, x, *self.bounds(x)))


def clip(leaf: jax.Array, lower: jax.Array | None, upper: jax.Array | None) -> jax.Array:
    """Clips to the numbers of the leaf's dtype that lie between the bounds.

    Where there is none, the result is the number nearest to the bounds. Traced bounds that are
    crossed or NaN cannot raise, and give NaN.
    """
    if checks.is_traced(lower, upper):
        leaf = jnp.where(_admits_a_number(lower, upper), leaf, jnp.nan)
    low, high = _inward(lower, leaf.dtype, 1), _inward(upper, leaf.dtype, -1)
    if lower is not None and upper is not None and not (low is lower and high is upper):
        nearest, crossed = (lower / 2 + upper / 2).astype(leaf.dtype), low > high
        low, high = jnp.where(crossed, nearest, low), jnp.where(crossed, nearest, high)
    # Unlike a maximum, a selection keeps the sign of a zero and the whole derivative on a bound.
    is_pinned = False if low is None or high is None else (leaf == high) & (low == high)
    if low is not None:
        leaf = jnp.where(leaf < low, low, leaf)
    return leaf if high is None else jnp.where((leaf > high) | is_pinned, high, leaf)


def _admits_a_number(lower: Any, upper: Any) -> jax.Array:
    if lower is None or upper is None:
        return ~jnp.isnan(upper if lower is None else lower)
    # A bound of 0 has no size of its own, and the other may be what is left of a whole.
    size = jnp.where((lower == 0) | (upper == 0), 1, jnp.abs(upper))
    return lower - upper <= _ROUNDINGS * float(jnp.finfo(upper.dtype).eps) * size


def _inward(bound: Any, dtype: np.dtype, direction: int) -> Any:
    """Casts a bound, rounding up for `direction` 1 and down for -1."""
    if bound is None or bound.dtype == dtype:
        return bound
    cast = bound.astype(dtype)
    if jnp.promote_types(bound.dtype, dtype) == dtype:
        return cast
    # Without the barrier the compiler may skip the rounding that is being measured.
    near = jax.lax.optimization_barrier(jax.lax.stop_gradient(cast))
    outside = near < bound if direction > 0 else near > bound
    further = jnp.nextafter(near, jnp.asarray(direction * jnp.inf, dtype))
    return numerics.with_derivative_of(cast, jnp.where(outside, further, near))


def _paired(domain: Box) -> bool:
    """Whether the entries of the two bounds can be paired without knowing the parameters."""
    lower, upper = domain.lower, domain.upper
    if any(isinstance(side, jax.Array) and side.ndim == 0 for side in (lower, upper)):
        return True
    return layout.same_structure(lower, upper)


def _check_pair(lower: jax.Array, upper: jax.Array) -> None:
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower has shape {lower.shape} and upper {upper.shape}; make them broadcast"
        ) from None
    checks.ordered_bounds(lower, upper)


def box(lower: PyTree, upper: PyTree) -> Box:
    """The box lower ≤ x ≤ upper.

    Its projection lies in the box exactly in every dtype, and `contains` allows no rounding.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.box(0, 1).project(jnp.array([-1.0, 0.5, 2.0])))
        [0.  0.5 1. ]

    Args:
        lower: A number, an array that broadcasts, or a tree of them that is a prefix of the
            parameters. It may be infinite; None is -∞.
        upper: Likewise; None is +∞.
    """
    low, high = (
        layout.coefficients(name, end if side is None else side, allow_inf=True)
        for name, side, end in (("lower", lower, -math.inf), ("upper", upper, math.inf))
    )
    if layout.same_structure(low, high):
        jax.tree.map(_check_pair, low, high)
    elif _paired(Box(low, high)):
        for pair in itertools.product(jax.tree.leaves(low), jax.tree.leaves(high)):
            _check_pair(*pair)
    return Box(
        None if _is_open(lower, -math.inf) else low, None if _is_open(upper, math.inf) else high
    )


def _is_open(side: PyTree, end: float) -> bool:
    return side is None or (isinstance(side, float) and side == end)


def non_negative() -> Box:
    """The orthant x ≥ 0.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.non_negative().project(jnp.array([-1.0, 2.0])))
        [0. 2.]
    """
    return box(0.0, None)


def linf_ball(radius: Scalar = 1.0) -> Box:
    """The ball max |xᵢ| ≤ radius.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.linf_ball(1.0).project(jnp.array([-3.0, 0.5])))
        [-1.   0.5]
    """
    radius = checks.scalar("radius", radius, at_least=0)
    bound = checks.real_array("radius", radius)
    with jax.ensure_compile_time_eval():
        return Box(-bound, bound)
