"""What every set offers, and sets made of sets on parts of the parameters."""

import math
from typing import Any

import jax

from constrax._core import checks, trees
from constrax._core.node import Node
from constrax._core.part import Part, Where
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout, numerics


class Set(Node):
    """A set of parameter trees with a cheap Euclidean projection."""

    @property
    def convex(self) -> bool:
        """Whether the set is convex, as the guarantees of the algorithms assume."""
        return True

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set, with the structure and dtypes of `x`."""
        raise NotImplementedError

    def contains(self, x: PyTree, tol: Scalar | None = None) -> jax.Array:
        """Whether `x` is in the set. False if `x` holds a NaN or an infinity.

        Args:
            x: The point.
            tol: The largest violation to accept, in the units of `x`. By default, what rounding
                in the dtype of `x` can explain.
        """
        if tol is not None:
            checks.scalar("tol", tol, at_least=0)
        x = trees.as_floats(x)
        return numerics.all_finite(x) & self._contains(x, tol)

    def diameter(self, x: PyTree) -> Scalar:
        """A bound on the distance between two members shaped like `x`; `math.inf` if none."""
        return math.inf

    def on(self, *where: Where) -> "Set":
        """The set applied to one part of the parameters, with the rest left free.

        Args:
            *where: The keys, indices or attribute names that lead to the part, or a function that
                picks leaves or subtrees from the parameters.
        """
        return Restricted(self, Part(where))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The projection, so that a set can stand wherever a proximal term can."""
        return self.project(x)

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        raise NotImplementedError

    def _positions(self, x: PyTree) -> list[int]:
        """Which leaves of `x` the set constrains."""
        return list(range(len(jax.tree.leaves(x))))


class Restricted(Set):
    """A set on one part of the parameters."""

    inner: Set
    part: Part

    @property
    def convex(self) -> bool:
        return self.inner.convex

    def project(self, x: PyTree) -> PyTree:
        x = layout.join_lists(x)
        return self.part.put(x, self.inner.project(self.part.get(x)))

    def diameter(self, x: PyTree) -> Scalar:
        return Product((self,)).diameter(x)

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        return self.inner.contains(self.part.get(x), tol)

    def _positions(self, x: PyTree) -> list[int]:
        outer = self.part.positions(x)
        return [outer[i] for i in self.inner._positions(self.part.get(x))]


class Product(Set):
    """Sets on parts that do not overlap."""

    factors: tuple[Set, ...]

    @property
    def convex(self) -> bool:
        return all(factor.convex for factor in self.factors)

    def project(self, x: PyTree) -> PyTree:
        x = layout.join_lists(x)
        self._positions(x)
        for factor in self.factors:
            x = factor.project(x)
        return x

    def diameter(self, x: PyTree) -> Scalar:
        x = layout.join_lists(x)
        if len(self._positions(x)) < len(jax.tree.leaves(x)):
            return math.inf
        return numerics.hypot(_diameters(self, x))

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        self._positions(x)
        return numerics.all_true([factor.contains(x, tol) for factor in self.factors])

    def _positions(self, x: PyTree) -> list[int]:
        positions = [i for factor in self.factors for i in factor._positions(x)]
        if len(set(positions)) < len(positions):
            raise ValueError(
                "the sets of a product overlap; give each its own part with .on(...), or use "
                "constrax.project for an intersection"
            )
        return positions


def factors_of(domain: Any) -> list[Any]:
    """The sets of a product, however nested, each on the whole tree; or else its argument alone."""
    if isinstance(domain, Restricted):
        return [domain._replace(inner=factor) for factor in factors_of(domain.inner)]
    if isinstance(domain, Product):
        return [one for factor in domain.factors for one in factors_of(factor)]
    return [domain]


def _diameters(domain: Set, x: PyTree) -> list[Scalar]:
    """The diameter of each innermost set on its own part."""
    if isinstance(domain, Restricted):
        return _diameters(domain.inner, domain.part.get(x))
    if isinstance(domain, Product):
        return [length for factor in domain.factors for length in _diameters(factor, x)]
    return [domain.diameter(x)]


def product(*sets: Set) -> Set:
    """Several sets at once, each on its own part of the parameters.

    For example `product(simplex().on("weights"), box(0, 1).on("bias"))`. Leaves that no set
    covers are free.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> both = cx.sets.product(cx.sets.l2_ball().on("w"), cx.sets.box(0, 1).on("b"))
        >>> nearest = both.project({"w": jnp.array([3.0, 4.0]), "b": jnp.array([-1.0])})
        >>> print(nearest["w"], nearest["b"])
        [0.6 0.8] [0.]
    """
    if not sets:
        raise ValueError("sets is empty; pass at least one set to product")
    for factor in sets:
        checks.instance("each of sets", factor, Set, "a set from constrax.sets")
    return Product(sets)
