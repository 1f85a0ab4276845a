"""Sets of matrices defined by their eigenvalues or singular values."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._compile.manual_axes import per_device
from constrax._core import checks, trees
from constrax._core.reductions import dot
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout, numerics, spectral
from constrax.sets.base import Set
from constrax.sets.simplex_set import onto_l1_ball

_MATRIX = (-2, -1)


class MatrixSet(Set):
    """A set that holds each leaf, or each matrix in its last two axes, separately."""

    def project(self, x: PyTree) -> PyTree:
        return per_device(_project, self, trees.as_floats(x))

    def _contains(self, x: PyTree, tol: Scalar | None) -> jax.Array:
        return per_device(_contains, self, x, tol)

    def _nearest(self, x: jax.Array) -> jax.Array:
        """The projection of one matrix."""
        raise NotImplementedError

    def _violation(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """How far one matrix is outside, and two sizes to which its rounding is proportional.

        The first is ⟨|G|, |x|⟩, where G is the gradient of the violation, and bounds the effect of
        storing x. The second bounds that of decomposing it.
        """
        raise NotImplementedError


def _each_matrix(fn: Callable[[jax.Array], jax.Array], x: PyTree) -> PyTree:
    def over(leaf: jax.Array) -> jax.Array:
        if leaf.ndim < 2:
            raise ValueError(
                f"a set of matrices got a leaf of shape {leaf.shape}; reshape it, or pick the "
                "matrices with .on(...)"
            )
        return layout.map_slices(fn, _MATRIX, leaf) if leaf.size else leaf

    return jax.tree.map(over, x)


@jax.jit(inline=True)
def _project(domain: MatrixSet, x: PyTree) -> PyTree:
    return trees.cast_like(_each_matrix(domain._nearest, trees.widen(x)), x)


@jax.jit(inline=True)
def _contains(domain: MatrixSet, x: PyTree, tol: Scalar | None) -> jax.Array:
    def inside(matrix: jax.Array) -> jax.Array:
        violation, stored, computed = domain._violation(trees.widen(matrix))
        error = numerics.storage_error(matrix) * stored + 4 * numerics.sum_error(matrix) * computed
        return numerics.within(violation, error, tol).reshape(1, 1)

    return numerics.all_true(_each_matrix(inside, x))


class Psd(MatrixSet):
    """Symmetric, with no eigenvalue below `min_eigenvalue`."""

    min_eigenvalue: Scalar

    def _nearest(self, x: jax.Array) -> jax.Array:
        bound = jnp.asarray(self.min_eigenvalue, x.dtype)
        return spectral.symmetric_part(spectral.apply(_raise_to, True, _symmetrize(x), bound))

    def _violation(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        vectors, values, _ = spectral.decompose(_symmetrize(x), True)
        least = jnp.abs(vectors[:, 0])
        violations = jnp.append(jnp.abs(x - x.T) / 2, self.min_eigenvalue - values[0])
        stored = jnp.append(jnp.abs(x), dot(least, jnp.abs(x), least))
        return violations, stored, jnp.max(jnp.abs(values))


class SpectralBall(MatrixSet):
    """No singular value above `radius`."""

    radius: Scalar

    def diameter(self, x: PyTree) -> Scalar:
        leaves = jax.tree.leaves(trees.as_floats(x))
        rank = sum(layout.count_slices(leaf, _MATRIX) * min(leaf.shape[-2:]) for leaf in leaves)
        return 2 * math.sqrt(rank) * self.radius

    def _nearest(self, x: jax.Array) -> jax.Array:
        return spectral.apply(_lower_to, False, x, jnp.asarray(self.radius, x.dtype))

    def _violation(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        left, values, right = spectral.decompose(x, False)
        stored = dot(jnp.abs(left[:, 0]), jnp.abs(x), jnp.abs(right[:, 0]))
        return values[0] - self.radius, stored, values[0]


class NuclearBall(MatrixSet):
    """The singular values sum to at most `radius`."""

    radius: Scalar

    def diameter(self, x: PyTree) -> Scalar:
        return 2 * math.sqrt(layout.count_slices(trees.as_floats(x), _MATRIX)) * self.radius

    def _nearest(self, x: jax.Array) -> jax.Array:
        return spectral.apply(_shrink_to, False, x, jnp.asarray(self.radius, x.dtype))

    def _violation(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        left, values, right = spectral.decompose(x, False)
        stored = jnp.sum(jnp.abs(dot(left, right.T) * x))
        return jnp.sum(values) - self.radius, stored, math.sqrt(len(values)) * numerics.norm(values)


def _symmetrize(x: jax.Array) -> jax.Array:
    if x.shape[0] != x.shape[1]:
        raise ValueError(
            f"psd needs square matrices, but got one of shape {x.shape}; pick the square leaves "
            "with .on(...)"
        )
    return spectral.symmetric_part(x)


def _raise_to(values: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.where(values >= bound, values, bound + 0 * values), values >= bound


def _lower_to(values: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.where(values <= bound, values, bound + 0 * values), values <= bound


def _shrink_to(values: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
    shrunk = onto_l1_ball(values, bound)
    return shrunk, (shrunk > 0) | (jnp.sum(values) <= bound)


def psd(min_eigenvalue: Scalar = 0.0) -> Set:
    """The symmetric matrices X ⪰ min_eigenvalue · I.

    Each leaf is a square matrix, or a stack of them in its last two axes. A projection costs one
    eigendecomposition.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> nearest = cx.sets.psd().project(jnp.diag(jnp.array([2.0, -1.0])))
        >>> print(jnp.diag(nearest))
        [2. 0.]
    """
    checks.scalar("min_eigenvalue", min_eigenvalue)
    return Psd(min_eigenvalue)


def spectral_ball(radius: Scalar = 1.0) -> Set:
    """The matrices whose largest singular value is at most `radius`.

    Each leaf is a matrix, or a stack of them in its last two axes. A projection costs one SVD.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> nearest = cx.sets.spectral_ball(1.0).project(jnp.diag(jnp.array([3.0, 0.5])))
        >>> print(jnp.diag(nearest))
        [1.  0.5]
    """
    radius = checks.scalar("radius", radius, at_least=0)
    return SpectralBall(radius)


def nuclear_ball(radius: Scalar = 1.0) -> Set:
    """The matrices whose singular values sum to at most `radius`.

    Each leaf is a matrix, or a stack of them in its last two axes. A projection costs one SVD.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> nearest = cx.sets.nuclear_ball(2.0).project(jnp.diag(jnp.array([2.0, 1.0])))
        >>> print(jnp.diag(nearest))
        [1.5 0.5]
    """
    radius = checks.scalar("radius", radius, at_least=0)
    return NuclearBall(radius)
