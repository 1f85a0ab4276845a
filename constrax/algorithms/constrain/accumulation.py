"""Gradient accumulation by `optax.MultiSteps`, under which several calls make one step."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.types import PyTree


class Position(NamedTuple):
    """Where a call of `update` falls.

    Attributes:
        steps: The steps that the optimizer has taken.
        call: The earlier calls towards the next step.
        calls_per_step: Their mean number so far.
    """

    steps: jax.Array
    call: jax.Array | int = 0
    calls_per_step: jax.Array | int = 1

    @classmethod
    def of(cls, inner: optax.OptState, calls: jax.Array) -> "Position":
        """From the wrapped optimizer's state and the number of earlier calls."""
        if (state := accumulator(inner)) is None:
            return cls(calls)
        per_step = (calls - state.mini_step) // jnp.maximum(state.gradient_step, 1)
        return cls(state.gradient_step, state.mini_step, jnp.maximum(per_step, state.mini_step + 1))


def accumulator(inner: optax.OptState) -> optax.MultiStepsState | None:
    """The state of the optimizer's `MultiSteps`, if it has just one."""
    found = trees.find(inner, lambda node: isinstance(node, optax.MultiStepsState))
    return found[0] if len(found) == 1 else None


def accumulated(
    gradient: PyTree, before: optax.OptState, after: optax.OptState, sums: Callable[..., Any]
) -> tuple[PyTree, jax.Array]:
    """The mean gradient of the calls towards this step, and whether the step has been taken.

    `sums(steps)` tells whether the accumulator holds the sum of the earlier calls' gradients.
    """
    old, new = accumulator(before), accumulator(after)
    if old is None or new is None:
        return gradient, jnp.ones((), bool)
    (leaves, structure), means = jax.tree.flatten(gradient), jax.tree.leaves(old.acc_grads)
    # Inside `optax.partition` it holds only some leaves, and the last call stands for the mean.
    if len(means) == len(leaves):
        share = jnp.where(sums(old.gradient_step), 1 / jnp.maximum(old.mini_step, 1), 1)
        means = optax.tree.scale(share, trees.widen(means))
        means = trees.between(means, leaves, 1 / (old.mini_step + 1))
        gradient = jax.tree.unflatten(structure, means)
    return gradient, new.gradient_step != old.gradient_step


def refuse_accumulation_outside() -> None:
    """Raises if the caller is `MultiSteps`, which keeps the state of only its last call.

    Nothing in the arguments of `update` shows that, so this looks at the callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == optax.MultiSteps.__module__:
            caller = frame.f_locals
            calls = caller.get("k_steps", 1)
            if isinstance(caller.get("self"), optax.MultiSteps) and (
                checks.is_traced(calls) or calls > 1
            ):
                raise ValueError(
                    "inside optax.MultiSteps, constrain would see the constraints of only one "
                    "batch in each step; write constrain(optax.MultiSteps(optimizer, k), ...)"
                )
        frame = frame.f_back
