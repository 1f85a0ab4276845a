"""What every set offers."""

import jax

from constrax._core.node import Node
from constrax._core.part import Where
from constrax._core.types import PyTree, Scalar


class Set(Node):
    """A set of parameter trees with a cheap Euclidean projection."""

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set, with the structure and dtypes of `x`."""
        raise NotImplementedError

    def contains(self, x: PyTree, tol: Scalar | None = None) -> jax.Array:
        """Whether `x` is in the set, up to rounding or to `tol`. False if `x` holds a NaN."""
        raise NotImplementedError

    def diameter(self, x: PyTree) -> Scalar:
        """A bound on the distance between two members shaped like `x`; `math.inf` if none."""
        raise NotImplementedError

    def on(self, *where: Where) -> "Set":
        """The set applied to one part of the parameters, with the rest left free."""
        raise NotImplementedError

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The projection, so that a set can stand wherever a proximal term can."""
        return self.project(x)
