"""Running averages of the iterates."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax.transforms.common import Optimizer, transformation, zero_count

Answer: TypeAlias = Literal["mean", "weighted", "last"]


class AverageState(NamedTuple):
    """A running mean of `count` points. `rounding` holds what `mean` is too coarse to show.

    Without that remainder, a float32 mean stops moving after some millions of steps.
    """

    count: jax.Array  # type: ignore[assignment]
    mean: PyTree
    rounding: PyTree

    @classmethod
    def start(cls, point: PyTree) -> "AverageState":
        """An empty average, which stands at `point` until something is added."""
        mean = trees.wide_copy(point)
        return cls(zero_count(), mean, optax.tree.zeros_like(mean))

    def including(self, point: PyTree, *, weighted: bool = False) -> "AverageState":
        """The average with one more point; if `weighted`, the t-th point weighs t."""
        count = optax.safe_increment(self.count)

        def add(mean: jax.Array, rounding: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            t, x = count.astype(mean.dtype), x.astype(mean.dtype)
            change = rounding + (2 / (t + 1) if weighted else 1 / t) * ((x - mean) - rounding)
            moved = mean + change
            return jnp.where(t == 1, x, moved), jnp.where(t == 1, 0, change - (moved - mean))

        pairs = jax.tree.map(add, self.mean, self.rounding, point)
        mean, rounding = (jax.tree.map(lambda _, p, i=i: p[i], self.mean, pairs) for i in (0, 1))
        return AverageState(count, mean, rounding)

    def kept_answer(self) -> PyTree:
        """What `constrax.solution` returns."""
        return self.mean

    def restarted(self, params: PyTree) -> "AverageState":
        """The state at the start of a new stage."""
        return self.start(params)


def track_average(answer: Answer = "mean", *, after_step: bool = False) -> Optimizer:
    """Keeps an average of the iterates for `constrax.solution`, and passes updates unchanged.

    Args:
        answer: "mean"; "weighted", in which the t-th point weighs t; or "last", for no average.
        after_step: Average the points that the steps reach, instead of those at which gradients
            were taken. The transform must then come last in its chain.
    """
    checks.choice("answer", answer, ("mean", "weighted", "last"))
    if answer == "last":
        return optax.with_extra_args_support(optax.identity())

    def update(
        updates: PyTree, state: AverageState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, AverageState]:
        point = optax.apply_updates(params, updates) if after_step else params
        return updates, state.including(point, weighted=answer == "weighted")

    return transformation(AverageState.start, update)
