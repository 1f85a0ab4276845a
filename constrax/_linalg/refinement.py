"""Correcting a vector, entry by entry, so that chosen entries of its image vanish."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._linalg import conjugate_gradients
from constrax._linalg.operators import Operator, finite
from constrax._linalg.precision import positive_or

Faults = Callable[[jax.Array, jax.Array], jax.Array]
"""From a vector and its image to the entries of the image that should vanish, and do not."""

# Refinement takes at most so many rounds, each to this accuracy and of at most so many products.
_ROUNDS, _ACCURACY, _PRODUCTS = 8, 1e-3, 1000
# An entry that a round cuts to less than this share of itself was an error of the iteration.
_STRAY = 0.1


def refined(matrix: Operator, vector: jax.Array, faults: Faults, held: jax.Array) -> jax.Array:
    """The vector with the least changes after which its image has no faults.

    The entries of the image that are `held`, or were at fault in any round, are brought to 0 by
    least squares. If only 0 can do that, the vector ends as 0.
    """

    def improve(carry: tuple) -> tuple:
        rounds, vector, held, _ = carry
        image = matrix.matvec(vector)
        found = faults(vector, image)
        held, needed = held | found, jnp.any(found)
        weights = held * finite(1 / matrix.row_norms(vector))

        def transposed(image: jax.Array) -> jax.Array:
            return vector * matrix.rmatvec(weights * (weights * image))

        change, solved = conjugate_gradients.solve(
            lambda change: transposed(matrix.matvec(vector * change)),
            needed * transposed(-image),
            positive_or((vector * matrix.column_norms(weights)) ** 2, 1),
            _ACCURACY,
            _PRODUCTS,
        )
        vector = jnp.where(change > _STRAY - 1, vector + vector * change, 0)
        return rounds + 1, vector, held, needed & solved

    start = jnp.int32(0), vector, held, jnp.bool_(True)
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[0] < _ROUNDS), improve, start)[1]
