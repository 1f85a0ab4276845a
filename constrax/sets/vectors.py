"""Sets of vectors, applied to a whole tree or to each slice of its leaves."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._compile.manual_axes import per_device
from constrax._core import trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout, numerics
from constrax.sets.base import Set


class VectorSet(Set):
    """A set that sees all leaves as one vector or, given `axis`, each slice as one.

    A subclass describes one vector, which reaches it as a tree followed by its coefficients.
    """

    axis: layout.Axis = static(default=None, kw_only=True)

    def project(self, x: PyTree) -> PyTree:
        x = trees.as_floats(x)
        return per_device(_project, self, x) if trees.size(x) else x

    def diameter(self, x: PyTree) -> Scalar:
        width = self._width()
        if width is None:
            return math.inf
        return width * math.sqrt(layout.count_slices(trees.as_floats(x), self.axis))

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        return per_device(_contains, self, x, tol) if trees.size(x) else jnp.array(True)

    def _coefficients(self) -> dict[str, PyTree]:
        """The arguments that have a value for each entry, by name."""
        return {}

    def _width(self) -> Scalar | None:
        """The diameter for one vector; None if it is unbounded."""
        return None

    def _nearest(self, x: PyTree, *coefficients: PyTree) -> PyTree:
        """The projection of one vector, which is given in the working dtype."""
        raise NotImplementedError

    def _violation(self, x: PyTree, *coefficients: PyTree) -> tuple[jax.Array, Scalar]:
        """How far one vector is outside, and the size of the terms that this was computed from."""
        raise NotImplementedError

    def _each_vector(self, fn: Callable[..., PyTree], x: PyTree) -> PyTree:
        given = self._coefficients().items()
        spread = [layout.spread(name, value, x, self.axis) for name, value in given]
        if (axis := self.axis) is None:
            return fn(x, *spread)
        return jax.tree.map(lambda *leaves: layout.map_slices(fn, axis, *leaves), x, *spread)


def _working(x: PyTree, *others: PyTree) -> list[PyTree]:
    """Gives trees the shapes and the working dtype of `x`."""
    dtype = trees.working_dtype(x)
    return [
        jax.tree.map(lambda a, leaf: jnp.broadcast_to(a.astype(dtype), leaf.shape), tree, x)
        for tree in (x, *others)
    ]


# Compiled here so that a call outside `jit` does not trace and compile its loops every time.
@jax.jit(inline=True)
def _project(domain: VectorSet, x: PyTree) -> PyTree:
    def nearest(vector: PyTree, *coefficients: PyTree) -> PyTree:
        if not trees.size(vector):
            return vector
        return trees.cast_like(domain._nearest(*_working(vector, *coefficients)), vector)

    return domain._each_vector(nearest, x)


@jax.jit(inline=True)
def _contains(domain: VectorSet, x: PyTree, tol: Scalar | None) -> jax.Array:
    def inside(vector: PyTree, *coefficients: PyTree) -> jax.Array:
        verdict = jnp.array(True)
        if trees.size(vector):
            violation, size = domain._violation(*_working(vector, *coefficients))
            verdict = numerics.within(violation, numerics.rounding(vector) * size, tol)
        return verdict.reshape(() if domain.axis is None else (1,) * vector.ndim)

    return numerics.all_true(domain._each_vector(inside, x))
