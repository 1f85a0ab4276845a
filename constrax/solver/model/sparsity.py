"""Known patterns of a problem's derivatives, and the entries that fill them.

Columns that share no row get one color, and one product with their sum gives the entries of them
all (Gebremedhin, Manne and Pothen 2005). `detection` finds the patterns and the colors.
"""

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.node import Node, static
from constrax._core.rows import take
from constrax._linalg.matrices import Matrix, Ragged
from constrax._linalg.operators import LinearMap, finite, tabulate
from constrax._linalg.sparse_ldl import Factorization
from constrax._linalg.sparse_qp import QuadraticProgram
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.matrices import Linear
from constrax.solver.model.problem import Problem


class Coloring(Node):
    """How to find the non-zero entries of one matrix.

    Attributes:
        positions: Of each entry, in the table of products or in the family's own matrix.
        colors: Of the columns, or of the rows if `transposed`. None if the matrix is stored.
        count: The number of colors.
    """

    positions: jax.Array
    colors: jax.Array | None = None
    count: int = static(default=0)
    transposed: bool = static(default=False)

    def entries(self, product: LinearMap, x: jax.Array, work: int) -> jax.Array:
        """From the linear map of the matrix."""
        assert self.colors is not None
        if not self.positions.size:
            return jnp.zeros(0, x.dtype)
        if self.transposed:
            transpose = jax.linear_transpose(product, x)
            product, x = lambda y: transpose(y)[0], jnp.zeros(self.colors.size, x.dtype)
        table = tabulate(product, x, work, self.colors, self.count)
        return finite(take(table.reshape(-1), self.positions))


class Sparsity(Node):
    """The patterns, as the rows and the columns of the entries in row order.

    Attributes:
        blocks: One for each of `Problem.families`.
        cost: See `Factorization.cost`.
    """

    blocks: tuple[Coloring, ...]
    jacobian_pattern: tuple[jax.Array, jax.Array]
    hessian_block: Coloring
    hessian_pattern: tuple[jax.Array, jax.Array]
    factorization: Factorization = static()
    program: QuadraticProgram = static()
    cost: float = static()

    def jacobian(self, problem: Problem, x: jax.Array) -> Ragged:
        """That of c."""

        def entries(family: Constraints, block: Coloring) -> jax.Array:
            if block.colors is None:
                return take(stored_matrix(family).entries.reshape(-1), block.positions)
            product = jax.linearize(lambda x: family.evaluate(problem.tree(x)).output, x)[1]
            return block.entries(product, x, problem.work)

        found = [entries(*pair) for pair in zip(problem.families, self.blocks, strict=True)]
        rows, columns = self.jacobian_pattern
        return Ragged(problem.smooth_rows, x.size, trees.flat(found).astype(x.dtype), columns, rows)

    def hessian(self, product: LinearMap, x: jax.Array, work: int) -> Ragged:
        rows, columns = self.hessian_pattern
        return Ragged(x.size, x.size, self.hessian_block.entries(product, x, work), columns, rows)


def stored_matrix(family: Constraints) -> Matrix:
    """That of a linear family, which may see only a part of the parameters."""
    inner = family.family if isinstance(family, OnPart) else family
    assert isinstance(inner, Linear)
    return inner.matrix
