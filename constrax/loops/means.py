"""Telling the rows that are means over a batch from those that belong to its examples."""

from collections.abc import Callable
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.examples import Examples
from constrax.algorithms.constrain.state import Named
from constrax.constraints import Constraints
from constrax.constraints.examples import of_examples
from constrax.constraints.groups import Groups
from constrax.constraints.streams import streams_of, zeros_like_output


def of_family(member: Constraints, params: PyTree, batch: PyTree) -> np.ndarray:
    """Whether each row of a member is a mean; or one flag for all."""
    streams = streams_of(member)
    if any(stream.brings_rows for stream in streams):
        return np.array(False)
    inner = _ungrouped(member)

    def output(batch: PyTree) -> PyTree:
        return zeros_like_output(inner.given(batch), params)

    flags = _of_output(output, batch, is_sized=all(s.declared is not None for s in streams))
    return np.array(flags.all()) if trees.find(member, _is_grouped) else flags


def of_returned(
    residuals: Callable[[PyTree], PyTree], members: dict[str, Named], batch: PyTree
) -> dict[str, np.ndarray]:
    """The same by name, for the residuals that the loss returns on a batch."""
    names = sorted(name for name, named in members.items() if not isinstance(named.rule, Examples))
    flags = dict.fromkeys(members, np.array(False))
    if names:
        sizes = [trees.size(members[name].violations) for name in names]
        found = _of_output(lambda b: itemgetter(*names)(residuals(b)), batch, is_sized=True)
        parts = np.split(np.broadcast_to(found, sum(sizes)), np.cumsum(sizes[:-1], dtype=int))
        flags |= zip(names, parts, strict=True)
    return flags


def _of_output(output: Callable[[PyTree], PyTree], batch: PyTree, *, is_sized: bool) -> np.ndarray:
    """Whether each entry is a mean.

    The rows of a function of one example hold on average if their number was declared, as they do
    in training, and else for each example.
    """
    if not is_sized and not any(map(jnp.ndim, jax.tree.leaves(batch))):
        # A number may be a batch of one.
        batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], batch)
    if (grows := of_examples(output, batch)) is None:
        return np.array(is_sized)
    second = {np.shape(leaf)[1:2] for leaf in jax.tree.leaves(batch)}
    if not is_sized and not grows.all() and len(second) == 1 and () not in second:
        # Time, or the columns of a table, may come before the examples.
        across = of_examples(lambda b: output(_swapped(b)), _swapped(batch))
        grows = grows if across is None else grows | across
    return np.repeat(~grows, [leaf.size for leaf in jax.tree.leaves(jax.eval_shape(output, batch))])


def _swapped(batch: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), batch)


def _is_grouped(node: PyTree) -> bool:
    return isinstance(node, Groups)


def _ungrouped(member: Constraints) -> Constraints:
    """Without `aggregate`, whose number of rows says nothing of what they are."""
    return jax.tree.map(
        lambda node: _ungrouped(node.family) if _is_grouped(node) else node,
        member,
        is_leaf=_is_grouped,
    )
