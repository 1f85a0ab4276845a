"""Telling the rows that are means over a batch from those that belong to its examples."""

import contextlib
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
from constrax.constraints.groups import Groups
from constrax.constraints.streams import SHAPE_ERRORS, streams_of


def of_family(member: Constraints, params: PyTree, batch: PyTree) -> np.ndarray:
    """Whether each row of a member is a mean; or one flag for all."""
    streams = streams_of(member)
    if any(stream.brings_rows for stream in streams):
        return np.array(False)
    inner = _ungrouped(member)

    def output(batch: PyTree) -> PyTree:
        types = inner.given(batch).output_types(params)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), types)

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
    """Whether each entry lies in an array that keeps its size when the batch doubles.

    A function that takes no larger batch is of one example. Its rows then hold on average if their
    number was declared, as they do in training, and else for each example.
    """

    def sizes(batch: PyTree) -> list[int]:
        return [leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda b: output(b), batch))]

    before = sizes(batch)
    for larger in _doublings(batch, is_sized):
        with contextlib.suppress(*SHAPE_ERRORS):
            after = sizes(larger)
            if len(after) != len(before):
                return np.array(False)
            return np.repeat(np.equal(after, before), before)
    return np.array(is_sized)


def _doublings(batch: PyTree, is_sized: bool) -> list[PyTree]:
    """The types of a batch with twice the examples, the likeliest first."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(batch)]

    def reshaped(fn: Callable[[tuple[int, ...]], tuple[int, ...]]) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(fn(leaf.shape), leaf.dtype), batch)

    def doubled(lengths: set[tuple[int, ...]]) -> PyTree:
        return reshaped(lambda s: (2 * s[0], *s[1:]) if s and s[:1] in lengths else s)

    if not any(shapes):
        return [] if is_sized else [reshaped(lambda _: (2,))]
    # Beside its examples, which fill its largest array, a batch may hold a key or class weights.
    largest = max(filter(None, shapes), key=np.prod)
    return [doubled({shape[:1] for shape in shapes}), doubled({largest[:1]})]


def _is_grouped(node: PyTree) -> bool:
    return isinstance(node, Groups)


def _ungrouped(member: Constraints) -> Constraints:
    """Without `aggregate`, whose number of rows says nothing of what they are."""
    return jax.tree.map(
        lambda node: _ungrouped(node.family) if _is_grouped(node) else node,
        member,
        is_leaf=_is_grouped,
    )
