"""Constraints written as functions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from constrax._core import checks, reductions, rows, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints import chunks
from constrax.constraints.base import Constraints, Rows, pick


def inequality(fn: Callable[[PyTree], PyTree]) -> Constraints:
    """Every entry of `fn(params)` is at most 0.

    A function can only be evaluated whole, so checking a few of its entries costs as much as
    checking all. For a large family use `per_row`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> in_the_disc = cx.constraints.inequality(lambda x: jnp.sum(x**2) - 1)
        >>> print(in_the_disc.values(jnp.array([2.0, 0.0])))
        [3.]

    Args:
        fn: Returns a number, an array or a pytree of them.
    """
    return Function(checks.function("fn", fn), equality=False)


def equality(fn: Callable[[PyTree], PyTree]) -> Constraints:
    """Every entry of `fn(params)` is 0.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> on_the_circle = cx.constraints.equality(lambda x: jnp.sum(x**2) - 1)
        >>> print(on_the_circle.violation(jnp.array([0.5, 0.0])))
        0.75
    """
    return Function(checks.function("fn", fn), equality=True)


def per_row(
    fn: Callable[[PyTree, PyTree], PyTree], data: PyTree, *, equality: bool = False
) -> Constraints:
    """`fn(params, row) <= 0` for each row of the data.

    If evaluating all rows at once would take much memory, they are evaluated in chunks.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> points = jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> at_most_two = cx.constraints.per_row(lambda w, point: point @ w - 2, points)
        >>> print(at_most_two.values(jnp.array([1.0, 2.0])))
        [-1.  0.  1.]

    Args:
        fn: Gives the constraint of one row. If it gives several, they are numbered row by row.
        data: A pytree of arrays with a common first axis.
        equality: Ask for `fn(params, row) == 0` instead.
    """
    fn = checks.function("fn", fn)
    return PerRow(fn, rows.as_rows("data", data, allow_empty=True), None, equality)


class Function(Constraints):
    fn: Partial
    equality: bool = static()

    def evaluate(self, params: PyTree) -> Rows:
        return Rows(as_outputs(self.fn(params), params), 0.0 if self.equality else None)

    def output_types(self, params: PyTree) -> PyTree:
        return jax.eval_shape(lambda: self.fn(params))


class PerRow(Constraints):
    fn: Partial
    data: PyTree
    # Of a subset: which of each row's outputs was chosen.
    entries: jax.Array | None
    equality: bool = static()

    def _row(self, params: PyTree, row: PyTree) -> jax.Array:
        return as_outputs(self.fn(params, row), params)

    def _table(self, params: PyTree) -> jax.Array:
        return chunks.mapped(functools.partial(self._row, params), self.data)

    def violation(self, params: PyTree) -> jax.Array:
        params = trees.as_floats(params)
        if self.entries is not None:
            return super().violation(params)

        def worst(row: PyTree) -> jax.Array:
            outputs = self._row(params, row)
            return reductions.largest(jnp.abs(outputs) if self.equality else outputs)

        return reductions.largest(chunks.mapped(worst, self.data))

    def evaluate(self, params: PyTree) -> Rows:
        table = self._table(params)
        if self.entries is not None:
            table = jnp.take_along_axis(table, self.entries[:, None], axis=1)
        return Rows(table.reshape(-1), 0.0 if self.equality else None)

    def output_types(self, params: PyTree) -> PyTree:
        types = jax.eval_shape(lambda: jax.vmap(lambda row: self.fn(params, row))(self.data))
        # Several outputs are numbered row by row, which no tree of arrays can show.
        single = self.entries is None and len(jax.tree.leaves(types)) == 1
        return types if single else super().output_types(params)

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        entries = pick(self.entries, indices)
        width = jax.eval_shape(lambda: self._table(params)).shape[1]
        if entries is None and width > 1:
            indices, entries = jnp.divmod(indices, width)
        data = jax.tree.map(lambda leaf: pick(leaf, indices), self.data)
        return self._replace(data=data, entries=entries)


def as_outputs(returned: PyTree, params: PyTree) -> jax.Array:
    """What a constraint function returned, checked and laid flat."""
    if returned is None:
        raise TypeError("fn returned None; return the amount by which the constraint is exceeded")
    if trees.find(returned, lambda node: isinstance(node, optax.MaskedNode)):
        raise ValueError(
            "fn returned a leaf that optax.masked hides; constrain it outside the mask"
        )
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(returned)):
        raise TypeError(
            "fn returned booleans, which have no gradient; for a <= b return the difference a - b"
        )
    return trees.flat(returned).astype(trees.working_dtype(params))
