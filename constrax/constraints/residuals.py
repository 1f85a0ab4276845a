"""Constraints that the loss computes in its own forward pass."""

import math
from collections.abc import Collection, Mapping

from constrax._core import checks, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, Rows
from constrax.constraints.streams import Size, UnknownSizeError, checked_shape
from constrax.constraints.unions import concatenate


def returned(
    sizes: Mapping[str, Size | None],
    *,
    equality: bool | Collection[str] = False,
    by_id: bool | Collection[str] = False,
) -> Constraints:
    """Every entry of the residuals that the loss returns is at most 0.

    The loss returns `(value, residuals)`, with a dictionary of residuals by name. So the model runs
    once for both, with the same dropout and batch statistics, and most steps take one backward
    pass. It is for `constrax.constrain`. In your own loop, take the gradient with
    `constrax.value_and_grad`; `constrax.run` does.

    A residual that is a mean over the batch is made to hold on average. One that has an entry for
    each example is made to hold for each.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> def loss(x):
        ...     return jnp.sum((x - 2) ** 2), {"budget": x.sum() - 1}
        >>> adam = optax.adam(optax.cosine_decay_schedule(0.01, 2000))
        >>> optimizer = cx.constrain(adam, cx.constraints.returned({"budget": 1}))
        >>> result = cx.run(optimizer, loss, jnp.zeros(2), steps=2000)
        >>> print(result.solution.round(2), cx.multipliers(result.state)["budget"].round(2))
        [0.5 0.5] 3.0

    Args:
        sizes: For each name, how many entries the residual has, or its shape. None stands for an
            entry for each example of a batch, with no multipliers.
        equality: The names whose residuals are to be 0 instead, or True for all.
        by_id: The names that keep a multiplier for each example of the data, or True for all. The
            size of such a name is the number of examples, and the loss returns it as a pair
            `(residuals, ids)`. A step touches only the multipliers of its batch.
    """
    checks.instance("sizes", sizes, Mapping, "a dictionary from names to numbers of entries")
    if not sizes or not all(isinstance(name, str) for name in sizes):
        raise ValueError("sizes needs at least one name, and each must be a string")
    equalities, tables = _chosen("equality", equality, sizes), _chosen("by_id", by_id, sizes)
    members = {}
    for name, size in sizes.items():
        if size is None and name in tables:
            raise ValueError(f"by_id needs sizes[{name!r}], the number of examples in the data")
        shape = checked_shape(f"sizes[{name!r}]", size)
        members[name] = Returned(name, shape, name in equalities, name in tables)
    return concatenate(**members)


def _chosen(argument: str, names: bool | Collection[str], known: Collection[str]) -> set[str]:
    if isinstance(names, bool):
        return set(known) if names else set()
    chosen = {names} if isinstance(names, str) else set(names)
    for name in chosen:
        checks.choice(argument, name, tuple(known))
    return chosen


class Returned(Constraints):
    name: str = static()
    declared: tuple[int, ...] | None = static()
    equality: bool = static()
    by_id: bool = static()

    def size(self, params: PyTree) -> int:
        if self.declared is None:
            raise UnknownSizeError(f"the number of entries of {self.name!r} was not declared")
        return math.prod(self.declared)

    def output_types(self, params: PyTree) -> PyTree:
        return super().output_types(params).update(shape=self.declared)

    def evaluate(self, params: PyTree) -> Rows:
        raise TypeError(
            f"only the loss can compute {self.name!r}, and only constrax.constrain can enforce "
            "it; elsewhere write it with constraints.inequality or constraints.per_batch"
        )


def returned_in(constraints: Constraints) -> list[Returned]:
    """The members of a family that the loss computes."""
    return trees.find(constraints, lambda node: isinstance(node, Returned))
