"""Deciding whether a problem is sparse, and finding its patterns with asdex.

This runs in Python before anything is compiled, and is remembered for each problem's functions,
shapes and integer arrays. Floating arrays count as unknown, so the patterns hold for any values.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled, internals
from constrax._compile.cache import Cache
from constrax._compile.staging import is_dynamic
from constrax._core import checks, trees
from constrax._linalg import coloring
from constrax._linalg.coloring import Pattern
from constrax._linalg.matrices import Dense, Padded, Ragged
from constrax._linalg.sparse_ldl import Factorization
from constrax._linalg.sparse_qp import QuadraticProgram
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.matrices import stored_matrix
from constrax.result import Method
from constrax.solver.model.problem import Problem
from constrax.solver.model.sparsity import Sparsity
from constrax.solver.model.storage import SMALL
from constrax.solver.model.task import Task

# With fewer variables dense factors are as fast.
_LEAST_VARIABLES = 64
# Up to `SMALL`, the products and the factors must each take at most this share of the dense ones'
# work, since the calls to the host cost time too.
_WORTHWHILE = 0.25
# A family of at most so many rows is taken as dense without looking.
_FEW_ROWS = 8
# A factorisation cannot be interrupted, so it may take at most so many multiplications.
_MOST_COST = 2**39
# Stand-in values lie between these, where few functions vanish or are undefined.
_STAND_IN_RANGE = 0.25, 0.75

_found = Cache("sparsity patterns", 16)

ProblemFunction = Callable[[Problem, jax.Array], jax.Array]
"""A function of x, which gets its problem as an argument so that the values in that may vary."""


def sparsity_of(task: Task) -> Sparsity | None:
    """The patterns, if sparse factors suit the problem and this machine."""
    if task.prox is not None or jax.default_backend() != "cpu" or not _may_be_sparse(task):
        return None
    leaves, structure = jax.tree.flatten(task._replace(tol=None, max_steps=None, watch=None))
    indices = [leaf for leaf in leaves if is_dynamic(leaf) and not _is_float(leaf)]
    if checks.is_traced(indices) or trees.size(indices) > coloring.MOST_ENTRIES:
        return None
    if compiled.holds_code(structure) or not internals.eval_context or any(map(_is_spread, leaves)):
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
    return is_dynamic(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _is_spread(leaf: Any) -> bool:
    """Whether an array lies on several devices, or is a random key."""
    if not isinstance(leaf, jax.Array) or checks.is_traced(leaf):
        return False
    return len(leaf.devices()) > 1 or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _signature(leaf: Any) -> Any:
    if not is_dynamic(leaf):
        return leaf
    entries = None if _is_float(leaf) else np.asarray(leaf).tobytes()
    return np.shape(leaf), jnp.result_type(leaf), entries


def _stand_in(leaf: Any) -> Any:
    if not _is_float(leaf):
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
    except coloring.NotSparseError:
        return None
    starts = np.cumsum([0, *(family.size(problem.like) for family in problem.families)])
    width, none = problem.target.size, np.zeros(0, int)
    rows = np.r_[none, *(p.rows + start for p, start in zip(patterns, starts, strict=False))]
    columns = np.r_[none, *(pattern.columns for pattern in patterns)]
    layout = hessian[:2], (rows, columns), (starts[-1], width)
    factorization = Factorization(*layout)
    if (cost := factorization.cost()) > _MOST_COST:
        return None
    if width <= SMALL and not _has_sparse_matrix(task) and task.method is not Method.PIQP:
        products = max(pattern.coloring.count for pattern in (hessian, *patterns))
        if max(products / width, cost / (width**2 * (width / 3 + starts[-1]))) > _WORTHWHILE:
            return None
    return Sparsity(
        blocks=tuple(pattern.coloring for pattern in patterns),
        jacobian_pattern=(coloring.indices(rows), coloring.indices(columns)),
        hessian_block=hessian.coloring,
        hessian_pattern=(coloring.indices(hessian.rows), coloring.indices(hessian.columns)),
        factorization=factorization,
        program=QuadraticProgram(*layout),
        cost=cost,
    )


def _jacobian(task: Task, problem: Problem, place: int) -> Pattern:
    family = problem.families[place]
    if (stored := _stored(problem, family)) is not None:
        return stored
    if (height := family.size(problem.like)) <= _FEW_ROWS:
        return Pattern.full(height, problem.target.size)

    def outputs(problem: Problem, x: jax.Array) -> jax.Array:
        return problem.families[place].evaluate(problem.tree(x)).output

    return _pattern(task, problem, outputs, symmetric=False)


def _stored(problem: Problem, family: Constraints) -> Pattern | None:
    """The pattern of a sparse matrix of the user's."""
    if not isinstance(matrix := stored_matrix(family), Padded | Ragged):
        return None
    if not isinstance(family, OnPart):
        return Pattern.stored(matrix)
    if not family.part.picks_leaves(problem.like):
        return None
    ends = np.cumsum([0, *(leaf.size for leaf in jax.tree.leaves(problem.like))])
    places = np.r_[*(slice(ends[i], ends[i + 1]) for i in family.part.positions(problem.like))]
    pattern = Pattern.stored(matrix)
    return pattern._replace(columns=places[pattern.columns])


def _hessian(task: Task, problem: Problem) -> Pattern:
    if problem.identity_hessian:
        diagonal = np.arange(problem.target.size)
        return Pattern.colored(diagonal, diagonal, (diagonal.size,) * 2, symmetric=True)

    def lagrangian(problem: Problem, x: jax.Array) -> jax.Array:
        return problem.objective(x) + (0 if problem.linear else jnp.sum(problem.row_values(x)))

    return _pattern(task, problem, jax.grad(lagrangian, 1), symmetric=True)


def _pattern(task: Task, problem: Problem, fn: ProblemFunction, *, symmetric: bool) -> Pattern:
    """That of a function's Jacobian.

    asdex drops what it can prove to be 0, such as a product with 1 − w where w is 1. So every
    floating array is made to depend on one more variable, whose column is then left out.
    """
    x = problem.target
    if task.method is not Method.PIQP or x.size > SMALL:
        coloring.refuse_if_dense(functools.partial(fn, problem), x)

    def extended(variables: jax.Array) -> jax.Array:
        def unknown(leaf: Any) -> Any:
            return jnp.full(leaf.shape, variables[-1], leaf.dtype) if _is_float(leaf) else leaf

        return fn(jax.tree.map(unknown, task).problem(), variables[:-1])

    variables = jax.device_put(np.zeros(x.size + 1, x.dtype))
    rows, columns, height = coloring.detected(extended, variables)
    own = columns < x.size
    return Pattern.colored(rows[own], columns[own], (height, x.size), symmetric=symmetric)
