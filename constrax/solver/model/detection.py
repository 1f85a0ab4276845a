"""Deciding whether a problem is sparse, and finding its patterns with asdex.

This runs in Python before anything is compiled, and is remembered for each problem's functions,
shapes and integer arrays. Floating arrays count as unknown, so the patterns hold for any values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled, internals
from constrax._compile.cache import Cache
from constrax._compile.inspection import flattened
from constrax._compile.staging import is_dynamic
from constrax._core import checks, trees
from constrax._core.transfer import to_device
from constrax._linalg.matrices import Dense, Padded, Ragged
from constrax._linalg.sparse_ldl import Factorization
from constrax._linalg.sparse_qp import QuadraticProgram
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.matrices import Linear
from constrax.result import Method
from constrax.solver.model.problem import Problem
from constrax.solver.model.sparsity import Coloring, Sparsity, stored_matrix
from constrax.solver.model.storage import SMALL
from constrax.solver.model.task import Task

# With fewer variables dense factors are as fast.
_LEAST_VARIABLES = 64
# Up to `SMALL`, the products and the factors must each take at most this share of the dense ones'
# work, since the calls to the host cost time too.
_WORTHWHILE = 0.25
# A family of at most so many rows is taken as dense without looking.
_FEW_ROWS = 8
# A derivative is dense if its typical column has more than this share of entries, and so many.
_DENSE_SHARE, _DENSE_COUNT, _SAMPLED_COLUMNS = 0.05, 50, 3
# Limits on the entries of the patterns, about a gigabyte for detection, and on the multiplications
# of a factorisation, which cannot be interrupted.
_MOST_ENTRIES, _MOST_COST = 2**23, 2**39

# Stand-in values lie between these, where few functions vanish or are undefined.
_STAND_IN_RANGE = 0.25, 0.75

_found = Cache("sparsity patterns", 16)

ProblemFunction = Callable[[Problem, jax.Array], jax.Array]
"""A function of x, which gets its problem as an argument so that the values in that may vary."""


class _NotSparseError(Exception):
    """A derivative is dense, or asdex cannot follow its program."""


class _Pattern(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    block: Coloring


def sparsity_of(task: Task) -> Sparsity | None:
    """The patterns, if sparse factors suit the problem and this machine."""
    if task.prox is not None or jax.default_backend() != "cpu" or not _may_be_sparse(task):
        return None
    leaves, structure = jax.tree.flatten(task._replace(tol=None, max_steps=None, watch=None))
    indices = [leaf for leaf in leaves if is_dynamic(leaf) and not _is_float(leaf)]
    if (
        checks.is_traced(indices)
        or compiled.holds_code(structure)
        or internals.eval_context is None
    ):
        return None
    if trees.size(indices) > _MOST_ENTRIES or any(map(_is_spread, leaves)):
        return None
    key = structure, tuple(map(_signature, leaves)), internals.settings()
    if (entry := _found.get(key)) is None:
        with internals.eval_context():
            entry = (_detect(jax.tree.unflatten(structure, map(_stand_in, leaves))),)
        _found.put(key, entry)
    return entry[0]


def _may_be_sparse(task: Task) -> bool:
    """Whether to spend the time that detection takes."""
    if task.method is Method.PIQP:
        return True
    width, matrices = trees.size(task.params), _matrices(task)
    if any(isinstance(m, Dense) and m.out_size > _FEW_ROWS for m in matrices):
        return False
    # A small projection has the active-set method.
    is_served = task.loss is None and width <= SMALL and not _has_sparse_matrix(task)
    return width >= _LEAST_VARIABLES and not is_served


def _matrices(task: Task) -> list[Any]:
    return trees.find(task.constraints, lambda node: isinstance(node, Dense | Padded | Ragged))


def _has_sparse_matrix(task: Task) -> bool:
    return not all(isinstance(matrix, Dense) for matrix in _matrices(task))


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _is_spread(leaf: Any) -> bool:
    """Whether an array lies on several devices, or is a random key."""
    if not isinstance(leaf, jax.Array) or checks.is_traced(leaf):
        return False
    return len(leaf.devices()) > 1 or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _signature(leaf: Any) -> Any:
    if not is_dynamic(leaf):
        return leaf
    return (
        np.shape(leaf),
        jnp.result_type(leaf),
        None if _is_float(leaf) else np.asarray(leaf).tobytes(),
    )


def _stand_in(leaf: Any) -> Any:
    if not is_dynamic(leaf) or not _is_float(leaf):
        return leaf
    values = np.random.default_rng(0).uniform(*_STAND_IN_RANGE, np.shape(leaf))
    return jax.device_put(values.astype(jnp.result_type(leaf)))


def _detect(task: Task) -> Sparsity | None:
    problem = task.problem()
    if problem.terms or problem.has_closed_form:
        return None
    try:
        hessian = _hessian(task, problem)
        patterns = [_jacobian(task, problem, place) for place in range(len(problem.families))]
    except _NotSparseError:
        return None
    starts = np.cumsum([0, *(family.size(problem.like) for family in problem.families)])
    rows = np.r_[
        (0,)[:0], *(p.rows + start for p, start in zip(patterns, starts, strict=False))
    ].astype(int)
    columns = np.r_[(0,)[:0], *(pattern.columns for pattern in patterns)].astype(int)
    layout = hessian[:2], (rows, columns), (starts[-1], problem.target.size)
    factorization = Factorization(*layout)
    if (cost := factorization.cost()) > _MOST_COST:
        return None
    width = problem.target.size
    if width <= SMALL and not _has_sparse_matrix(task) and task.method is not Method.PIQP:
        products = max(pattern.block.count for pattern in (hessian, *patterns))
        if max(products / width, cost / (width**2 * (width / 3 + starts[-1]))) > _WORTHWHILE:
            return None
    return Sparsity(
        blocks=tuple(pattern.block for pattern in patterns),
        jacobian_pattern=(_indices(rows), _indices(columns)),
        hessian_block=hessian.block,
        hessian_pattern=(_indices(hessian.rows), _indices(hessian.columns)),
        factorization=factorization,
        program=QuadraticProgram(*layout),
        cost=cost,
    )


def _jacobian(task: Task, problem: Problem, place: int) -> _Pattern:
    family = problem.families[place]
    x, height = problem.target, family.size(problem.like)
    if (stored := _stored(problem, family)) is not None:
        return stored
    if height <= _FEW_ROWS:
        positions = np.arange(height * x.size)
        block = Coloring(_indices(positions), _indices(np.arange(height)), height, transposed=True)
        return _Pattern(positions // x.size, positions % x.size, block)

    def outputs(problem: Problem, x: jax.Array) -> jax.Array:
        return problem.families[place].evaluate(problem.tree(x)).output

    return _colored(task, problem, outputs, symmetric=False)


def _stored(problem: Problem, family: Constraints) -> _Pattern | None:
    """The pattern of a sparse matrix of the user's."""
    inner = family.family if isinstance(family, OnPart) else family
    if not isinstance(inner, Linear) or isinstance(matrix := stored_matrix(family), Dense):
        return None
    places = np.arange(problem.target.size)
    if isinstance(family, OnPart):
        if not family.part.picks_leaves(problem.like):
            return None
        leaves = np.split(places, np.cumsum([leaf.size for leaf in jax.tree.leaves(problem.like)]))
        places = np.concatenate([leaves[i] for i in family.part.positions(problem.like)])
    assert isinstance(matrix, Padded | Ragged)
    columns = np.asarray(matrix.columns)
    if isinstance(matrix, Ragged):
        rows, positions = np.asarray(matrix.rows), np.arange(columns.size)
    else:
        # Columns rise along a row, so a later slot of column 0 is padding.
        positions = np.flatnonzero((columns > 0) | (np.arange(columns.shape[1]) == 0))
        rows = positions // columns.shape[1]
    return _Pattern(rows, places[columns.reshape(-1)[positions]], Coloring(_indices(positions)))


def _hessian(task: Task, problem: Problem) -> _Pattern:
    x = problem.target
    if problem.identity_hessian:
        diagonal = np.arange(x.size)
        return _Pattern(diagonal, diagonal, Coloring(_indices(diagonal), _indices(0 * diagonal), 1))

    def lagrangian(problem: Problem, x: jax.Array) -> jax.Array:
        return problem.objective(x) + (0 if problem.linear else jnp.sum(problem.row_values(x)))

    return _colored(task, problem, jax.grad(lagrangian, 1), symmetric=True)


def _entries(task: Task, fn: ProblemFunction, x: jax.Array) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns at which a Jacobian may be non-zero, and its height.

    asdex drops what it can prove to be 0, such as a product with 1 − w where w is 1. So every
    floating array is made to depend on one more variable, whose column is then left out.
    """
    if (asdex := internals.sparsity_library()) is None:
        raise _NotSparseError

    def extended(variables: jax.Array) -> jax.Array:
        def unknown(leaf: Any) -> Any:
            real = is_dynamic(leaf) and _is_float(leaf)
            return jnp.full(leaf.shape, variables[-1], leaf.dtype) if real else leaf

        return fn(jax.tree.map(unknown, task).problem(), variables[:-1])

    variables = jax.device_put(np.zeros(x.size + 1, x.dtype))
    try:
        pattern = asdex.jacobian_sparsity(flattened(extended, variables), variables)
    except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError) as error:
        raise _NotSparseError from error
    if pattern.nnz > _MOST_ENTRIES:
        raise _NotSparseError
    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.cols)
    return rows[columns < x.size], columns[columns < x.size], pattern.shape[0]


def _colored(task: Task, problem: Problem, fn: ProblemFunction, *, symmetric: bool) -> _Pattern:
    """The pattern of a function's Jacobian, with its colors."""
    x = problem.target
    if task.method is not Method.PIQP or x.size > SMALL:
        _refuse_if_dense(functools.partial(fn, problem), x)
    rows, columns, height = _entries(task, fn, x)
    if np.unique(rows).size == rows.size:
        # No row has two entries, as in a diagonal Hessian. That spares compiling the coloring.
        colors, count, transposed, positions = np.zeros(x.size, int), 1, False, rows
    else:
        if symmetric:
            # A pattern may hold an entry that cancels, and lack its mirror image.
            rows, columns = np.unique(np.c_[np.r_[rows, columns], np.r_[columns, rows]], axis=0).T
        asdex = internals.sparsity_library()
        pattern = asdex.SparsityPattern.from_coo(rows, columns, (height, x.size))
        if symmetric:
            coloring = asdex.hessian_coloring_from_sparsity(pattern)
        else:
            coloring = asdex.jacobian_coloring_from_sparsity(pattern)
        colors, count, transposed = coloring.colors, coloring.num_colors, coloring.mode == "rev"
        length = pattern.shape[transposed]
        if count * length > _MOST_ENTRIES * _FEW_ROWS:
            raise _NotSparseError
        table = _indices(np.arange(count * length).reshape(count, length))
        positions = np.asarray(asdex.decompress_data(table, coloring))
        rows, columns = np.asarray(coloring.sparsity.rows), np.asarray(coloring.sparsity.cols)
    order = np.lexsort((columns, rows))
    block = Coloring(_indices(positions[order]), _indices(colors), count, transposed)
    return _Pattern(rows[order], columns[order], block)


def _refuse_if_dense(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> None:
    """Looks at a few columns, since detecting a dense pattern would take all memory."""
    random = np.random.default_rng(0)
    point = random.uniform(0.5, 1, x.size).astype(x.dtype) / np.sqrt(x.size).astype(x.dtype)
    seeds = np.arange(x.size)[None] == random.integers(x.size, size=(_SAMPLED_COLUMNS, 1))

    @functools.partial(jax.jit, compiler_options=compiled.options(compiled.Effort.LEAST))
    def counts(point: jax.Array, seeds: jax.Array) -> jax.Array:
        return jax.vmap(lambda v: jax.jvp(fn, (point,), (v,))[1] != 0)(seeds)

    found = np.asarray(counts(point, seeds.astype(x.dtype)))
    typical = np.median(found.sum(axis=1))
    if (
        typical > max(_DENSE_COUNT, _DENSE_SHARE * found.shape[1])
        or typical * x.size > _MOST_ENTRIES
    ):
        raise _NotSparseError


def _indices(array: np.ndarray) -> jax.Array:
    return to_device(np.asarray(array, np.int32), np.dtype(np.int32))
