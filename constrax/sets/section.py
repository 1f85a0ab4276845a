"""A box cut by a hyperplane.

The projection is clip(x − τ a) for the τ that puts it on the hyperplane: a monotone, piecewise
linear equation in one unknown.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax._core.types import PyTree, Scalar
from constrax.sets import boxes, layout, numerics, planes
from constrax.sets.base import Set
from constrax.sets.vectors import VectorSet

_NEWTON_STEPS = 24


class BoxSection(VectorSet):
    """The points of `box` on `plane`."""

    box: boxes.Box
    plane: planes.Hyperplane

    def project(self, x: PyTree) -> PyTree:
        x = trees.as_floats(x)
        self._check_not_empty(x)
        # The cast to a narrow dtype may have crossed a bound.
        return jax.tree.map(_keep_inside, super().project(x), *self.box.bounds(x, self.axis))

    def diameter(self, x: PyTree) -> Scalar:
        x = trees.as_floats(x)
        if self.box.lower is None or self.box.upper is None:
            return math.inf
        with checks.eagerly(self.box):
            return boxes.Box(*self.box.bounds(x, self.axis)).diameter(x)

    def _coefficients(self) -> dict[str, PyTree]:
        with jax.ensure_compile_time_eval():
            lower = jnp.array(-jnp.inf) if self.box.lower is None else self.box.lower
            upper = jnp.array(jnp.inf) if self.box.upper is None else self.box.upper
        return {"a": self.plane.normal, "lower": lower, "upper": upper}

    def _nearest(self, x: PyTree, *coefficients: PyTree) -> PyTree:
        arrays = [trees.flat(tree) for tree in (x, *coefficients)]
        vector, normal, lower, upper = arrays
        shifted = _shift(jax.lax.stop_gradient(self.plane), *jax.lax.stop_gradient(arrays))
        free = (lower < shifted) & (shifted < upper)
        face = jnp.where(free, vector, jnp.where(shifted <= lower, lower, upper))
        along = jnp.where(free, normal, 0)
        length = numerics.divide(self.plane._excess(face, normal), jnp.sum(along * along))
        value = jnp.clip(shifted, lower, upper)
        return trees.unflat(numerics.with_derivative_of(face - length * along, value), x)

    def _violation(self, x: PyTree, *coefficients: PyTree) -> tuple[jax.Array, Scalar]:
        return self.plane._violation(x, coefficients[0])

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        sides = zip((self.box.lower, self.box.upper), self.box.bounds(x, self.axis), strict=True)
        box = boxes.Box(*(None if given is None else laid for given, laid in sides))
        return box._contains(x, tol) & super()._contains(x, tol)

    def _check_not_empty(self, x: PyTree) -> None:
        """Numbers broadcast, so whether the plane meets the box depends on the shape of `x`."""
        if checks.is_traced(self) or not trees.size(x):
            return
        given = jax.tree.map(lambda leaf: np.asarray(leaf, float), self._coefficients())
        laid = [jax.tree.leaves(layout.spread(k, v, x, self.axis)) for k, v in given.items()]
        reaches = [
            self._reach(leaf.shape, *arrays)
            for leaf, *arrays in zip(jax.tree.leaves(x), *laid, strict=True)
        ]
        offset, slack = float(self.plane.offset), numerics.sum_error(self.plane.normal)
        if self.axis is None:
            reaches = [np.sum(reaches, axis=0)]
        for least, most, least_size, most_size in reaches:
            if np.any((least - slack * least_size > offset) | (most + slack * most_size < offset)):
                raise ValueError(
                    "no point between lower and upper has ⟨a, x⟩ = b for parameters of this "
                    "shape; widen the bounds or change b"
                )

    def _reach(self, shape: tuple[int, ...], normal: Any, lower: Any, upper: Any) -> np.ndarray:
        """The least and greatest ⟨a, x⟩ over the box, and the sizes of their terms."""
        ends = [normal * np.where(normal == 0, 0, side) for side in (lower, upper)]
        least, most = np.minimum(*ends), np.maximum(*ends)
        along = None if self.axis is None else layout.axes(self.axis, shape)
        terms = (least, most, np.abs(least), np.abs(most))
        return np.stack([np.broadcast_to(term, shape).sum(along) for term in terms])


def _keep_inside(leaf: jax.Array, lower: Any, upper: Any) -> jax.Array:
    return numerics.with_derivative_of(leaf, boxes.clip(leaf, lower, upper))


def _shift(
    plane: planes.Hyperplane, x: jax.Array, normal: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """x − τ a at the root, or NaN if the set is empty."""

    def excess(y: jax.Array) -> jax.Array:
        return plane._excess(jnp.clip(y, lower, upper), normal)

    def is_outside(y: jax.Array) -> jax.Array:
        return plane._is_outside(jnp.clip(y, lower, upper), normal)

    def newton(y: jax.Array) -> jax.Array:
        slope = jnp.sum(jnp.where((lower <= y) & (y <= upper), normal * normal, 0))
        return numerics.divide(excess(y), slope)

    def search(start: jax.Array) -> jax.Array:
        """Newton's method in a bracket on |τ|, which is halved on a log scale when that fails."""
        sign = jnp.sign(excess(start))

        def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            y, length, short, long, steps, _ = state
            further = sign * excess(y) > 0
            short, long = jnp.where(further, length, short), jnp.where(further, long, length)
            guess = length + sign * newton(y)
            middle = jnp.sqrt(jnp.maximum(short, info.tiny)) * jnp.sqrt(long)
            trusted = (short < guess) & (guess < long) & (steps < _NEWTON_STEPS)
            length = jnp.where(trusted, guess, middle)
            y = start - sign * length * normal
            going = is_outside(y) & (short < length) & (length < long)
            return y, length, short, long, steps + 1, going

        zero, most = jnp.zeros_like(sign), jnp.full_like(sign, info.max / 4)
        state: tuple[jax.Array, ...] = (start, zero, zero, most, jnp.int32(0), jnp.array(True))
        return jax.lax.while_loop(lambda state: state[-1], advance, state)[0]

    info = jnp.finfo(x.dtype)
    # Moving x along a leaves its projection alone, so each search refines the one before.
    y = numerics.refine(search, is_outside, x)
    return jnp.where(is_outside(y) | jnp.isnan(excess(y)), jnp.nan, y)


def box_section(
    lower: PyTree, upper: PyTree, a: PyTree, b: Scalar, *, axis: layout.Axis = None
) -> Set:
    """The set lower ≤ x ≤ upper, ⟨a, x⟩ = b, such as the capped simplex `box_section(0, 1, 1, k)`.

    The arguments are those of `box` and `hyperplane`. If the set is empty, projecting is an error,
    or gives NaN if the arguments are traced.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.box_section(0, 1, 1, 2).project(jnp.array([5.0, 0.2, 0.0])))
        [1.  0.6 0.4]
    """
    plane = planes.Hyperplane(*planes.equation(a, b))
    return BoxSection(boxes.box(lower, upper), plane, axis=layout.checked_axis(axis))
