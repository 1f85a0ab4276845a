"""A bound on the conditional value at risk."""

import jax
import jax.numpy as jnp

from constrax._core import checks, trees
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows
from constrax.sets import Set
from constrax.sets.tails import TailBound, tail_mean


def cvar(bound: Scalar, *, share: float = 0.05) -> Constraints:
    """The mean of the largest `share` of the entries is at most `bound`.

    If the entries are the losses in equally likely scenarios, that mean is the conditional value at
    risk, or expected shortfall, of Rockafellar and Uryasev (2000). Compute them with `.on(...)`.

    Args:
        bound: The most that the mean may be.
        share: In (0, 1]. If it cuts through an entry, that one counts in part.

    Examples:
        >>> import jax.numpy as jnp
        >>> import constrax as cx
        >>> returns = jnp.array([[0.04, 0.01], [-0.06, 0.0], [0.02, 0.01], [0.08, -0.02]])
        >>> risk = cx.constraints.cvar(0.01, share=0.5).on(lambda weights: -returns @ weights)
        >>> print(risk.values(jnp.array([1.0, 0.0])))  # The worst half loses 0.02 on average.
        [0.01]
    """
    checks.scalar("bound", bound)
    if checks.is_traced(share):
        raise TypeError("share decides how many entries count, so it cannot be traced")
    if checks.scalar("share", share, above=0) > 1:
        raise ValueError(f"share must be at most 1, but it is {share}; for 5%, pass 0.05")
    return Cvar(bound, float(share))


class Cvar(Constraints):
    bound: Scalar
    share: float = static()

    def evaluate(self, params: PyTree) -> Rows:
        if not trees.size(params):
            raise ValueError("cvar needs at least one entry; check what .on(...) returns")
        return Rows(tail_mean(trees.flat(params), self.share)[None], None, self.bound)

    def as_set(self) -> Set:
        return TailBound(self.bound, self.share)

    def loosened(self, amount: Scalar) -> Constraints:
        return self._replace(bound=self.bound + amount)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return jnp.sum(trees.flat(normal))[None]
