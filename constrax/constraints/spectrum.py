"""A lower bound on the eigenvalues of a matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from constrax import sets
from constrax._core import checks, reductions, trees
from constrax._core.draws import Draws
from constrax._core.node import static
from constrax._core.reductions import dot
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows
from constrax.sets import spectral

_STIR = 0.1
_SEED = np.array([1, 2], np.uint32)


def min_eigenvalue(bound: Scalar, *, products: int = 12) -> Constraints:
    """The least eigenvalue of each leaf, a square matrix, is at least `bound`.

    A constraint's value is `bound − λ_min` of the matrix's symmetric part. `values`, `violation`
    and the projection decompose the matrix. Inside an optimizer's step the least eigenpair is
    tracked with a few matrix-vector products instead; that estimate never exceeds the true
    violation, and approaches it over the steps. `minimize` and `project` also keep the matrix
    symmetric.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> indefinite = jnp.array([[1.0, 2.0], [2.0, 1.0]])  # Its eigenvalues are -1 and 3.
        >>> print(cx.constraints.min_eigenvalue(0.5).values(indefinite))
        [1.5]

    Args:
        bound: The least eigenvalue allowed.
        products: Matrix-vector products a step. Matrices no wider are decomposed instead. More
            products help where many eigenvalues crowd near the least.
    """
    checks.scalar("bound", bound)
    return MinEigenvalue(bound, checks.count("products", products, at_least=4))


class MinEigenvalue(Constraints):
    bound: Scalar
    products: int = static()

    def size(self, params: PyTree) -> int:
        return len(_matrices(params))

    def evaluate(self, params: PyTree) -> Rows:
        least = trees.flat([spectral.least_eigenvalue(matrix) for matrix in _matrices(params)])
        return Rows(jnp.asarray(self.bound, least.dtype) - least)

    def warm_start(self, params: PyTree) -> PyTree:
        step = jnp.zeros((), jnp.uint32)
        pairs = (jnp.stack([_noise(m, step, 0), _noise(m, step, 1)]) for m in _matrices(params))
        return step, tuple(pairs)

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        step, starts = warm_start
        pairs = zip(jax.lax.stop_gradient(_matrices(params)), starts, strict=True)
        found = tuple(_least_two(matrix, start, step, self.products) for matrix, start in pairs)
        return AlongVectors(self.bound, tuple(two[0] for two in found)), (step + 1, found)

    def image(self, params: PyTree) -> PyTree:
        return [(matrix + matrix.T) / 2 for matrix in _matrices(params)]

    def as_set(self) -> sets.Set:
        return sets.psd(self.bound)

    def loosened(self, amount: Scalar) -> Constraints:
        return self._replace(bound=self.bound - amount)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return jnp.stack([jnp.maximum(-jnp.trace(matrix), 0) for matrix in _matrices(normal)])


class AlongVectors(Constraints):
    """`vᵀ A v >= bound` for a fixed unit vector v for each matrix."""

    bound: Scalar
    vectors: tuple[jax.Array, ...]

    def evaluate(self, params: PyTree) -> Rows:
        pairs = zip(_matrices(params), self.vectors, strict=True)
        forms = trees.flat([dot(v, dot(matrix, v)) for matrix, v in pairs])
        return Rows(jnp.asarray(self.bound, forms.dtype) - forms)


def _matrices(params: PyTree) -> list[jax.Array]:
    leaves = jax.tree.leaves(trees.widen(params))
    shapes = [leaf.shape for leaf in leaves]
    if any(len(shape) != 2 or not 0 < shape[0] == shape[1] for shape in shapes):
        raise ValueError(
            f"min_eigenvalue needs square matrices, but params has shapes {shapes}; pick the "
            "matrix with .on(...)"
        )
    return leaves


def _noise(matrix: jax.Array, step: jax.Array, number: int | jax.Array) -> jax.Array:
    positions = jnp.arange(len(matrix)) + number * len(matrix)
    return _unit((Draws.at(jnp.asarray(_SEED), step).uniform(positions) - 0.5).astype(matrix.dtype))


def _unit(vector: jax.Array) -> jax.Array:
    """The direction of a vector of any scale; zero for zero."""
    top = reductions.largest(jnp.abs(vector))
    vector = vector / jnp.where(top > 0, top, 1)
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1)


def _least_two(matrix: jax.Array, start: jax.Array, step: jax.Array, products: int) -> jax.Array:
    """The two least Ritz vectors of a Lanczos run that is restarted from the two rows of `start`.

    One vector is not enough: a penalty step lifts its eigenvalue, and the next least eigenvector is
    orthogonal to it. The run goes on from the first one's residual, which is stirred with fresh
    noise so that it leaves any invariant subspace, such as a block of a block-diagonal matrix.
    """
    if len(matrix) <= products:
        return jnp.linalg.eigh(matrix)[1].T[jnp.array([0, min(1, len(matrix) - 1)])]
    symmetric = (matrix + matrix.T) / 2
    lost = 100 * jnp.finfo(matrix.dtype).eps

    def extend(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, images = carry

        def outside(vector: jax.Array) -> jax.Array:
            return vector - dot(dot(basis, vector), basis)

        noise = _noise(matrix, step, j + 2)
        latest = images[jnp.where(j == 2, 0, j - 1)]
        new = outside(_unit(jnp.where(j < 2, start[j % 2], latest)))
        # At an eigenvector, as everywhere for the identity, a product adds no new direction.
        exhausted = jnp.linalg.norm(new) <= lost
        new = jnp.where(exhausted, noise, _unit(new) + jnp.where(j == 2, _STIR * noise, 0))
        new = _unit(outside(new))
        return basis.at[j].set(new), images.at[j].set(dot(symmetric, new))

    empty = jnp.zeros((products, len(matrix)), matrix.dtype)
    basis, images = jax.lax.fori_loop(0, products, extend, (empty, empty))
    _, ritz = jnp.linalg.eigh(dot(basis, images.T))
    return jax.vmap(_unit)(dot(ritz.T[:2], basis))
