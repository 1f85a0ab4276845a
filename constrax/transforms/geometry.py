"""The Bregman geometries of the mirror-descent methods."""

import math
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.types import PyTree, Scalar
from constrax.sets import Set
from constrax.sets.simplex_set import Simplex

GeometryName: TypeAlias = Literal["euclidean", "entropic"]


class Euclidean:
    """R(x) = ½‖x‖². A point is its own mirror image, and a step is a projection."""

    def __init__(self, domain: Set | None) -> None:
        self.domain = domain

    def mirror(self, point: PyTree) -> PyTree:
        """The form in which a point is stored and stepped."""
        return trees.wide_copy(point)

    def point(self, image: PyTree) -> PyTree:
        """Undoes `mirror`."""
        return image

    def step(self, image: PyTree, gradient: PyTree, size: jax.Array) -> PyTree:
        """The image of argmin size · ⟨x, gradient⟩ + D_R(x, point)."""
        moved = trees.cast_like(optax.tree.add_scale(image, -size, trees.widen(gradient)), image)
        return moved if self.domain is None else self.domain.project(moved)

    def squared_dual_norm(self, gradient: PyTree) -> jax.Array:
        """‖gradient‖²∗."""
        return optax.tree.norm(trees.widen(gradient), squared=True)

    def diameter(self, params: PyTree) -> Scalar:
        """D, with D² the largest Bregman divergence."""
        return math.inf if self.domain is None else self.domain.diameter(params) / math.sqrt(2)


class Entropic(Euclidean):
    """R(x) = s Σ x log x on simplices of scale s, with the ℓ∞ dual norm.

    Points are stored as logarithms, so that a weight too small for the dtype can still recover.
    """

    domain: Simplex

    def _rows(self, tree: PyTree) -> list[jax.Array]:
        """Arrays with one simplex along their last axis."""
        if self.domain.axis is None:
            return [trees.flat(tree)]
        return [self._to_last(leaf) for leaf in jax.tree.leaves(trees.widen(tree))]

    def _to_last(self, leaf: jax.Array) -> jax.Array:
        axes = self._axes()
        moved = jnp.moveaxis(leaf, axes, tuple(range(-len(axes), 0)))
        return moved.reshape(*moved.shape[: -len(axes)], -1)

    def _axes(self) -> tuple[int, ...]:
        axis = self.domain.axis
        return axis if isinstance(axis, tuple) else (axis or 0,)

    def _normalised(self, logits: PyTree) -> PyTree:
        if self.domain.axis is None:
            return trees.unflat(jax.nn.log_softmax(trees.flat(logits)), logits)
        return jax.tree.map(lambda leaf: jax.nn.log_softmax(leaf, self._axes()), logits)

    def mirror(self, point: PyTree) -> PyTree:
        # A weight of exactly 0 could never grow.
        def logarithm(x: jax.Array) -> jax.Array:
            return jnp.log(jnp.maximum(x / self.domain.scale, jnp.finfo(x.dtype).eps ** 2))

        wide = trees.widen(point)
        return self._normalised(trees.cast_like(jax.tree.map(logarithm, wide), wide))

    def point(self, image: PyTree) -> PyTree:
        return trees.cast_like(jax.tree.map(lambda y: self.domain.scale * jnp.exp(y), image), image)

    def step(self, image: PyTree, gradient: PyTree, size: jax.Array) -> PyTree:
        return self._normalised(Euclidean(None).step(image, gradient, size / self.domain.scale))

    def squared_dual_norm(self, gradient: PyTree) -> jax.Array:
        return jnp.sum(trees.flat([jnp.max(rows**2, axis=-1) for rows in self._rows(gradient)]))

    def diameter(self, params: PyTree) -> Scalar:
        """The divergence has no largest value; this is the largest from the simplices' centres."""
        shapes = [rows.shape for rows in self._rows(params)]
        entropy = sum(math.prod(shape[:-1]) * math.log(shape[-1]) for shape in shapes)
        return self.domain.scale * math.sqrt(entropy)


def geometry_of(domain: Set | None, geometry: GeometryName) -> Euclidean:
    """The named geometry on a domain."""
    checks.choice("geometry", geometry, ("euclidean", "entropic"))
    if geometry == "entropic":
        checks.instance("domain", domain, Simplex, "sets.simplex(...) for the entropic geometry")
        return Entropic(domain)
    if domain is not None:
        checks.instance("domain", domain, Set, "a set from constrax.sets")
    return Euclidean(domain)
