"""The conditional value at risk as a loss: the least level that bounds it, as one more variable."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from constrax._core import checks, trees
from constrax._core.types import PyTree, Scalar
from constrax.constraints.multipliers import is_unlisted
from constrax.constraints.unions import concatenate, members_of
from constrax.rates.objectives import TailLoss
from constrax.result import Cause, Divergence, Optimality, Result
from constrax.solver.model.task import Task

Answer = TypeVar("Answer", Result, Optimality)


def split(loss: Any) -> tuple[Any, TailLoss | None]:
    """The smooth part of the user's loss, and its tail if it has one."""
    return (Partial(_zero), loss) if isinstance(loss, TailLoss) else (loss, None)


class Epigraph:
    """From a task whose loss is to gain a tail to `task`, whose parameters end with the level."""

    def __init__(self, smooth: Task, tail: TailLoss) -> None:
        self._tail = lambda params: tail(params, *smooth.extra)
        self._smooth, self._members = smooth, members_of(smooth.bound())
        self._level_row = min(smooth.bound().size(smooth.params), checks.MAX_COUNT)

        def excesses(pair: tuple[PyTree, jax.Array]) -> jax.Array:
            return trees.flat(tail.losses(pair[0], *smooth.extra)) - pair[1]

        members = *(member.on(0) for member in self._members), tail.at_most_zero.on(excesses)
        self.task = smooth._replace(
            loss=Partial(_with_level, checks.function("loss", smooth.loss)),
            params=self.point(smooth.params),
            constraints=concatenate(*members),
            domain=None if smooth.domain is None else smooth.domain.on(0),
            prox=None if smooth.prox is None else smooth.prox.on(0),
        )

    def point(self, params: PyTree) -> tuple[PyTree, jax.Array]:
        """With the level that is best for it, or 0 if that is not finite."""
        level = self._tail(trees.widen(params)).astype(trees.working_dtype(params))
        return params, jax.lax.stop_gradient(jnp.where(jnp.isfinite(level), level, 0))

    def multipliers(self, given: PyTree) -> PyTree:
        """With that of the level's bound, which is always 1."""
        if given is None:
            return None
        if not is_unlisted(self._smooth.bound()):
            return jnp.append(trees.flat(trees.as_floats(given)), 1)
        return *(given if self._members[1:] else [given]), jnp.ones(1)

    def lowered(self, found: Answer) -> Answer:
        """In the terms of the first task."""
        y = found.multipliers[:-1]
        found = found._replace(multipliers=y[0] if isinstance(y, tuple) and len(y) == 1 else y)
        if isinstance(found, Optimality):
            return found
        (params, level), why = found.solution, cast(Divergence, found.divergence)
        loss, own = found.loss - level + self._tail(params), why.constraint == self._level_row
        why = optax.tree.where(own, why.of(jnp.int32(Cause.LOSS), why.step, why.driver), why)
        return found._replace(solution=params, loss=loss, divergence=why)


def _zero(*_: PyTree) -> float:
    return 0.0


def _with_level(
    loss: Callable[..., Scalar], pair: tuple[PyTree, jax.Array], *data: PyTree
) -> Scalar:
    return loss(pair[0], *data) + pair[1]
