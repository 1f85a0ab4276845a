"""Sparse LDLᵀ factors of a quasi-definite matrix, computed on the host by QDLDL.

    K = [H + diag(ridge)   Jᵀ        ]
        [J                 −1/weights]

Such a matrix has factors in any order of its rows (Vanderbei 1995), so the order is chosen once for
least fill, and each new set of values only repeats the arithmetic. Solutions are not refined:
the next Newton step starts from exact residuals, and so does that anyway.
"""

import contextlib
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from constrax._compile import host
from constrax._linalg import fill

Pattern = tuple[np.ndarray, np.ndarray]
"""The rows and the columns of a matrix's entries."""
Blocks = tuple[jax.Array, ...]
"""The entries of H, the ridge, the entries of J, and the weights."""


class Factorization:
    """Solves with K for one pattern, inside compiled code.

    Each method is a pure function of its arguments. The factors of the last values are remembered,
    so that further solves with them cost no more factorisations.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern, shape: tuple[int, int]) -> None:
        height, self._width = shape
        self._size = size = self._width + height
        diagonal = np.arange(size)
        rows = np.r_[hessian[0], diagonal[: self._width], jacobian[1], diagonal[self._width :]]
        columns = np.r_[
            hessian[1], diagonal[: self._width], jacobian[0] + self._width, diagonal[self._width :]
        ]
        # Entries below the diagonal are summed into a last slot, which is dropped.
        keys = np.where(rows <= columns, columns.astype(np.int64) * size + rows, size**2)
        keys, slots = np.unique(np.r_[keys, size**2], return_inverse=True)
        self._slots, keys = slots[:-1], keys[:-1]
        starts = np.searchsorted(keys, np.arange(size + 1, dtype=np.int64) * size)
        layout = np.ones(keys.size), (keys % size).astype(np.int32), starts.astype(np.int32)
        self._upper = scipy.sparse.csc_matrix(layout, (size, size))
        self._solver: Any = None
        self._values = np.zeros(0)
        self._pivots: np.ndarray | None = None
        self._lock = threading.Lock()

    def cost(self) -> float:
        """A bound on the multiplications of a factorisation."""
        return fill.cost(scipy.sparse.csr_array(self._upper + self._upper.T))

    def is_quasi_definite(self, blocks: Blocks) -> jax.Array:
        """Whether K has as many positive pivots as H has rows: H + ridge + Jᵀ W J is definite."""
        return host.call(self._inertia, jax.ShapeDtypeStruct((), jnp.bool_), _packed(blocks))

    def solve(
        self, blocks: Blocks, gradient: jax.Array, offsets: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Δx with (H + ridge + Jᵀ W J) Δx = −gradient − Jᵀ offsets, and J Δx."""
        weights = _invertible(blocks[-1])
        right = -jnp.concatenate([gradient, offsets / weights])
        like = jax.ShapeDtypeStruct(right.shape, right.dtype)
        step, y = jnp.split(host.call(self._solve, like, _packed(blocks), right), [self._width])
        return step, (y - offsets) / weights

    def _factorize(self, values: np.ndarray) -> np.ndarray | None:
        """The pivots, or None if there are no factors."""
        import qdldl

        if not np.array_equal(values, self._values):
            self._values, self._pivots = values.copy(), None
            self._upper.data[:] = np.bincount(self._slots, values, self._upper.nnz + 1)[:-1]
            # At a pivot of 0 the constructor raises. `update` only stops, and leaves old factors.
            with contextlib.suppress(RuntimeError, ValueError):
                if self._solver is None:
                    self._solver = qdldl.Solver(self._upper, upper=True)
                else:
                    self._solver.update(self._upper, upper=True)
                pivots = self._solver.factors()[1]
                self._pivots = pivots if np.all(np.abs(pivots) > 0) else None
        return self._pivots

    def _inertia(self, values: np.ndarray) -> np.ndarray:
        with self._lock:
            pivots = self._factorize(values)
        return np.asarray(pivots is not None and np.count_nonzero(pivots > 0) == self._width)

    def _solve(self, values: np.ndarray, right: np.ndarray) -> np.ndarray:
        with self._lock:
            if self._factorize(values) is None:
                return np.zeros_like(right)
            return self._solver.solve(right.astype(np.float64, copy=False))


def is_semidefinite(pattern: Pattern, entries: np.ndarray, size: int, rounding: float) -> bool:
    """Whether a symmetric matrix is definite once its diagonal grows by the root of `rounding`."""
    import qdldl

    rows, columns = pattern
    diagonal = np.bincount(rows, entries * (rows == columns), size) * (1 + rounding**0.5)
    if np.all(diagonal >= np.bincount(rows, np.abs(entries) * (rows != columns), size)):
        return True
    if np.any(diagonal < 0) or np.any(entries[diagonal[rows] == 0]):
        return False
    above = scipy.sparse.csc_matrix((entries * (rows < columns), pattern), (size, size))
    above.eliminate_zeros()
    upper = above + scipy.sparse.diags(np.where(diagonal == 0, 1, diagonal), format="csc")
    try:
        return bool(np.all(qdldl.Solver(upper, upper=True).factors()[1] > 0))
    except (RuntimeError, ValueError):  # A pivot is 0.
        return False


def _packed(blocks: Blocks) -> jax.Array:
    *others, weights = blocks
    return jnp.concatenate([*others, -1 / _invertible(weights)])


def _invertible(weights: jax.Array) -> jax.Array:
    """A weight of 0 takes its row out of the system. A tiny one does too, and has an inverse."""
    return jnp.maximum(weights, float(jnp.finfo(weights.dtype).tiny) ** 0.5)
