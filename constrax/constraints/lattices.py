"""Monotonicity of a lattice."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from constrax import sets
from constrax._core import checks, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, Pullback, Rows, pick

_SIGNS = {"rising": 1, "falling": -1, "free": 0, 1: 1, -1: -1, 0: 0}


def monotonic(
    shape: int | Sequence[int], directions: str | int | Sequence[str | int] = "rising"
) -> Constraints:
    """The values at a lattice's vertices rise, or fall, along its axes.

    There is one constraint for each pair of neighbours, numbered axis by axis and then in C order.
    Its value is the drop from one to the next on a rising axis, and the rise on a falling one.

    Args:
        shape: The number of vertices along each axis. The parameters are one array of this shape,
            or flat in C order.
        directions: "rising", "falling" or "free" (or 1, -1, 0), for all axes or for each.
    """
    lengths = [shape] if np.ndim(shape) == 0 else shape
    shape = tuple(checks.count("shape", length) for length in lengths)  # type: ignore[union-attr]
    given = [directions] * len(shape) if np.ndim(directions) == 0 else list(directions)  # type: ignore[arg-type]
    if len(given) != len(shape):
        raise ValueError(
            f"directions has {len(given)} entries; give one, or one for each of {shape}"
        )
    for direction in given:
        checks.choice("directions", direction, tuple(_SIGNS))
    signs = tuple(_SIGNS[direction] for direction in given)
    checks.count("the size of shape, times its axes,", math.prod(shape) * len(shape))

    vertices = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    pairs = [np.zeros((2, 0), np.int32)]
    for axis, sign in enumerate(signs):
        if sign:
            ends = np.delete(vertices, -1, axis).ravel(), np.delete(vertices, 0, axis).ravel()
            pairs.append(np.stack(ends[::sign]))
    low, high = np.concatenate(pairs, axis=1)
    with jax.ensure_compile_time_eval():
        return Monotonic(jax.device_put(low), jax.device_put(high), shape, signs)


class Pairs(Constraints):
    """`x[low] <= x[high]` for pairs of a lattice's vertices."""

    low: jax.Array
    high: jax.Array
    shape: tuple[int, ...] = static()

    def _vertices(self, params: PyTree) -> jax.Array:
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(params)]
        if trees.size(params) != math.prod(self.shape) or (
            len(shapes) == 1 and sum(n > 1 for n in shapes[0]) > 1 and shapes[0] != self.shape
        ):
            raise ValueError(
                f"params has shapes {shapes}, but a lattice of shape {self.shape} is one array of "
                f"that shape or of {math.prod(self.shape)} entries; to pick it out use .on(...)"
            )
        return trees.flat(params)

    def size(self, params: PyTree) -> int:
        return self.low.shape[0]

    def evaluate(self, params: PyTree) -> Rows:
        x = self._vertices(params)
        return Rows(pick(x, self.low) - pick(x, self.high))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return Pairs(pick(self.low, indices), pick(self.high, indices), self.shape)

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        rows = self.evaluate(params)

        def pullback(weights: jax.Array) -> PyTree:
            zeros = jnp.zeros(math.prod(self.shape), rows.output.dtype)
            signed = jnp.concatenate([weights, -weights]).astype(zeros.dtype)
            summed = zeros.at[jnp.concatenate([self.low, self.high])].add(
                signed, mode="promise_in_bounds", wrap_negative_indices=False
            )
            return trees.unflat(summed, trees.widen(params))

        return rows, pullback

    def gradient_norms(self, params: PyTree) -> jax.Array:
        return jnp.full(self.low.shape, math.sqrt(2), trees.working_dtype(params))


class Monotonic(Pairs):
    """All pairs of neighbours."""

    signs: tuple[int, ...] = static()

    def as_set(self) -> sets.Set | None:
        if self.signs not in ((1,), (-1,)):
            return None
        return sets.isotonic() if self.signs == (1,) else sets.isotonic(direction="falling")

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return jnp.maximum(self.signs[0] * jnp.cumsum(trees.flat(normal))[:-1], 0)
