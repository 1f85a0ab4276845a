"""Small things that every transform needs."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import checks, trees
from constrax._core.types import PyTree, Rate, Scalar

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs

_LEAST_DIVISOR = 1e-18


def transformation(
    init: Callable[[PyTree], Any], update: Callable[..., tuple[PyTree, Any]]
) -> Optimizer:
    """An optax transformation whose `init` and `update` check the parameters first."""

    def checked_init(params: PyTree) -> Any:
        for leaf in jax.tree.leaves(params):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise TypeError(
                    f"params has a leaf of dtype {jnp.result_type(leaf)}, which cannot take a "
                    "step; cast it to a floating type, or replace it with None"
                )
        return init(jax.tree.map(_as_array, params))

    def checked_update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("params is needed; call update(grads, state, params)")
        shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(t)] for t in (updates, params)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"grads has shapes {shapes[0]}; it needs those of params, {shapes[1]}")
        updates, params = jax.tree.map(jnp.asarray, (updates, params))
        return update(updates, state, params, **extra)

    return Optimizer(checked_init, checked_update)


def _as_array(leaf: Any) -> jax.Array:
    return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf)


def zero_count() -> jax.Array:
    """A step counter. Advanced by `optax.safe_increment`, it stops at 2³¹ − 1."""
    return jnp.zeros((), jnp.int32)


def at_step(rate: Rate, count: jax.Array | None, like: PyTree) -> jax.Array:
    """A number or a schedule's current value, in the working dtype of a tree."""
    return jnp.asarray(rate(count) if callable(rate) else rate, trees.working_dtype(like))


def map_rate(fn: Callable[[Scalar], Scalar], rate: Rate) -> Rate:
    """A function of a number, or of every value of a schedule."""
    return (lambda count: fn(rate(count))) if callable(rate) else fn(rate)


def divisible_rate(learning_rate: Rate) -> Rate:
    """A learning rate held just above 0, for penalties that divide by it."""
    learning_rate = checks.scalar("learning_rate", learning_rate, at_least=0, schedule=True)
    return map_rate(lambda rate: jnp.maximum(trees.widen(rate), _LEAST_DIVISOR), learning_rate)


def descend(learning_rate: Rate) -> optax.GradientTransformation:
    """`optax.scale_by_learning_rate`, with the rate checked."""
    learning_rate = checks.scalar("learning_rate", learning_rate, at_least=0, schedule=True)
    return optax.scale_by_learning_rate(learning_rate)


def add_gradient(updates: PyTree, gradient: PyTree) -> PyTree:
    """The sum, in the dtypes of `updates` so that the next transform's state keeps its own."""
    return trees.cast_like(optax.tree.add(trees.widen(updates), gradient), updates)


class Tally(NamedTuple):
    """A count of constraint checks, in two 32-bit words. `int(tally)` is exact."""

    high: jax.Array
    low: jax.Array

    @classmethod
    def of(cls, amount: int) -> "Tally":
        """A count that starts at `amount`."""
        return cls(*(jnp.asarray(np.uint32(word)) for word in divmod(amount, 2**32)))

    def plus(self, amount: int | jax.Array) -> "Tally":
        """The count after fewer than 2³² more."""
        low = self.low + (np.uint32(amount) if isinstance(amount, int) else amount.astype("uint32"))
        return Tally(self.high + (low < self.low).astype(jnp.uint32), low)

    def __int__(self) -> int:
        return int(self.high) * 2**32 + int(self.low)
