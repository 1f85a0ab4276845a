"""The three ways to hold a problem's derivatives: as products, as matrices, or as sparse ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._linalg.matrices import Dense, Padded, Ragged
from constrax._linalg.operators import (
    Diagonal,
    LinearMap,
    MatrixFree,
    Operator,
    Stack,
    finite,
    stack,
    tabulate,
)
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.functions import PerRow
from constrax.constraints.lattices import Pairs
from constrax.constraints.matrices import Linear
from constrax.constraints.regions.family import AtPoints
from constrax.constraints.unions import Union
from constrax.solver.model.problem import Linearization, Problem, Storage
from constrax.solver.model.sparsity import Sparsity

SMALL = 400
"""Up to so many variables, a dense factorisation takes about a millisecond."""
FEW_ENTRIES = 2**22
"""Up to so many entries, the Jacobian of all rows is cheap to store."""
MOST_ENTRIES = 2**25
"""Up to so many entries, a Jacobian may be stored."""
# A working set has four slots for each variable, as one each can be active, and at least so many.
_SLOTS_PER_VARIABLE, _FEWEST_SLOTS = 4, 256
# Up to so many variables, identity blocks cost less to multiply than to compile on their own.
_ONE_MATRIX = 64


def stored(problem: Problem, storage: Storage, x: jax.Array, sparsity: Sparsity | None) -> Problem:
    """The problem with its derivatives held as `storage` says. Constant ones are found now."""
    if storage is Storage.MATRIX_FREE:
        return problem
    assert sparsity is not None or storage is Storage.DENSE
    varying = Matrices(sparsity if storage is Storage.SPARSE else None)
    jacobian = varying.jacobian(problem, x) if problem.linear else None
    hessian = varying.hessian(problem, x, None) if problem.quadratic else None
    return dataclasses.replace(problem, derivatives=Matrices(varying.sparsity, jacobian, hessian))


def slots_for(width: int, fewest: int = _FEWEST_SLOTS) -> int:
    """The rows for which a working set has room, with so many variables."""
    return max(_SLOTS_PER_VARIABLE * width, fewest)


def is_cheap_to_store(problem: Problem) -> bool:
    return problem.target.size <= SMALL and problem.size * problem.target.size <= FEW_ENTRIES


def without_patterns(problem: Problem, x: jax.Array) -> Problem:
    """The problem with derivatives that rest on no sparsity pattern, as a verdict needs them."""
    if is_cheap_to_store(problem):
        return stored(problem, Storage.DENSE, x, None)
    return dataclasses.replace(problem, derivatives=Products(exact=True))


def without_loss(problem: Problem, dropped: jax.Array) -> Problem:
    """The problem with a loss of 0 where `dropped` holds, so that one program serves for both."""

    def loss(x: jax.Array) -> jax.Array:
        # The inner selection keeps a NaN of the loss out of the derivatives.
        held = jnp.where(dropped, jax.lax.stop_gradient(x), x)
        return jnp.where(dropped, 0, problem.objective(held))

    derivatives: Any = problem.derivatives
    if (hessian := getattr(derivatives, "constant_hessian", None)) is not None:
        hessian = hessian.map(lambda entries: jnp.where(dropped, 0, entries))
        derivatives = derivatives._replace(constant_hessian=hessian)
    return dataclasses.replace(problem, loss=loss, derivatives=derivatives)


class Products(NamedTuple):
    """Derivatives that are known only by their products with vectors.

    Attributes:
        exact: Whether a sparse matrix of the user's gives its own norms, which costs more.
    """

    exact: bool = False
    storage: Storage = Storage.MATRIX_FREE

    def jacobian(self, problem: Problem, x: jax.Array) -> Operator:
        forward = jax.linearize(problem.row_values, x)[1]
        rows: Operator = MatrixFree(problem.smooth_rows, x.size, forward)
        if self.exact and (given := _given_matrices(problem, (Padded, Ragged))) is not None:
            rows = given
        elif problem.rows == problem.smooth_rows and _made_of(problem, (Linear, Pairs)):
            # These know their transposes and norms better than JAX and random products would.
            _, pullback = problem.family.linearize(problem.tree(x))
            norms = problem.held(problem.family.gradient_norms(problem.like), 0)
            rows = rows._replace(
                backward=lambda y: trees.flat(pullback(problem.held(y, 0))), norms=norms
            )
        return _stacked(problem, x, rows, lambda forward, size: MatrixFree(size, x.size, forward))

    def hessian(self, problem: Problem, x: jax.Array, y: jax.Array | None) -> Operator:
        if problem.identity_hessian:
            return Diagonal.identity(x)
        return MatrixFree(x.size, x.size, _hessian_product(problem, x, y))


class Matrices(NamedTuple):
    """Derivatives as matrices, which are sparse if their patterns are given."""

    sparsity: Sparsity | None
    constant_jacobian: Operator | None = None
    constant_hessian: Operator | None = None

    @property
    def storage(self) -> Storage:
        return Storage.DENSE if self.sparsity is None else Storage.SPARSE

    def jacobian(self, problem: Problem, x: jax.Array) -> Operator:
        if self.constant_jacobian is not None:
            return self.constant_jacobian
        if self.sparsity is None:
            return _dense_jacobian(problem, x)
        rows = self.sparsity.jacobian(problem, x)
        return rows if problem.box is None else stack([rows, Diagonal.identity(x)], empty=True)

    def hessian(self, problem: Problem, x: jax.Array, y: jax.Array | None) -> Operator:
        if self.constant_hessian is not None:
            return self.constant_hessian
        if self.sparsity is not None:
            return self.sparsity.hessian(_hessian_product(problem, x, y), x, problem.work)
        if problem.identity_hessian:
            return Diagonal.identity(x)
        return Dense.of(finite(tabulate(_hessian_product(problem, x, y), x, problem.work)))


def sparse_entries(problem: Problem, at: Linearization) -> tuple[Sparsity, jax.Array, jax.Array]:
    """Of a problem that is stored as sparse: the patterns, and the entries of H and of c's J."""
    derivatives: Any = problem.derivatives
    rows = at.jacobian.blocks[0] if isinstance(at.jacobian, Stack) else at.jacobian
    assert isinstance(rows, Ragged) and isinstance(at.hessian, Ragged)
    return derivatives.sparsity, at.hessian.entries, rows.entries


def _dense_jacobian(problem: Problem, x: jax.Array) -> Operator:
    def matrix(forward: LinearMap, size: int) -> Operator:
        empty = jnp.zeros((x.size, 0), x.dtype)
        return Dense.of(finite(tabulate(forward, x, problem.work) if size else empty).T)

    if (given := _given_matrices(problem, (Dense,))) is not None:
        rows: Operator = Dense.of(finite(given.dense().astype(x.dtype)))
    # Products leave the rows of a whole family on their devices; picking rows would not.
    elif problem.present is not None and _made_of(problem, (Linear, Pairs, PerRow, AtPoints)):
        planes = jax.linearize(lambda x: problem.row_values(x)[problem.rows :], x)[1]
        rows = stack([_row_by_row(problem, x), matrix(planes, problem.smooth_rows - problem.rows)])
    elif x.size <= _ONE_MATRIX:
        return matrix(jax.linearize(problem.outputs, x)[1], problem.size)
    else:
        rows = matrix(jax.linearize(problem.row_values, x)[1], problem.smooth_rows)
    return _stacked(problem, x, rows, matrix)


def _stacked(
    problem: Problem, x: jax.Array, rows: Operator, image: Callable[[LinearMap, int], Operator]
) -> Operator:
    """The Jacobian of all outputs, from that of c and a way to hold that of each M."""
    blocks = [rows] if problem.box is None else [rows, Diagonal.identity(x)]
    for term in problem.terms:
        if term.image is None:
            blocks.append(Diagonal.identity(x))
        else:
            forward = jax.linearize(functools.partial(problem.image, term), x)[1]
            blocks.append(image(forward, term.size))
    return stack(blocks)


def _given_matrices(problem: Problem, kinds: tuple[type, ...]) -> Operator | None:
    """The Jacobian of c, if that is the user's own matrices of these kinds."""
    families = problem.families
    if problem.present is not None or not families:
        return None
    matrices = [family.matrix for family in families if type(family) is Linear]
    if len(matrices) < len(families) or not all(isinstance(m, kinds) for m in matrices):
        return None
    return stack(matrices)


def _hessian_product(problem: Problem, x: jax.Array, y: jax.Array | None) -> LinearMap:
    def lagrangian(x: jax.Array) -> jax.Array:
        if problem.linear or y is None:
            return problem.objective(x)
        return problem.objective(x) + jnp.sum(y * problem.outputs(x))

    return jax.linearize(jax.grad(lagrangian), x)[1]


def _row_by_row(problem: Problem, x: jax.Array) -> Operator:
    """The Jacobian of a working set, from one gradient for each row."""

    def gradient(index: jax.Array) -> jax.Array:
        _, pullback = problem.family.subset(index[None], problem.like).linearize(problem.tree(x))
        return trees.flat(pullback(jnp.ones(1, x.dtype)))

    assert problem.present is not None
    rows = finite(jax.vmap(gradient)(jnp.arange(problem.rows, dtype=jnp.int32)))
    return Dense.of(jnp.where(problem.present[:, None], rows, 0))


def _made_of(problem: Problem, kinds: tuple[type, ...]) -> bool:
    """Whether every innermost member of the family is of one of these kinds."""

    def innermost(node: object) -> bool:
        if isinstance(node, OnPart):
            return not node.part.picks_leaves(problem.like)
        return isinstance(node, Constraints) and not isinstance(node, Union)

    return all(isinstance(leaf, kinds) for leaf in trees.find(problem.family, innermost))
