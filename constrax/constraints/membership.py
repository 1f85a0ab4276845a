"""Linear images of the parameters that must lie in a set."""

from typing import Any

import jax
import jax.numpy as jnp

from constrax import sets
from constrax._core import checks, reductions
from constrax._core.maps import AffineMaps, affine_maps
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows
from constrax.sets import Set


def in_set(A: Any, target: Set, *, offset: Any = None) -> Constraints:
    """`A[i] x − offset[i]` lies in `target` for each i. A constraint's value is the distance.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> near = cx.constraints.in_set(jnp.eye(2), cx.sets.l2_ball(1.0), offset=[3, 4])
        >>> print(near.values(jnp.zeros(2)))
        [4.]

    Args:
        A: Matrices of shape (constraints, outputs, entries of params), or one matrix.
        target: A convex set of vectors of length `outputs`.
        offset: Of shape (constraints, outputs); 0 by default.
    """
    checks.instance("target", target, Set, "a set from constrax.sets")
    A = checks.real_array("A", A)
    if A.ndim == 2:
        A = A[None]
        offset = None if offset is None else checks.real_array("offset", offset)[None]
    return InSet(affine_maps(A, offset), target)


class EachRow(Set):
    """The matrices whose rows lie in a set, or within a `margin` of it."""

    target: Set
    margin: Scalar | None

    def project(self, x: PyTree) -> PyTree:
        nearest = jax.vmap(self.target.project)(x)
        if self.margin is None:
            return nearest
        return nearest + sets.l2_ball(self.margin, axis=1).project(x - nearest)


class InSet(Constraints):
    maps: AffineMaps
    target: Set
    margin: Scalar | None = None

    def size(self, params: PyTree) -> int:
        return self.maps.count

    def evaluate(self, params: PyTree) -> Rows:
        images = self.maps.apply(params)
        # The nearest point does not move to first order in the direction that matters.
        nearest = jax.vmap(self.target.project)(jax.lax.stop_gradient(images))
        distances = reductions.norm(images - jax.lax.stop_gradient(nearest))
        return Rows(distances, None, 0.0 if self.margin is None else self.margin)

    def image(self, params: PyTree) -> PyTree:
        return self.maps.apply(params)

    def as_cone(self) -> Set:
        return EachRow(self.target, self.margin)

    def loosened(self, amount: Scalar) -> Constraints:
        return self._replace(margin=amount if self.margin is None else self.margin + amount)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return reductions.norm(normal)

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return self._replace(maps=self.maps.take(indices))

    def gradient_norms(self, params: PyTree) -> jax.Array:
        """The spectral norms, which bound the gradients wherever they are taken."""
        return jnp.asarray(self.maps.norms(), self.evaluate(params).output.dtype)
