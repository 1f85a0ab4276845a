"""What every proximal term offers."""

import jax
import jax.numpy as jnp

from constrax._core import checks, trees
from constrax._core.node import Node
from constrax._core.part import Part, Where
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout


class Term(Node):
    """A convex function h of the parameters with a cheap proximal map."""

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The minimiser of `step · h(y) + ½‖y − x‖²`, with the structure and dtypes of `x`."""
        checks.scalar("step", step, at_least=0)
        x = trees.as_floats(x)
        step = jnp.asarray(step, trees.working_dtype(x))
        return trees.cast_like(self._prox(trees.widen(x), step), x)

    def value(self, x: PyTree) -> jax.Array:
        """h(x), in at least float32."""
        x = trees.widen(trees.as_floats(x))
        return jnp.asarray(self._value(x), trees.working_dtype(x))

    def on(self, *where: Where) -> "Term":
        """The term applied to one part of the parameters, which is named as in `Set.on`."""
        return Restricted(self, Part(where))

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        raise NotImplementedError

    def _value(self, x: PyTree) -> jax.Array:
        raise NotImplementedError

    def _positions(self, x: PyTree) -> list[int]:
        """Which leaves of `x` the term reads."""
        return list(range(len(jax.tree.leaves(x))))


class Restricted(Term):
    """A term on one part of the parameters."""

    inner: Term
    part: Part

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        x = layout.join_lists(x)
        return self.part.put(x, self.inner.prox(self.part.get(x), step))

    def value(self, x: PyTree) -> jax.Array:
        return self.inner.value(self.part.get(layout.join_lists(x)))

    def _positions(self, x: PyTree) -> list[int]:
        outer = self.part.positions(x)
        return [outer[i] for i in self.inner._positions(self.part.get(x))]


def strengths(name: str, value: PyTree) -> PyTree:
    """Checks and converts the non-negative weights of a term."""
    value = layout.coefficients(name, value)
    if any(checks.anywhere(lambda v: v < 0, leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} has a negative entry; it must be at least 0")
    return value
