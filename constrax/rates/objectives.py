"""A rate as the loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.constraints import Constraints
from constrax.rates.family import Measured, each_of
from constrax.rates.statement import Statement


def shortfall(family: Constraints) -> Callable[[PyTree, PyTree], jax.Array]:
    """A `loss(params, batch)`: how far a family's rates are past their bounds, on average.

    So `shortfall(recall(..., at_least=1))` is one less the recall, and with `num_classes` one less
    its mean over the classes. The value counts predictions, and the gradient is a sigmoid's. A row
    that the batch has no example for adds 0.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> x, y = np.array([1.0, 2, 3, 4]), np.array([False, True, True, True])
        >>> everything = cx.rates.recall(lambda t, b: b[0] - t, label=lambda b: b[1], at_least=1)
        >>> print(f"{cx.rates.shortfall(everything)(2.5, (x, y)):.2f}")  # one of three is missed
        0.33
    """
    return Partial(_mean_value, [m.statement for m in each_of(family, "shortfall").values()])


def _mean_value(statements: list[Statement], params: PyTree, batch: PyTree) -> jax.Array:
    return jnp.mean(
        trees.flat([Measured(s, batch).estimated(params)[0].values() for s in statements])
    )
