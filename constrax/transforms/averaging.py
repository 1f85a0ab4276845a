"""Running averages of the iterates."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.control import run_if
from constrax._core.types import PyTree
from constrax.transforms.common import Optimizer, transformation, zero_count

Answer: TypeAlias = Literal["mean", "weighted", "last"]

_FOLD_EVERY = 256
# A recent average spans at most the last quarter of a run, so that it keeps up with a slow drift.
_RECENT = 4


class AverageState(NamedTuple):
    """A running mean of `count` points, as the sum of `coarse` and `fine`.

    In one float32 array the mean would stop moving after some millions of steps. Here steps add to
    the small part, which is folded into the large one now and then, without losing the rounding.
    """

    count: jax.Array  # type: ignore[assignment]
    coarse: PyTree
    fine: PyTree

    @classmethod
    def start(cls, point: PyTree) -> "AverageState":
        """An empty average, which stands at `point` until something is added."""
        coarse = trees.wide_copy(point)
        return cls(zero_count(), coarse, optax.tree.zeros_like(coarse))

    @property
    def mean(self) -> PyTree:
        """The mean itself."""
        return optax.tree.add(self.coarse, self.fine)

    def including(self, point: PyTree, *, weighted: bool = False) -> "AverageState":
        """The average with one more point; if `weighted`, the t-th point weighs t."""
        count = optax.safe_increment(self.count)

        def add(coarse: jax.Array, fine: jax.Array, x: jax.Array) -> jax.Array:
            t = count.astype(fine.dtype)
            return fine + (2 / (t + 1) if weighted else 1 / t) * ((x - coarse) - fine)

        point = trees.cast_like(point, self.coarse)
        fine = jax.tree.map(add, self.coarse, self.fine, point)
        return AverageState(count, *_fold((self.coarse, fine), point, count))

    def kept_answer(self) -> PyTree:
        """What `constrax.solution` returns."""
        return self.mean

    def restarted(self, params: PyTree) -> "AverageState":
        """The state at the start of a new stage."""
        return self.start(params)


class RecentAverageState(NamedTuple):
    """An average in which the t-th point weighs t³, over the squared length of recent steps.

    The first factor is the polynomial-decay averaging of Shamir and Zhang (2013), which forgets the
    start. The second follows the last points when a decaying rate makes them the least noisy.

    Attributes:
        count: The points so far.
        window: The total weight over that of the last point.
        last: The last point, or None if points are only counted.
        offset: The mean less that point. Unlike the mean, it does not lose small changes.
    """

    count: jax.Array  # type: ignore[assignment]
    window: jax.Array
    last: PyTree
    offset: PyTree

    @classmethod
    def start(cls, point: PyTree) -> "RecentAverageState":
        """An empty average, which stands at `point` until something is added."""
        last, dtype = trees.wide_copy(point), trees.working_dtype(point)
        return cls(
            count=zero_count(),
            window=jnp.zeros((), dtype),
            last=last,
            offset=optax.tree.zeros_like(last),
        )

    @property
    def mean(self) -> PyTree:
        """The mean itself."""
        return optax.tree.add(self.last, self.offset)

    @property
    def longest_window(self) -> jax.Array:
        """The window if the steps have not been shrinking."""
        return 1 + (self.count - 1).astype(self.window.dtype) / _RECENT

    def including(self, point: PyTree, shrunk: jax.Array) -> "RecentAverageState":
        """The average with one more point, the steps' mean square having changed by a factor."""
        grown = self._replace(count=optax.safe_increment(self.count))
        aged = (1 - 1 / grown.count.astype(self.window.dtype)) ** (_RECENT - 1)
        window = jnp.minimum(1 + self.window * aged * shrunk, grown.longest_window)

        def offset(old: jax.Array, last: jax.Array, x: jax.Array) -> jax.Array:
            behind = old - (x - last)
            return behind - behind / window.astype(old.dtype)

        point = None if self.last is None else trees.cast_like(point, self.last)
        return grown._replace(
            window=window,
            last=point,
            offset=jax.tree.map(offset, self.offset, self.last, point),
        )


Parts: TypeAlias = tuple[PyTree, PyTree]


@jax.custom_jvp
def _fold(parts: Parts, point: PyTree, count: jax.Array) -> Parts:
    """Moves what it can of the fine part to the coarse one, when that is due."""

    def fold(parts: Parts) -> Parts:
        coarse = optax.tree.add(*parts)
        fine = optax.tree.sub(parts[1], optax.tree.sub(coarse, parts[0]))
        # The mean of one point is that point exactly, and so lies in any set that the point does.
        return optax.tree.where(count == 1, (point, optax.tree.zeros_like(fine)), (coarse, fine))

    return run_if(count & (_FOLD_EVERY - 1) == 1, fold, parts)


@_fold.defjvp
def _fold_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Parts, Parts]:
    # Folding keeps the sum, and reverse mode could not pass through its loop.
    return _fold(*primals), tangents[0]


def track_average(answer: Answer = "mean", *, after_step: bool = False) -> Optimizer:
    """Keeps an average of the iterates for `constrax.solution`, and passes updates unchanged.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> optimizer = optax.chain(optax.sgd(1.0), cx.track_average())
        >>> result = cx.run(optimizer, jnp.sum, jnp.zeros(2), steps=3)
        >>> print(result.solution)  # the mean of 0, -1 and -2
        [-1. -1.]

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
