"""Sparse patterns and sparse factors."""

import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from jax.experimental import sparse

from constrax import constraints, sets
from constrax._compile import internals
from constrax._linalg.sparse_ldl import Factorization
from constrax.result import Status
from constrax.solver import minimize
from constrax.solver.model import detection
from constrax.solver.model.problem import Storage
from constrax.solver.model.storage import stored
from constrax.solver.model.task import Task

pytestmark = pytest.mark.usefixtures("quick_compilation", "x64")

SIZE = 100
DROPS = scipy.sparse.eye_array(SIZE - 1, SIZE) - scipy.sparse.eye_array(SIZE - 1, SIZE, k=1)


def patterns(loss, params, family, domain=None, data=None):
    task = Task.checked(loss, params, family, domain, None, data, None, 1)
    return task.staged(lambda task: (task, detection.sparsity_of(task)))


@pytest.mark.long
def test_entries_match_dense_derivatives():
    rng = np.random.default_rng(0)
    P = sparse.BCOO.from_scipy_sparse(
        scipy.sparse.random_array((SIZE, SIZE), density=0.02, rng=rng)
    )

    def loss(params):
        return params["w"] @ (P @ params["w"]) + params["b"] * jnp.sum(jnp.sin(params["w"]))

    family = constraints.concatenate(
        constraints.linear(DROPS, upper=0).on("w"),
        constraints.inequality(lambda params: params["w"][1:] * jnp.exp(params["w"][:-1])),
        constraints.equality(lambda params: jnp.sum(params["w"] ** 2) - params["b"]),
    )
    params = {"b": 0.7, "w": rng.normal(size=SIZE)}
    task, sparsity = patterns(loss, params, family, sets.simplex().on("w"))
    assert sparsity.hessian_block.count < 20

    @jax.jit
    def tables(task):
        problem = task.problem()
        x, y = problem.target, jnp.cos(jnp.arange(problem.size))
        found = [stored(problem, s, x, sparsity).linearize(x, y)[-2:] for s in Storage]
        return [[jax.vmap(matrix.matvec)(jnp.eye(x.size)) for matrix in pair] for pair in found]

    *others, by_products = tables(task)
    for pair in others:
        for found, expected in zip(pair, by_products, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_dense_hessian_is_left_to_other_methods():
    family = constraints.linear(DROPS, upper=0)
    assert patterns(jax.nn.logsumexp, np.zeros(SIZE), family)[1] is None


def test_patterns_follow_indices_but_not_values():
    def loss(x, data):
        return jnp.sum(data[0] * x[data[1]] * x)

    def pattern(weights, partners):
        family = constraints.linear(DROPS, upper=0)
        return patterns(loss, np.zeros(SIZE), family, data=(weights, partners))[1]

    own = np.arange(SIZE)
    first = pattern(np.zeros(SIZE), own)
    assert first.hessian_pattern[0].size == SIZE and pattern(np.ones(SIZE), own) is first
    rows, columns = pattern(np.ones(SIZE), own[::-1]).hessian_pattern
    np.testing.assert_array_equal(rows + columns, SIZE - 1)


def test_without_asdex_a_sparse_problem_is_solved_with_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "asdex", None)
    monkeypatch.setattr(internals, "sparsity_library", internals.sparsity_library.__wrapped__)
    falling, family = np.linspace(3, 1, SIZE), constraints.linear(DROPS, upper=0)
    with pytest.warns(UserWarning, match="upgrade asdex"):
        result = minimize(lambda x: jnp.sum((x - falling) ** 2), np.zeros(SIZE), family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.solution, falling.mean(), atol=1e-5)


def test_factors_solve_and_know_their_inertia():
    rng = np.random.default_rng(0)
    H, J, weights = np.diag([1.0, -1, 2]), np.array([[0, 1.0, 0], [1, 0, 1]]), np.array([5.0, 0])
    ldl = Factorization(np.nonzero(H), np.nonzero(J), J.shape)
    gradient, offsets = rng.normal(size=3), np.array([0.3, 0])

    @jax.vmap
    def solve(weights):
        blocks = H[H != 0], jnp.full(3, 0.1), J[J != 0], weights
        return ldl.is_quasi_definite(blocks), ldl.solve(blocks, gradient, offsets)

    definite, (steps, outputs) = jax.jit(solve)(jnp.stack([weights, weights / 10]))
    assert definite.tolist() == [True, False]
    matrix = H + 0.1 * np.eye(3) + J.T @ (weights[:, None] * J)
    np.testing.assert_allclose(steps[0], np.linalg.solve(matrix, -gradient - J.T @ offsets))
    np.testing.assert_allclose(outputs[0], J @ steps[0])


def smoothed(target):
    def loss(x):
        return jnp.sum(x * jnp.log(x / target) - x) + jnp.sum(jnp.diff(x) ** 2)

    family = constraints.linear(DROPS, upper=0)
    return minimize(loss, jnp.ones(SIZE), family, domain=sets.non_negative())


@pytest.mark.long
def test_a_sparse_problem_matches_cvxpy_also_when_exported():
    target = np.linspace(1, 2, SIZE) + np.random.default_rng(0).random(SIZE)
    x = cp.Variable(SIZE)
    loss = cp.sum(cp.rel_entr(x, target) - x) + cp.sum_squares(cp.diff(x))
    cp.Problem(cp.Minimize(loss), [DROPS @ x <= 0]).solve(solver="CLARABEL")
    result = smoothed(target)
    assert result.status == Status.CONVERGED and result.steps < 30
    np.testing.assert_allclose(result.solution, x.value, atol=1e-3)
    exported = jax.export.export(jax.jit(lambda target: smoothed(target).solution))(target)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(target), result.solution, atol=1e-6)


@pytest.mark.long
def test_an_ill_conditioned_program_of_maros_and_meszaros(data_dir):
    """Its multipliers are 10⁵ times its gradient. With a violation of 10⁻⁶, the loss is 25."""
    file = scipy.io.loadmat(data_dir / "maros-meszaros" / "LISWET1.mat", spmatrix=False)
    q, lower, upper = (file[key].astype(float).ravel() for key in "qlu")
    curvatures, family = file["P"].diagonal(), constraints.linear(file["A"], lower, upper)
    result = minimize(lambda x: x @ (curvatures * x / 2 + q), np.zeros(q.size), family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.loss + file["r"].item(), 36.122402, rtol=1e-5)
