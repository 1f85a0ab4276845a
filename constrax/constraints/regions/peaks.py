"""How the local maxima of a family on a region move with the parameters.

Near a solution, a region may be replaced by one row for each point at which it binds: the height of
that peak, wherever it has moved. This is local reduction (Hettich and Kortanek 1993). With g the
constraint and H its Hessian in the point u, the height curves in x by g_xu (−H)⁻¹ g_ux more than g
does at a fixed u. That needs a peak that is strict and smooth.
"""

import functools

import jax
import jax.numpy as jnp

from constrax._core import reductions
from constrax._core.types import PyTree
from constrax._linalg.operators import finite
from constrax.constraints.base import Constraints, Rows, pick
from constrax.constraints.regions.family import AtPoints, ForAll
from constrax.constraints.regions.search import Climbers, by_row

# A row follows its peak by this many chord steps, so that its first five derivatives are right.
_CHORD_STEPS = 2


class Peaks(AtPoints):
    """The heights of local maxima. One that is not regular stays where it is.

    Attributes:
        points: Each projects onto its maximum, and lies outside a face that holds it.
        inverses: (−H)⁻¹ in radii, along the directions in which the point can move.
        is_regular: Whether each is a strict and smooth maximum.
    """

    inverses: jax.Array
    is_regular: jax.Array

    @classmethod
    def of(cls, whole: ForAll, params: PyTree, found: Climbers) -> "Peaks":
        """At the points that a search found."""
        points = whole.pushed(found)
        shape = functools.partial(_inverse_curvature, whole, params)
        inverses, is_regular = jax.vmap(shape)(points, found.outputs)
        inverses = by_row(is_regular, inverses, jnp.zeros_like(inverses))
        return cls(whole, points, found.outputs, inverses, is_regular)

    def evaluate(self, params: PyTree) -> Rows:
        def one(point: jax.Array, output: jax.Array, inverse: jax.Array) -> jax.Array:
            height = functools.partial(_height, self.whole, params, point, output)
            move = jnp.zeros_like(point)
            for _ in range(_CHORD_STEPS):
                move += inverse @ finite(jax.grad(height)(move))
            return height(move)

        return Rows(jax.vmap(one)(self.points, self.outputs, self.inverses))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        fields = self.points, self.outputs, self.inverses, self.is_regular
        return Peaks(self.whole, *(pick(field, indices) for field in fields))

    def slopes(self, params: PyTree) -> jax.Array:
        """g_u at each point, in radii."""
        slope = functools.partial(jax.grad(_height, 4), self.whole, params)
        return finite(jax.vmap(slope)(self.points, self.outputs, jnp.zeros_like(self.points)))

    def tops(self, params: PyTree) -> jax.Array:
        """The maxima after a Newton step. Comparing values had found only half of their digits."""
        region, moves = (
            self.whole.region,
            jnp.einsum("nij,nj->ni", self.inverses, self.slopes(params)),
        )
        return jax.vmap(region.project)(
            self.points + region.radii[None].astype(moves.dtype) * moves
        )

    def rises(self, slopes: jax.Array) -> jax.Array:
        """By how much each peak passes its old place, once the slopes there are these."""
        return jnp.einsum("ni,nij,nj->n", slopes, self.inverses, slopes) / 2


def _height(
    whole: ForAll, params: PyTree, point: jax.Array, output: jax.Array, move: jax.Array
) -> jax.Array:
    """An output after a move, in radii, and the projection onto the region."""
    radii = jax.lax.stop_gradient(whole.region.radii).astype(point.dtype)
    return whole.at(params, whole.region.project(point + radii * move))[output]


def _inverse_curvature(
    whole: ForAll, params: PyTree, point: jax.Array, output: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One of `Peaks.inverses`, and whether it is regular."""
    height, zero = functools.partial(_height, whole, params, point, output), jnp.zeros_like(point)
    # A root has an infinite slope on the face where it vanishes, and the face holds the point.
    curvatures, axes = jnp.linalg.eigh(-finite(jax.hessian(height)(zero)))
    noise = jnp.finfo(point.dtype).eps ** 0.5
    is_curved = curvatures > noise * jnp.max(jnp.abs(curvatures))
    inverse = (axes * jnp.where(is_curved, 1 / curvatures, 0)[None]) @ axes.T
    is_free = jnp.diag(jax.jacfwd(whole.region.project)(point)) * (whole.region.radii > 0)
    is_strict = jnp.sum(is_curved) >= jnp.round(jnp.sum(is_free))

    def newton(move: jax.Array) -> jax.Array:
        return inverse @ finite(jax.grad(height)(move))

    # At a kink the slope does not vanish, and Newton's step is long. But in a wide region any step
    # is short, so the next must mirror it from beyond the peak or, on a flat one, go on with it.
    length = reductions.norm(step := newton(zero))
    onward, back = jax.vmap(newton)(jnp.stack([step, 2 * step]))
    is_smooth = reductions.norm(back + step) <= length / 2
    is_smooth |= (onward @ step > 0) & (reductions.norm(onward) <= length / 2)
    return inverse, is_strict & ((length < noise) | (length < noise**0.5) & is_smooth)
