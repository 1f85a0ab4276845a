"""Linear constraints."""

from typing import Any

import jax

from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax._linalg import matrices
from constrax.constraints.base import Constraints, OnPart, Pullback, Rows, pick


def linear(A: Any, lower: Any = None, upper: Any = None) -> Constraints:
    """`lower <= A x <= upper`, one constraint a row.

    x is all entries of the parameters in the order of `jax.flatten_util.ravel_pytree`. A row with
    equal bounds is an equality.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> bands = cx.constraints.linear([[1, 1], [1, -1]], lower=0, upper=[2, 5])
        >>> print(bands.values(jnp.array([3.0, 1.0])))
        [ 2. -2.]

    Args:
        A: A dense matrix, one row, or a scipy or JAX sparse matrix, which stays sparse. Build the
            family of a JAX sparse matrix outside `jit` and pass the family in: once the sparsity
            pattern is traced, a few rows cost as much as all.
        lower: A number, or one a row; `None` or `-inf` is no bound.
        upper: Likewise, with `inf`.
    """
    if lower is None and upper is None:
        raise ValueError("linear needs lower, upper or both; for A x = b pass b as both")
    stored = matrices.as_matrix("A", A)
    lower, upper = _bound("lower", lower, stored.out_size), _bound("upper", upper, stored.out_size)
    checks.ordered_bounds(
        -float("inf") if lower is None else lower, float("inf") if upper is None else upper
    )
    return Linear(stored, lower, upper)


class Linear(Constraints):
    matrix: matrices.Matrix
    lower: jax.Array | None
    upper: jax.Array | None

    def size(self, params: PyTree) -> int:
        return self.matrix.out_size

    def evaluate(self, params: PyTree) -> Rows:
        x = trees.flat(params)
        if x.shape[0] != self.matrix.in_size:
            raise ValueError(
                f"A has {self.matrix.in_size} columns but params has {x.shape[0]} entries; to "
                "constrain part of params use .on(...). Leaves hidden by optax.masked do not count"
            )
        return Rows(self.matrix.matvec(x), self.lower, self.upper)

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        rows = self.matrix.take(indices)
        if rows is None:
            return super().subset(indices, params)
        return Linear(rows, pick(self.lower, indices), pick(self.upper, indices))

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        rows = self.evaluate(params)
        return rows, lambda weights: trees.unflat(
            self.matrix.rmatvec(weights.astype(rows.output.dtype)), trees.widen(params)
        )

    def gradient_norms(self, params: PyTree) -> jax.Array:
        return self.matrix.norms().astype(trees.working_dtype(params))


def _bound(name: str, value: Any, height: int) -> jax.Array | None:
    if value is None:
        return None
    bound = checks.real_array(name, value, allow_inf=True)
    if bound.shape not in ((), (height,)):
        raise ValueError(
            f"{name} has shape {bound.shape} but A has {height} rows; pass one number or a vector "
            f"of length {height}"
        )
    return bound


def stored_matrix(family: Constraints) -> matrices.Matrix | None:
    """That of a linear family, which may see only a part of the parameters."""
    inner = family.family if isinstance(family, OnPart) else family
    return inner.matrix if isinstance(inner, Linear) else None
