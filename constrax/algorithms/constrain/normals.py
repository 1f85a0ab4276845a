"""Sets and proximal terms under any optimizer.

Projecting after an adaptive step finds the wrong point, since the step and the projection measure
distance differently. Here the optimizer is handed the gradient plus a subgradient n of the term
(for a set, a normal), and the new point is z = prox(x + update + s n, s). That is Robinson's normal
map: z = x and update = 0 hold together only if n is a subgradient at x and cancels the gradient.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree
from constrax.algorithms.constrain.response import TINY, Response, finite_or, ratio_where
from constrax.prox import Term
from constrax.sets import Set

Proximable: TypeAlias = Term | Set

# A normal learns from about this many steps. So many must also point away from a face, or from a
# zero of the ℓ1 norm, before the point leaves it: momentum and noise alone do not.
_MEMORY = 20
# s n stays within this share of the point's norm, or rounding the sum would lose the point.
_LONGEST_SHIFT = 0.5
# The share of the averaged steps for which the answer must have been drawn away from a zero.
_ANSWER_MEMORY = 0.25


def settle(
    term: Proximable, point: PyTree, normal: PyTree, response: Response
) -> tuple[PyTree, PyTree]:
    """The proximal point of a proposed one, and the next normal."""
    settled = _shifted_prox(term, point, normal, response, _MEMORY)
    rate = 1 / (_MEMORY * response.gain)
    moved = optax.tree.add_scale(normal, rate, optax.tree.sub(point, settled))
    return settled, jax.tree.map(finite_or, trees.cast_like(moved, normal), normal)


def polish(
    term: Proximable, mean: PyTree, normal: PyTree, response: Response, window: jax.Array
) -> PyTree:
    """A mean of `window` points, with the zeros that averaging filled put back."""
    steps = jnp.maximum(_MEMORY, _ANSWER_MEMORY * window)
    return _shifted_prox(term, mean, normal, response, steps)


def _shifted_prox(
    term: Proximable, point: PyTree, normal: PyTree, response: Response, steps: jax.Array | int
) -> PyTree:
    # From far along a normal, the nearest point of a set that is not convex is another one.
    steps = steps if not isinstance(term, Set) or term.convex else 1
    reach = trees.norm(point) + _MEMORY * root(response.squared_step)
    length = trees.norm(normal)
    longest = ratio_where(
        length > TINY, _LONGEST_SHIFT * reach, length, _LONGEST_SHIFT * reach / TINY
    )
    scale = jnp.minimum(steps * response.gain, longest)
    return term.prox(trees.cast_like(optax.tree.add_scale(point, scale, normal), point), scale)
