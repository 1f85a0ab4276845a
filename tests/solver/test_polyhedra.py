"""The methods for dense polyhedra, on their own."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from constrax import constraints
from constrax.solver.methods import active_set, admm
from constrax.solver.model.outcome import Claim, Outcome
from constrax.solver.model.problem import Storage
from constrax.solver.model.storage import stored
from constrax.solver.model.task import Task

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS, WIDTH = 30, 8
KINDS = ["plain", "equalities", "repeated", "low rank", "vertex"]


def run(method, A, lower, upper, target, guess, steps):
    family = constraints.linear(A, lower, upper)
    task = Task.checked(None, target, family, None, None, None, None, steps)
    problem = stored(task.problem(), Storage.DENSE, target, None)
    return method.solve(problem, Outcome.start(target, guess), task.limits())


solve = jax.jit(functools.partial(run, active_set))


def polyhedron(kind, seed, rows=ROWS, width=WIDTH):
    """Small integers, so that dependent rows are exactly so in either precision."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-4, 5, (rows, width)).astype(float)
    if kind == "repeated":
        A[10:20], A[20:25], A[25:] = A[:10], A[:5] - A[5:10], 0
    if kind == "low rank":
        A = A[:, :3] @ rng.integers(-2, 3, (3, width))
    centre = A @ rng.integers(-2, 3, width)
    lower, upper = centre - rng.integers(1, 6, rows), centre + rng.integers(1, 6, rows)
    lower[rng.random(rows) < 0.5], upper[rng.random(rows) < 0.2] = -np.inf, np.inf
    if kind == "vertex":
        lower[:], upper = -np.inf, centre
    elif kind != "plain":
        equal = [0, 1, 10, 20, 29]
        lower[equal] = upper[equal] = centre[equal]
    return A, lower, upper, 4 * rng.normal(size=width)


def reference(A, lower, upper, target):
    x, below, above = cp.Variable(len(target)), np.isfinite(lower), np.isfinite(upper)
    rows = [A[below] @ x >= lower[below], A[above] @ x <= upper[above]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows)
    problem.solve("OSQP", eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6)
    return x.value


@pytest.mark.parametrize("kind", KINDS)
def test_the_active_set_method_agrees_with_cvxpy_in_any_units_from_any_start(kind, dtype):
    accuracy = 1e-4 if dtype == "float32" else 1e-8
    for seed in range(8):
        A, lower, upper, target = polyhedron(kind, seed)
        rng, exact = np.random.default_rng(seed), reference(A, lower, upper, target)
        units = 2.0 ** rng.integers(-70, 55, ROWS)  # A bound of 2⁶³ or more counts as none.
        scaled = units[:, None] * A, units * lower, units * upper
        for guess in np.zeros(ROWS), rng.normal(size=ROWS):
            found = solve(*scaled, target, guess, 500)
            assert found.claim == Claim.OPTIMAL
            assert found.x.dtype == found.y.dtype == dtype
            np.testing.assert_allclose(found.x, exact, atol=accuracy)
            y = units * np.asarray(found.y)
            np.testing.assert_allclose(target - A.T @ y, exact, atol=10 * accuracy)
            np.testing.assert_allclose((A @ exact)[y > 0], upper[y > 0], atol=10 * accuracy)
            np.testing.assert_allclose((A @ exact)[y < 0], lower[y < 0], atol=10 * accuracy)


def test_the_answer_as_a_warm_start_leaves_no_step_to_take(dtype):
    problem = polyhedron("plain", 0)
    cold = solve(*problem, np.zeros(ROWS), 500)
    warm = solve(*problem, np.asarray(cold.y, float), 500)
    assert warm.claim == Claim.OPTIMAL
    assert warm.steps == 0 < cold.steps


@pytest.mark.parametrize("fault", ["opposed rows", "zero row", "crossed bounds", "steps"])
def test_the_active_set_method_says_when_it_has_no_answer(fault, dtype):
    A, lower, upper, target = polyhedron("plain", 0)
    if fault == "opposed rows":
        A[2], lower[:3], upper[:3] = -A[0] - A[1], -np.inf, (1, 1, -3)
    elif fault == "zero row":
        A[0], lower[0], upper[0] = 0, 1, 2
    elif fault == "crossed bounds":
        lower[0], upper[0] = 1, 0
    steps = 2 if fault == "steps" else 500
    assert solve(A, lower, upper, target, np.zeros(ROWS), steps).claim != Claim.OPTIMAL


def test_the_active_set_method_maps_over_wide_matrices():
    problems = [polyhedron("plain", seed, rows=6, width=9) for seed in range(4)]
    stacked = map(np.stack, zip(*problems, strict=True))
    found = jax.jit(jax.vmap(lambda *p: solve(*p, np.zeros(6), 50)))(*stacked)
    assert np.all(found.claim == Claim.OPTIMAL)
    np.testing.assert_allclose(found.x, [reference(*p) for p in problems], atol=1e-4)


@pytest.mark.parametrize("rows", [6, 12, 30])
def test_admm_agrees_with_cvxpy_on_wide_and_tall_matrices(rows):
    A, lower, upper, _ = polyhedron("plain", 0, rows=rows)
    targets = 4 * np.random.default_rng(1).normal(size=(5, WIDTH))
    lowers, uppers = np.tile(lower, (5, 1)), np.tile(upper, (5, 1))
    found = jax.jit(jax.vmap(lambda *p: run(admm, A, *p, jnp.zeros(rows), 99)))(
        lowers, uppers, targets
    )
    # It may leave slow members to the active-set method, but must not call them solved.
    solved = np.flatnonzero(found.claim == Claim.OPTIMAL)
    assert solved.size
    exact = [reference(A, lower, upper, target) for target in targets[solved]]
    np.testing.assert_allclose(found.x[solved], exact, atol=1e-4)
