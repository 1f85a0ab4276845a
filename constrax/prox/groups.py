"""The group lasso."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, reductions, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.prox.base import Term, strengths
from constrax.sets import layout, numerics


class SliceGroups(Term):
    """Each leaf is a group or, given `axis`, each of its slices is."""

    strength: PyTree
    axis: layout.Axis = static()

    def _norms_and_weights(self, x: PyTree) -> tuple[PyTree, PyTree]:
        def norms(leaf: jax.Array) -> jax.Array:
            along = self._axes(leaf)
            return _norms(leaf, lambda v: jnp.sum(v, along), lambda v: jnp.expand_dims(v, along))

        lengths = jax.tree.map(norms, x)
        return lengths, trees.cast_like(layout.spread("strength", self.strength, lengths), lengths)

    def _axes(self, leaf: jax.Array) -> tuple[int, ...]:
        return tuple(range(leaf.ndim)) if self.axis is None else layout.axes(self.axis, leaf.shape)

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        def shrink(leaf: jax.Array, length: jax.Array, weight: jax.Array) -> jax.Array:
            return leaf * jnp.expand_dims(_shrinkage(length, step * weight), self._axes(leaf))

        return jax.tree.map(shrink, x, *self._norms_and_weights(x))

    def _value(self, x: PyTree) -> jax.Array:
        return numerics.total(jnp.multiply, *self._norms_and_weights(x))


class LabelledGroups(Term):
    """Entries with the same label, from 0 to `count` − 1, are a group."""

    strength: jax.Array
    labels: PyTree
    count: int = static()

    def _labels_and_norms(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        laid = jax.tree.leaves(layout.spread("groups", self.labels, x))
        pairs = zip(laid, jax.tree.leaves(x), strict=True)
        labels = jnp.concatenate([jnp.broadcast_to(a, leaf.shape).ravel() for a, leaf in pairs])
        return labels, _norms(
            trees.flat(x), lambda v: jax.ops.segment_sum(v, labels, self.count), lambda v: v[labels]
        )

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        labels, lengths = self._labels_and_norms(x)
        return trees.unflat(trees.flat(x) * _shrinkage(lengths, step * self.strength)[labels], x)

    def _value(self, x: PyTree) -> jax.Array:
        return jnp.sum(self.strength * self._labels_and_norms(x)[1])


def _norms(
    x: jax.Array, add: Callable[[jax.Array], jax.Array], repeat: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """The norm of each group, given how to sum over a group and to repeat a value across it."""
    factor = numerics.safe_factor(add(jnp.square(jax.lax.stop_gradient(x))))
    return reductions.root(add(jnp.square(x * repeat(factor)))) / factor


def _shrinkage(length: jax.Array, threshold: jax.Array) -> jax.Array:
    dropped = length < threshold
    return jnp.where(dropped, 0, 1 - numerics.divide(threshold, jnp.where(dropped, 0, length)))


def group_lasso(strength: PyTree = 1.0, *, axis: layout.Axis = None, groups: Any = None) -> Term:
    """The term Σ strength_g · ‖x_g‖₂ over groups g, whose proximal map zeroes whole groups.

    By default each leaf is one group.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> term = cx.prox.group_lasso(1.0, groups=[0, 0, 1])
        >>> print(term.prox(jnp.array([3.0, 4.0, 0.5]), 1.0))
        [2.4 3.2 0. ]

    Args:
        strength: One non-negative number, or one for each group: a tree for leaves, an array with
            the shape of a leaf less `axis` for slices, a vector indexed by label for `groups`.
        axis: Makes each slice along this axis or these axes a group; 1 gives a matrix's rows.
        groups: A non-negative integer label for each entry, as an array or a tree of arrays.
            Entries with equal labels are a group, across leaves too. It cannot be traced.
    """
    strength = strengths("strength", strength)
    if groups is None:
        return SliceGroups(strength, layout.checked_axis(axis))
    if axis is not None:
        raise ValueError("axis and groups both define the groups; pass only one of them")
    if checks.is_traced(groups):
        raise TypeError("groups fixes the number of groups and cannot be traced; pass NumPy arrays")
    labels = jax.tree.map(np.asarray, groups, is_leaf=trees.is_number_list)
    leaves = jax.tree.leaves(labels)
    if not leaves or any(leaf.dtype.kind not in "iu" or np.any(leaf < 0) for leaf in leaves):
        raise ValueError("groups must hold non-negative integers, one label for each entry")
    used = np.unique(np.concatenate([leaf.ravel().astype(np.int64) for leaf in leaves]))
    needed = int(used.max(initial=-1)) + 1
    if not isinstance(strength, jax.Array) or strength.shape not in ((), (needed,)):
        raise ValueError(f"strength must be one number, or {needed}: one for each label in groups")
    with checks.eagerly(strength):
        ranks = jax.tree.map(lambda v: jnp.asarray(np.searchsorted(used, v), jnp.int32), labels)
        return LabelledGroups(strength[used] if strength.ndim else strength, ranks, len(used))
