"""The scaling, the KKT check, the certificates and the line searches, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from constrax import constraints
from constrax._linalg import conjugate_gradients
from constrax.solver.methods.augmented import line_search as exact_search
from constrax.solver.methods.augmented.subproblem import Subproblem
from constrax.solver.methods.interior.line_search import Filter, Merit, search
from constrax.solver.model import scaling
from constrax.solver.model.outcome import Ray
from constrax.solver.model.problem import Storage
from constrax.solver.model.storage import stored
from constrax.solver.model.task import Task
from constrax.solver.verdict import certificates, kkt

pytestmark = pytest.mark.usefixtures("quick_compilation", "x64")


def program(P, q, A, lower, upper, x):
    def loss(x):
        return x @ P @ x / 2 + q @ x

    family = constraints.linear(A, lower, upper)
    problem = Task.checked(loss, x, family, None, None, None, None, 1).problem()
    return stored(problem, Storage.DENSE, problem.target, None)


@jax.jit
def graded(P, q, A, lower, upper, x, y):
    problem = program(P, q, A, lower, upper, x)
    at = problem.linearize(x, y)
    units = scaling.of(problem, at)
    return units, kkt.check(problem, at, y, units, jnp.asarray(1e-7))


def solved(seed):
    """A sparse program with its solution and multipliers. The last two rows are slack."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 8)) * (rng.random((6, 8)) < 0.5) + np.eye(6, 8)
    P, x, y = (
        np.diag(np.r_[rng.random(5), 0, 0, 0]),
        rng.normal(size=8),
        np.r_[1 + rng.random(4), 0, 0],
    )
    return P, -P @ x - A.T @ y, A, np.full(6, -np.inf), A @ x + (y == 0), x, y


def rescaled(rng, P, q, A, lower, upper, x, y):
    rows, units, loss = (10 ** rng.uniform(-3, 3, size) for size in (6, 8, ()))
    data = loss * P / np.outer(units, units), loss * q / units, rows[:, None] * A / units
    return (*data, lower, rows * upper, units * x, loss * y / rows), units, loss


@pytest.mark.parametrize("seed", range(5))
def test_units_follow_the_variables_and_ignore_the_rest(seed):
    plain = solved(seed)
    other, units, loss = rescaled(np.random.default_rng(seed), *plain)
    old, new = graded(*plain)[0], graded(*other)[0]
    np.testing.assert_allclose(new.units, units * old.units, rtol=1e-8)
    np.testing.assert_allclose(
        [new.gradient_scale / loss, new.extent], [old.gradient_scale, old.extent], rtol=1e-8
    )


def test_units_survive_noise_and_huge_numbers_in_the_bounds():
    P, q, A, lower, upper, x, y = solved(0)
    A, upper[:2] = A + 0.3, (1e-16, 1e12)
    units = graded(P, q, A, lower, upper, 0 * x, y)[0].units
    assert np.all((units > 1e-2) & (units < 1e2))


@pytest.mark.parametrize("seed", range(5))
def test_the_check_passes_a_solution_and_fails_each_broken_condition(seed):
    rng = np.random.default_rng(seed)
    P, q, A, lower, upper, x, y = solved(seed)
    first, last, small = np.eye(6)[0], np.eye(6)[5], 1e-4
    cases = {
        "optimal": (P, q, A, lower, upper, x, y),
        "infeasible": (P, q, A, lower, upper - small * first, x, y),
        "not stationary": (P, q + small * np.eye(8)[seed], A, lower, upper, x, y),
        "not complementary": (P, q - small * A[5], A, lower, upper, x, y + small * last),
        "wrong sign": (P, q + 2 * y[0] * A[0], A, lower, upper, x, y - 2 * y[0] * first),
    }
    for name, case in cases.items():
        for form in (case, rescaled(rng, *case)[0]):
            assert (graded(*form)[1].error <= 1e-7) == (name == "optimal"), name


def test_multipliers_that_cancel_hide_no_gradient():
    P, q, A, lower, upper, x, y = solved(0)
    A[4], A[5] = np.ones(8), -np.ones(8)
    upper[4:], y[4:] = A[4:] @ x, 1e6
    assert graded(P, q, A, lower, upper, x, y)[1].error <= 1e-7
    assert graded(P, q + 1e-3 * np.eye(8)[0], A, lower, upper, x, y)[1].error > 1e-7


@pytest.mark.parametrize(("tilt", "infeasible"), [(0, True), (1e-6, False), (1e-11, False)])
def test_opposite_rows_are_infeasible_only_if_they_are_parallel(tilt, infeasible):
    A, zeros = np.array([[1, 1], [-1, tilt - 1], [0.3, 2]]), jnp.zeros(2)
    problem = program(np.eye(2), zeros, A, None, -1.0, zeros)
    # The third row has no part in the conflict, and the weights of the others are a little off.
    weights = certificates.refined_weights(problem, zeros, jnp.array([1, 1.001, 1e-4]))
    assert certificates.is_infeasible(problem, zeros, weights, zeros + 1) == infeasible


@pytest.mark.parametrize(
    ("curvature", "tilt", "unbounded"), [(0, 0, True), (0, 1e-11, False), (1e-11, 0, False)]
)
def test_a_ray_must_be_free_and_keep_its_slope(curvature, tilt, unbounded):
    A, ones = np.array([[1.0, -1], [tilt - 1, 1]]), jnp.ones(2)
    problem = program(curvature * np.eye(2), -ones, A, None, 1.0, ones)
    ray = certificates.refined_ray(problem, Ray(100 * ones, jnp.array([90, 89.5])))
    assert certificates.is_descent_ray(problem, ray, ones) == unbounded


def test_a_ray_that_falls_only_outside_the_feasible_set_proves_nothing():
    """−x y is at least 0 where x ≥ 0 ≥ y."""
    P, zeros, ones = -np.eye(2)[::-1], jnp.zeros(2), jnp.ones(2)
    problem = program(P, zeros, np.diag([-1.0, 1]), None, 0.0, zeros)
    ray = Ray(jnp.array([100.0, 1]), jnp.array([90.0, 0]))
    assert certificates.is_descent_ray(problem, ray, ones)
    assert not certificates.is_unbounded(problem, zeros, ray, ones, 1e-7)


def test_the_exact_search_finds_the_least_of_a_piecewise_quadratic():
    rng = np.random.default_rng(0)
    A, direction, zeros = rng.normal(size=(30, 4)), rng.normal(size=4), jnp.zeros(4)
    problem = program(np.eye(4), -9 * direction, A, -1.0, 1.0, zeros)
    penalties, none = jnp.asarray(10 * rng.random(30)), jnp.zeros(30)
    phi = Subproblem(problem, zeros, none, zeros, penalties, *jnp.ones(3))
    here = exact_search.Trial(zeros, zeros, 0.0, -9 * direction, none, phi.shifted(none), none)
    move = exact_search.Move(direction, A @ direction, jnp.asarray(-9 * direction @ direction))
    length = exact_search.exact(phi, here, move, direction @ direction, jnp.inf)

    def value(t):
        excess = np.maximum(np.abs(t * A @ direction) - 1, 0)
        return (t**2 / 2 - 9 * t) * direction @ direction + np.asarray(penalties) @ excess**2 / 2

    np.testing.assert_allclose(length, scipy.optimize.minimize_scalar(value).x, rtol=0.01)


def test_the_filter_backtracks_past_nan_and_past_its_own_pairs():
    def merit(length):
        return Merit(1 - length, jnp.where(length > 0.6, jnp.nan, length))

    def length(history, merit=merit):
        one, none = jnp.ones(()), Merit(0.0, 0.0)
        return search(merit, one, one, one, none, history, Merit(one, 0 * one))

    taken, history = length(Filter.empty(jnp.ones(())))
    assert taken == 0.5 and history.pairs.violation[0] < 1
    assert length(history.including(Merit(jnp.array(0.4), jnp.array(0.2))))[0] == 0.125
    assert length(history, lambda length: Merit(1 + length, length))[0] == 0


def test_conjugate_gradients_solve_or_stop_at_negative_curvature():
    rng = np.random.default_rng(0)
    B, right = rng.normal(size=(9, 9)), jnp.asarray(rng.normal(size=9))
    matrix = B @ B.T + np.eye(9)
    step, accurate = conjugate_gradients.solve(
        lambda v: matrix @ v, right, np.diag(matrix), 1e-12, 50
    )
    assert accurate
    np.testing.assert_allclose(step, np.linalg.solve(matrix, right), rtol=1e-9)
    assert (
        conjugate_gradients.solve(lambda v: -matrix @ v, right, np.ones(9), 1e-12, 50)[0] @ right
        > 0
    )


def test_a_metric_beside_a_quadratic_loss_leaves_it_quadratic():
    def loss(x):
        return jax.jit(lambda x: (jnp.sum(x**2), jnp.mean(jnp.abs(x))))(x)[0]

    assert Task.checked(loss, jnp.ones(2), None, None, None, None, None, 1).problem().quadratic
