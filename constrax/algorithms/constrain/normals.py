"""Sets and proximal terms under any optimizer.

Projecting after an adaptive step finds the wrong point, since the step and the projection measure
distance differently. Here the optimizer is handed the gradient plus a subgradient n of the term
(for a set, a normal), and the new point is z = prox(x + update + s n, s). That is Robinson's normal
map: z = x and update = 0 hold together only if n is a subgradient at x and cancels the gradient.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._compile import internals
from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree, Scalar
from constrax.algorithms.constrain.numerics import TINY, finite_or, ratio_where, share_within
from constrax.algorithms.constrain.probe import Frozen, where_frozen, without_frozen
from constrax.algorithms.constrain.response import Response
from constrax.prox import Term
from constrax.sets import Set

Proximable: TypeAlias = Term | Set

# A normal learns from about this many steps. So many must also point away from a face, or from a
# zero of the ℓ1 norm, before the point leaves it: momentum and noise alone do not.
_MEMORY = 20
# s n stays within this share of the point's norm, or rounding the sum would lose the point.
_LONGEST_SHIFT = 0.5
# A term shows its slope in a move of this share of the entries that it moves, to four digits.
_FIRST_MOVE = 1e-3
# The share of the averaged steps for which the answer must have been drawn away from a zero.
_ANSWER_MEMORY = 0.25


class Terms(NamedTuple):
    """The domain and the proximal term that are given, in that order.

    A frozen leaf goes back to its value after each map. Its normal grows until the map would leave
    it there, so the other leaves come to rest as if it were a constant.
    """

    terms: list[Proximable]
    frozen: Frozen

    def settle(
        self, last: PyTree, proposed: PyTree, normals: tuple[PyTree, ...], response: Response
    ) -> tuple[PyTree, tuple[PyTree, ...]]:
        """A point moved by each term in turn, as in Dykstra's method, and the next normals."""
        point, moved = proposed, []
        for term, normal in zip(self.terms, normals, strict=True):
            cautious = self._cautious(term, last, normal, response)
            settled = self._shifted_prox(term, point, normal, cautious, _MEMORY)
            rate = 1 / (_MEMORY * cautious.step_size)
            new = optax.tree.add_scale(normal, rate, optax.tree.sub(point, settled))
            moved.append(jax.tree.map(finite_or, trees.cast_like(new, normal), normal))
            point = where_frozen(self.frozen, proposed, settled)
        return self._in_domain(point, proposed), tuple(moved)

    def polish(self, mean: PyTree, normal: PyTree, response: Response, window: jax.Array) -> PyTree:
        """A mean of `window` points, with the zeros that averaging filled put back."""
        steps = jnp.maximum(_MEMORY, _ANSWER_MEMORY * window)
        response = self._cautious(self.terms[-1], mean, normal, response)
        answer = self._shifted_prox(self.terms[-1], mean, normal, response, steps)
        return self._in_domain(answer, mean)

    def _cautious(
        self, term: Proximable, point: PyTree, normal: PyTree, response: Response
    ) -> Response:
        """With a step size at which the slope that the normal still lacks moves the point little.

        Until Adam has been handed the term's slope, its η may be huge, as at a rate of 0 or on a
        fitted model. A map of that step would set every weight to 0. The slope is that before the
        step, which the normal equals at rest.
        """
        if isinstance(term, Set):
            return response
        try:
            slope = jax.grad(term.value)(point := jax.lax.stop_gradient(point))
        except internals.TRACING_ERRORS:  # Training needs only the term's map.
            return response
        slope = jax.tree.map(lambda leaf: finite_or(leaf, 0), jax.lax.stop_gradient(slope))
        slope = without_frozen(self.frozen, slope)
        extent = trees.norm(jax.tree.map(lambda x, s: jnp.where(s == 0, 0, x), point, slope))
        lacking = trees.norm(slope) - trees.norm(normal)
        move = root(response.squared_step) + _FIRST_MOVE * extent / _MEMORY
        # Where steps grow in proportion η is right, and a stiff term needs all of it to be stable.
        binds = (lacking * response.step_size > move) & (lacking > response.linear_limit)
        binds &= move > 0
        return response._replace(step_size=ratio_where(binds, move, lacking, response.step_size))

    def _in_domain(self, point: PyTree, constants: PyTree) -> PyTree:
        """A point that the last term has moved, back in the domain if that came before it."""
        point = self.terms[0].prox(point, 1.0) if len(self.terms) > 1 else point
        return where_frozen(self.frozen, constants, point)

    def _shifted_prox(
        self, term: Proximable, point: PyTree, normal: PyTree, response: Response, steps: Scalar
    ) -> PyTree:
        # From far along a normal, the nearest point of a set that is not convex is another one.
        steps = steps if not isinstance(term, Set) or term.convex else 1
        reach = trees.norm(point) + _MEMORY * root(response.squared_step)
        length = jnp.maximum(trees.norm(without_frozen(self.frozen, normal)), TINY)
        scale = steps * response.step_size
        scale *= share_within(_LONGEST_SHIFT * reach + TINY, scale * length)
        return term.prox(trees.cast_like(optax.tree.add_scale(point, scale, normal), point), scale)
