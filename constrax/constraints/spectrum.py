"""A lower bound on the eigenvalues of a matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from constrax import sets
from constrax._core import checks, trees
from constrax._core.draws import Draws
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows

_STIR = 0.1


def min_eigenvalue(bound: Scalar, *, products: int = 12) -> Constraints:
    """The least eigenvalue of each leaf, a square matrix, is at least `bound`.

    A constraint's value is `bound − λ_min` of the matrix's symmetric part. `values`, `violation`
    and the projection decompose the matrix. Inside an optimizer's step the least eigenpair is
    tracked with a few matrix-vector products instead; that estimate never exceeds the true
    violation, and approaches it over the steps.

    Args:
        bound: The least eigenvalue allowed.
        products: Matrix-vector products a step. The estimate is exact for matrices no wider.
    """
    checks.scalar("bound", bound)
    return MinEigenvalue(bound, checks.count("products", products, at_least=4))


class MinEigenvalue(Constraints):
    bound: Scalar
    products: int = static()

    def size(self, params: PyTree) -> int:
        return len(_matrices(params))

    def evaluate(self, params: PyTree) -> Rows:
        # The derivative of `eigh` is not finite at repeated eigenvalues; that of vᵀAv is.
        fixed = jax.lax.stop_gradient(_matrices(params))
        vectors = tuple(jnp.linalg.eigh(matrix)[1][:, 0] for matrix in fixed)
        return AlongVectors(self.bound, vectors).evaluate(params)

    def warm_start(self, params: PyTree) -> PyTree:
        return tuple(
            jnp.stack([_noise(matrix, 0), _noise(matrix, 1)]) for matrix in _matrices(params)
        )

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        pairs = zip(jax.lax.stop_gradient(_matrices(params)), warm_start, strict=True)
        found = tuple(_least_two(matrix, start, self.products) for matrix, start in pairs)
        return AlongVectors(self.bound, tuple(two[0] for two in found)), found

    def as_set(self) -> sets.Set:
        return sets.psd(self.bound)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return jnp.stack([jnp.maximum(-jnp.trace(matrix), 0) for matrix in _matrices(normal)])


class AlongVectors(Constraints):
    """`vᵀ A v >= bound` for a fixed unit vector v for each matrix."""

    bound: Scalar
    vectors: tuple[jax.Array, ...]

    def evaluate(self, params: PyTree) -> Rows:
        pairs = zip(_matrices(params), self.vectors, strict=True)
        forms = trees.flat([_dot(v, _dot(matrix, v)) for matrix, v in pairs])
        return Rows(jnp.asarray(self.bound, forms.dtype) - forms)


def _matrices(params: PyTree) -> list[jax.Array]:
    leaves = jax.tree.leaves(trees.widen(params))
    shapes = [leaf.shape for leaf in leaves]
    if any(len(shape) != 2 or shape[0] != shape[1] for shape in shapes):
        raise ValueError(
            f"min_eigenvalue needs square matrices, but params has shapes {shapes}; pick the "
            "matrix with .on(...)"
        )
    return leaves


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=trees.HIGHEST)


def _noise(matrix: jax.Array, label: int | jax.Array) -> jax.Array:
    draws = Draws.at(jnp.asarray(np.array([1, 2], np.uint32)), label)
    vector = (draws.uniform(jnp.arange(len(matrix))) - 0.5).astype(matrix.dtype)
    return vector / jnp.linalg.norm(vector)


def _least_two(matrix: jax.Array, start: jax.Array, products: int) -> jax.Array:
    """The two least Ritz vectors of a block Lanczos run from the two rows of `start`.

    One vector is not enough: a penalty step lifts its eigenvalue, and the next least eigenvector is
    orthogonal to it. Stirring the second keeps the pair out of invariant subspaces.
    """
    width = len(matrix)
    count = min(products, width)
    symmetric = (matrix + matrix.T) / 2
    seeds = jnp.stack([start[0], start[1] + _STIR * _noise(matrix, 2)])
    lost = 100 * jnp.finfo(matrix.dtype).eps

    def extend(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, images = carry

        def outside(vector: jax.Array) -> jax.Array:
            return vector - _dot(_dot(basis, vector), basis)

        candidate = jnp.where(j < 2, seeds[j % 2], images[jnp.maximum(j - 2, 0)])
        new = outside(candidate)
        # At an eigenvector, as everywhere for the identity, a product adds no new direction.
        exhausted = jnp.linalg.norm(new) <= lost * jnp.linalg.norm(candidate)
        new = outside(jnp.where(exhausted, outside(_noise(matrix, j + 3)), new))
        new = new / jnp.linalg.norm(new)
        return basis.at[j].set(new), images.at[j].set(_dot(symmetric, new))

    empty = jnp.zeros((count, width), matrix.dtype)
    basis, images = jax.lax.fori_loop(0, count, extend, (empty, empty))
    _, ritz = jnp.linalg.eigh(_dot(basis, images.T))
    least = _dot(ritz.T[jnp.array([0, min(1, count - 1)])], basis)
    return least / jnp.linalg.norm(least, axis=1, keepdims=True)
