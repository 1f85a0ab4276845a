"""Constraint generation, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import constrax as cx
from constrax.constraints import concatenate, indexed
from tests.tools import compilations

quickly_compiled = pytest.mark.usefixtures("quick_compilation")


def triangle(X, i, j, k):
    return X[i, j] - X[i, k] - X[k, j]


def rising(x, i, j):
    return jnp.where(i < j, x[i] - x[j], 0)


def solved(objective, constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@quickly_compiled
@pytest.mark.long
def test_the_nearest_metric_in_a_box_and_its_multipliers():
    n = 17
    target = np.random.default_rng(0).random((n, n)) ** 2
    family, box = indexed(triangle, (n, n, n)), cx.sets.box(0.0, 0.6)
    result = cx.project(target, family, domain=box)
    X = cp.Variable((n, n), bounds=[0, 0.6])
    solved(cp.sum_squares(X - target), [X[:, [k]] + X[[k], :] >= X for k in range(n)])
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.solution, X.value, atol=1e-4)

    (i, j, k), y = np.asarray(result.multipliers.indices).T, np.asarray(result.multipliers.values)
    free = target.copy()
    for place, sign in [((i, j), -1), ((i, k), 1), ((k, j), 1)]:
        np.add.at(free, place, sign * y)
    np.testing.assert_allclose(free.clip(0, 0.6), X.value, atol=1e-4)
    assert y.min() > 0
    assert cx.project(target, family, domain=box, warm_start=result).steps < result.steps
    cramped = cx.project(target, family, domain=box, warm_start=result, working_set=8)
    assert cramped.status == cx.Status.CONVERGED


@quickly_compiled
@pytest.mark.long
def test_convex_regression():
    rng, n = np.random.default_rng(0), 60
    points = rng.uniform(-1, 1, (n, 4))
    readings = np.sum(points**2, axis=1) + 0.5 * rng.normal(size=n)
    x = jnp.asarray(points)
    family = indexed(lambda p, i, j: p[0][i] + p[1][i] @ (x[j] - x[i]) - p[0][j], (n, n))
    start = jnp.zeros(n), jnp.zeros((n, 4))
    result = cx.minimize(lambda p: jnp.mean((p[0] - readings) ** 2), start, family)
    value, slope = cp.Variable(n), cp.Variable((n, 4))
    tangents = [value[i] + (points - points[i]) @ slope[i] <= value for i in range(n)]
    solved(cp.sum_squares(value - readings), tangents)
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.solution[0], value.value, atol=1e-3)


@quickly_compiled
@pytest.mark.long
def test_curved_rows_with_no_derivative_on_the_diagonal_beside_other_rows():
    rng, n = np.random.default_rng(0), 12
    places, target = jnp.asarray(rng.random(n)), rng.normal(size=(n, 2))

    def lipschitz(y, i, j):
        return jnp.linalg.norm(y[i] - y[j]) - 3 * jnp.abs(places[i] - places[j])

    total = cx.constraints.equality(lambda p: p["y"].sum() - 1)
    result = cx.project({"y": target}, concatenate(total, indexed(lipschitz, (n, n)).on("y")))
    y, apart = cp.Variable((n, 2)), 3 * np.abs(np.subtract.outer(places, places))
    pairs = [cp.norm(y[i] - y[j]) <= apart[i, j] for i in range(n) for j in range(i)]
    solved(cp.sum_squares(y - target) / 2, [equal := cp.sum(y) == 1, *pairs])
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.solution["y"], y.value, atol=1e-3)
    np.testing.assert_allclose(result.multipliers[0], equal.dual_value, atol=1e-3)
    assert result.multipliers[1].indices.shape[1] == 2


@quickly_compiled
@pytest.mark.long
def test_rows_in_any_units_and_the_check_of_a_point():
    rng, n = np.random.default_rng(0), 80
    target = np.linspace(0, 2, n) + rng.normal(size=n)
    units = jnp.asarray(10 ** rng.uniform(-6, 2, (n, n)))
    family = indexed(lambda x, i, j: units[i, j] * rising(x, i, j), (n, n))

    def loss(x):
        return jnp.sum((x - target) ** 2) / 2

    result = cx.minimize(loss, np.zeros(n), family)
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(
        result.solution, scipy.optimize.isotonic_regression(target).x, atol=1e-3
    )
    report = cx.check_optimality(loss, result.solution, family, multipliers=result.multipliers)
    assert report.optimal and cx.check_optimality(loss, result.solution, family).optimal
    moved = result.solution + 0.1
    with compilations() as names:
        assert not cx.check_optimality(loss, moved, family).optimal
    assert not names, "other kept rows need no other program"
    none = np.zeros((0, 2), int), np.zeros(0)
    report = cx.check_optimality(loss, target, family, multipliers=none)
    assert not report.optimal and report.violation == pytest.approx(family.violation(target))
    assert cx.minimize(loss, np.zeros(n), family, max_steps=2).status == cx.Status.MAX_STEPS
    with pytest.raises(ValueError, match=r"as \(indices, values\)"):
        cx.check_optimality(loss, target, family, multipliers=np.zeros(n * n))


@quickly_compiled
@pytest.mark.long
def test_statuses_of_a_linear_program_whose_first_subproblem_is_unbounded():
    def polygon(arc, radius):
        def side(x, i):
            angle = arc * (i / 10**5 - 0.5)
            return jnp.cos(angle) * x[0] + jnp.sin(angle) * x[1] - radius

        return indexed(side, 10**5)

    def solve(direction, family):
        return cx.minimize(lambda x: x @ jnp.asarray(direction), jnp.zeros(2), family)

    result = solve([-3.0, -4.0], polygon(2 * np.pi, 100.0))
    assert result.status == cx.Status.CONVERGED
    assert result.loss == pytest.approx(-500, rel=1e-4)
    assert solve([3.0, 0.5], polygon(2.0, 100.0)).status == cx.Status.UNBOUNDED
    assert solve([3.0, 4.0], polygon(2 * np.pi, -100.0)).status == cx.Status.INFEASIBLE
    assert solve([3.0, 4.0], polygon(2 * np.pi, np.nan)).status == cx.Status.DIVERGED


@pytest.mark.long
def test_multipliers_name_a_row_past_int32():
    n = 47_000
    a, b = jnp.zeros(n).at[n - 2].set(2), jnp.zeros(n).at[n - 5].set(1)
    result = cx.project(jnp.zeros(1), indexed(lambda x, i, j: a[i] + b[j] - x[0], (n, n)), tol=1e-4)
    assert result.status == cx.Status.CONVERGED
    assert result.multipliers.indices.tolist() == [[n - 2, n - 5]]
    np.testing.assert_allclose([*result.solution, *result.multipliers.values], 3, rtol=1e-3)


@quickly_compiled
@pytest.mark.long
def test_under_a_transformation_the_grid_is_held_whole():
    targets = np.random.default_rng(0).normal(size=(2, 6))
    results = jax.vmap(lambda x: cx.project(x, indexed(rising, (6, 6))))(targets)
    expected = [scipy.optimize.isotonic_regression(target).x for target in targets]
    np.testing.assert_allclose(results.solution, expected, atol=1e-4)
    assert results.multipliers.indices.shape == (2, 36, 2)
    # Each entry of the answer is the mean of its pool.
    jacobian = jax.jacrev(lambda x: cx.project(x, indexed(rising, (6, 6))).solution)(targets[0])
    pooled = expected[0][:, None] == expected[0][None]
    np.testing.assert_allclose(jacobian, pooled / pooled.sum(axis=0), atol=1e-3)


@quickly_compiled
@pytest.mark.long
def test_a_distant_row_blocks_a_ray_and_curved_rows_contradict_a_box():
    distant = cx.minimize(lambda x: -x.sum(), jnp.zeros(2), indexed(lambda x, i: x[i] - 1e15, 2))
    assert distant.status == cx.Status.CONVERGED
    np.testing.assert_allclose(distant.solution, 1e15, rtol=1e-4)
    squares = indexed(lambda x, i: x[i] ** 2 - 1, 2)
    apart = cx.project(jnp.zeros(2), squares, domain=cx.sets.box(3.0, None))
    assert apart.status == cx.Status.INFEASIBLE
