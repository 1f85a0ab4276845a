"""The reading of labels, groups and weights from a batch."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax._core.node import Node, static
from constrax._core.types import PyTree

Column: TypeAlias = Callable[[PyTree], Any]


class Population(Node):
    """How examples are weighted and grouped. With no `group`, `num_groups` is 0."""

    weight: Column | None
    group: Column | None
    num_groups: int = static()

    @classmethod
    def of(
        cls, weight: Column | None, group: Column | None, num_groups: int | None
    ) -> "Population":
        """From the user's arguments, checked."""
        if (group is None) != (num_groups is None):
            raise ValueError("group and num_groups go together; pass both, or neither")
        count = 0 if num_groups is None else checks.count("num_groups", num_groups)
        return cls(optional("weight", weight), optional("group", group), count)

    def members(self, batch: PyTree, size: int) -> jax.Array:
        """1 where an example is in a group: a row for each group, and a last for everyone."""
        everyone = jnp.ones((1, size), float)
        if self.group is None:
            return everyone
        name = f"group, with num_groups={self.num_groups},"
        groups = one_hot(name, one_each("group", self.group(batch), size), self.num_groups)
        return jnp.vstack([groups, everyone + 0 * groups[:1]])

    def weights(self, batch: PyTree, size: int) -> jax.Array:
        """Each example's."""
        if self.weight is None:
            return jnp.ones(size, float)
        weights = checks.real_array("weight", one_each("weight", self.weight(batch), size))
        if checks.anywhere(lambda w: w < 0, weights):
            raise ValueError("weight must not be negative")
        return jnp.where(weights >= 0, trees.widen(weights), jnp.nan)


def required(name: str, fn: Column | None) -> Column:
    """A function of the batch as a pytree."""
    if not callable(fn):
        raise TypeError(
            f"{name} must be a function of the batch, such as lambda batch: batch[1], but it is a "
            f"{type(fn).__name__}"
        )
    return checks.function(name, fn)


def optional(name: str, fn: Column | None) -> Column | None:
    """The same, or None."""
    return None if fn is None else required(name, fn)


def flags(name: str, given: Any) -> jax.Array:
    """Booleans as 0 and 1. Numbers must be one of those; if they are traced, others become NaN."""
    if checks.anywhere(lambda v: (v != 0) & (v != 1), given):
        stray = np.asarray(given)[~np.isin(given, (0, 1))][0]
        raise ValueError(
            f"{name} must give booleans, but it gives {stray:g}; compare it, as in batch[1] > 0, "
            "or pass num_classes"
        )
    return jnp.where((given == 0) | (given == 1), jnp.asarray(given, float), jnp.nan)


def one_hot(name: str, given: Any, number: int) -> jax.Array:
    """A row of 0 and 1 for each id below `number`. A traced id that is not gives NaN."""
    ids = checks.ids(name, given, number)[None]
    marks = (ids == jnp.arange(number, dtype=ids.dtype)[:, None]).astype(float)
    return jnp.where((ids >= 0) & (ids < number), marks, jnp.nan)


def one_each(name: str, given: Any, size: int) -> Any:
    """An array with one entry for each of `size` examples."""
    array = given if isinstance(given, jax.Array) else checks.numeric(name, given)
    if array.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but there are {size} examples")
    return array.reshape(-1)
