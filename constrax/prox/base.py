"""What every proximal term offers."""

import jax

from constrax._core.node import Node
from constrax._core.part import Where
from constrax._core.types import PyTree, Scalar


class Term(Node):
    """A convex function h of the parameters with a cheap proximal map."""

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The minimiser of `step · h(y) + ½‖y − x‖²`, with the structure and dtypes of `x`."""
        raise NotImplementedError

    def value(self, x: PyTree) -> jax.Array:
        """h(x)."""
        raise NotImplementedError

    def on(self, *where: Where) -> "Term":
        """The term applied to one part of the parameters."""
        raise NotImplementedError
