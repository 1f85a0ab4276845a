import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from constrax import constraints
from constrax._core import selection
from constrax.result import Status
from constrax.solver import minimize, project
from constrax.solver.model import detection

pytestmark = pytest.mark.usefixtures("quick_compilation")


def nearest(target, A, upper, weights=1.0):
    x = cp.Variable(len(target))
    loss = cp.sum(cp.multiply(weights, (x - target) ** 2)) / 2
    problem = cp.Problem(cp.Minimize(loss), [A @ x <= upper])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.long
def test_batched_inside_a_loop():
    A = np.vstack([np.ones(2), np.eye(2)])

    def twice(x, scale):
        simplex = constraints.linear(
            A, jnp.array([scale, 0, 0]), jnp.array([scale, np.inf, np.inf])
        )
        return jax.lax.fori_loop(0, 2, lambda _, x: project(x, simplex).solution, x)

    points = jnp.array([[2.0, 0], [0, 0], [0, 0]])
    found = jax.jit(jax.vmap(twice))(points, jnp.array([1.0, 1, 4]))
    np.testing.assert_allclose(found, [[1, 0], [0.5, 0.5], [2, 2]], atol=1e-5)


def test_closed_forms_and_no_constraints():
    result = project([3, 4], constraints.norm_bound(1.0))
    np.testing.assert_allclose([*result.solution, *result.multipliers], [0.6, 0.8, 4], rtol=1e-6)
    assert (result.status, result.steps) == (Status.CONVERGED, 0)
    result = project({"w": [3, 4], "f": None}, constraints.linear(np.zeros((0, 2)), upper=1))
    np.testing.assert_array_equal(result.solution["w"], [3, 4])
    assert result.multipliers.shape == (0,)


def test_tol_beyond_the_dtype_says_so():
    result = project([3, 4], constraints.norm_bound(1.0), tol=1e-12)
    assert result.status == Status.MAX_STEPS
    assert "float32" in repr(result) and "jax_enable_x64" in repr(result)


@pytest.mark.long
def test_working_set_scales_warm_starts_and_overflow(x64):
    rng = np.random.default_rng(0)
    A, target = rng.normal(size=(2000, 12)), 5 * rng.normal(size=12)
    exact, units = nearest(target, A, 1), 10 ** rng.uniform(-9, 6, 2000)
    family = constraints.linear(units[:, None] * A, upper=units)
    result = project(target, family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.solution, exact, atol=1e-7)
    np.testing.assert_allclose((result.multipliers * units) @ A, target - exact, atol=1e-6)
    again = project(target, family, warm_start=result)
    assert again.status == Status.CONVERGED and again.steps <= result.steps / 4
    # About twelve rows are active.
    cramped = project(target, family, working_set=6)
    assert cramped.status == Status.CONVERGED
    np.testing.assert_allclose(cramped.solution, exact, atol=1e-7)
    A[-1] = -A[0]
    contradictory = constraints.linear(A, upper=np.r_[np.ones(1999), -1.1])
    assert project(target, contradictory).status == Status.INFEASIBLE


def test_lattice_matches_clarabel():
    family, identity = constraints.monotonic((2,) * 6 + (3, 3)), scipy.sparse.eye_array(576).tocsr()
    target = np.random.default_rng(0).normal(size=576)
    A = identity[np.asarray(family.low)] - identity[np.asarray(family.high)]
    result = project(target, family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.solution, nearest(target, A, 0), atol=2e-5)


@pytest.mark.long
def test_large_sparse_problem_is_solved_by_products(x64, monkeypatch):
    monkeypatch.setattr(detection, "sparsity_of", lambda task: None)
    rng, size = np.random.default_rng(0), 5000
    target, weights = np.arange(size) / 10 + rng.normal(size=size), rng.uniform(0.1, 10, size)
    drops = scipy.sparse.eye_array(size - 1, size) - scipy.sparse.eye_array(size - 1, size, k=1)
    family = constraints.linear(drops, upper=0)
    result = minimize(lambda x: jnp.sum(weights * (x - target) ** 2), np.zeros(size), family)
    assert result.status == Status.CONVERGED
    exact = scipy.optimize.isotonic_regression(target, weights=weights).x
    np.testing.assert_allclose(result.solution, exact, atol=1e-5)


def test_candidates_are_distinct_and_include_the_worst():
    scores = np.random.default_rng(0).normal(size=1003).astype(np.float32)
    scores[5], scores[500:] = np.nan, -np.inf
    found = np.asarray(jax.jit(selection.candidates, static_argnums=1)(scores, 40))
    found = found[found < 1003]
    assert len(set(found)) == len(found) and found.max() < 500
    assert {5, np.nanargmax(scores)} <= set(found)


def test_lowers_for_accelerators_with_full_precision():
    def both(A):
        family = constraints.linear(A, upper=1.0)
        return project(jnp.ones(5), family), minimize(
            lambda x: jnp.sum(jnp.cosh(x - 1)), A[0], family
        )

    rows = jax.ShapeDtypeStruct((2000, 5), "float32")
    text = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(rows).mlir_module()
    scans = [line for line in text.splitlines() if "dot_general " in line and "2000x5" in line]
    assert scans
    assert all("HIGHEST" in line for line in scans)
