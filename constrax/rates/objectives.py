"""A rate, or the mean of a tail, as the loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._core import checks, trees
from constrax._core.node import Node
from constrax._core.types import PyTree
from constrax.constraints import Constraints, tails
from constrax.rates.family import Measured, each_of
from constrax.rates.statement import Statement


def shortfall(family: Constraints) -> Callable[[PyTree, PyTree], jax.Array]:
    """A `loss(params, batch)`: how far a family's rates are past their bounds, on average.

    So `shortfall(recall(..., at_least=1))` is one less the recall, and with `num_classes` one less
    its mean over the classes. The value counts predictions, and the gradient is a sigmoid's. A rate
    with room to spare counts as negative, so the loss goes on improving it. One that the batch has
    no example for counts as meeting its bound.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> x, y = np.array([1.0, 2, 3, 4]), np.array([False, True, True, True])
        >>> everything = cx.rates.recall(lambda t, b: b[0] - t, label=lambda b: b[1], at_least=1)
        >>> print(f"{cx.rates.shortfall(everything)(2.5, (x, y)):.2f}")  # one of three is missed
        0.33
    """
    return Partial(_mean_value, [m.statement for m in each_of(family, "shortfall").values()])


def cvar(losses: Callable[..., PyTree], *, share: float = 0.05) -> Callable[..., jax.Array]:
    """A loss: the mean of the largest `share` of the entries that `losses` returns.

    It has kinks, but `minimize` and `check_optimality` know it and treat it exactly. For that it
    must be the loss itself: add any other term to every entry. `constraints.cvar` is the bound.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> returns = jnp.array([[0.04, -0.01], [-0.04, 0.01], [0.02, 0.01], [0.08, 0.02]])
        >>> risk = cx.cvar(lambda weights: -returns @ weights, share=0.25)
        >>> print(cx.minimize(risk, jnp.ones(2) / 2, domain=cx.sets.simplex()).solution.round(3))
        [0.2 0.8]

    Args:
        losses: `losses(params)`, or `losses(params, data)`: one for each equally likely scenario.
        share: In (0, 1]. If it cuts through an entry, that one counts in part.
    """
    return TailLoss(checks.function("losses", losses), tails.cvar(0.0, share=share))


class TailLoss(Node):
    losses: Partial
    at_most_zero: Constraints

    def __call__(self, params: PyTree, *data: PyTree) -> jax.Array:
        return self.at_most_zero.values(self.losses(params, *data))[0]


def _mean_value(statements: list[Statement], params: PyTree, batch: PyTree) -> jax.Array:
    return jnp.mean(
        trees.flat([Measured(s, batch).estimated(params)[0].values() for s in statements])
    )
