"""Known patterns of a problem's derivatives, which `detection` finds, and their entries."""

import jax

from constrax._core import trees
from constrax._core.node import Node, static
from constrax._core.rows import take
from constrax._linalg.coloring import Coloring
from constrax._linalg.matrices import Ragged
from constrax._linalg.operators import LinearMap
from constrax._linalg.sparse_ldl import Factorization
from constrax._linalg.sparse_qp import QuadraticProgram
from constrax.constraints.base import Constraints
from constrax.constraints.matrices import stored_matrix
from constrax.solver.model.problem import Problem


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
            if block.colors is None and (matrix := stored_matrix(family)) is not None:
                return take(matrix.entries.reshape(-1), block.positions)
            product = jax.linearize(lambda x: family.evaluate(problem.tree(x)).output, x)[1]
            return block.entries(product, x, problem.work)

        found = [entries(*pair) for pair in zip(problem.families, self.blocks, strict=True)]
        rows, columns = self.jacobian_pattern
        return Ragged(problem.smooth_rows, x.size, trees.flat(found).astype(x.dtype), columns, rows)

    def hessian(self, product: LinearMap, x: jax.Array, work: int) -> Ragged:
        rows, columns = self.hessian_pattern
        return Ragged(x.size, x.size, self.hessian_block.entries(product, x, work), columns, rows)
