"""Derivatives of `minimize` and `project`, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import constrax as cx
from constrax.constraints import concatenate, inequality, linear

pytestmark = pytest.mark.usefixtures("quick_compilation")


def normal(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.normal(size=shape)) for shape in shapes]


def check(solve, *arguments):
    """Compares both modes with finite differences in all arguments, and gives the result."""

    def fields(*arguments):
        result = solve(*arguments)
        return result.solution, result.loss, result.multipliers

    result = solve(*arguments)
    assert result.status == cx.Status.CONVERGED
    check_grads(fields, arguments, order=1, eps=1e-5, atol=1e-5, rtol=1e-5)
    return result


def onto_null_space(rows, vector):
    rows = np.asarray(rows, float)
    return vector - np.linalg.pinv(rows) @ (rows @ vector)


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_a_quadratically_constrained_program_with_data_equalities_a_domain_and_a_term():
    def solve(root, data, A, b, centre, radius, floor, strength):
        def loss(params, data):
            return jnp.sum((root @ params["x"] - data) ** 2) / 2

        rows = concatenate(
            linear(A[:1], b[0], b[0]),
            linear(A[1:], b[1:] - 1, b[1:] + 1),
            inequality(lambda params: jnp.sum((params["x"] - centre) ** 2) - radius**2),
        )
        terms = {"domain": cx.sets.box(floor, None), "prox": cx.prox.l1(strength)}
        return cx.minimize(loss, {"x": jnp.zeros(10)}, rows, data=data, tol=1e-11, **terms)

    results = []
    for seed in range(3):
        root, data, A, b, centre = normal(seed, (12, 10), 12, (5, 10), 5, 10)
        results.append(check(solve, root, 6 * data, A, b / 4, centre / 9, 1.5, -0.4, 3.0))
    x, y = np.array([r.solution["x"] for r in results]), np.array([r.multipliers for r in results])
    rows = [y[:, 1:5] > 0, y[:, 1:5] < 0, y[:, 1:5] == 0, y[:, 5] > 0]
    assert all(map(np.any, [*rows, np.isclose(x, -0.4), np.isclose(x, 0)]))


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_cones_and_norm_bounds_that_meet_rows():
    def solve(point, row, bound, radius):
        family = concatenate(
            linear(row, 0.5, 0.5),
            cx.constraints.min_eigenvalue(bound).on("matrix"),
            cx.constraints.norm_bound(radius, order=1).on("sparse"),
        )
        return cx.project(point, family, domain=cx.sets.second_order_cone().on("cone"), tol=1e-11)

    cone, matrix, sparse, row = normal(0, 4, (3, 3), 4, 17)
    point = {"cone": cone.at[0].set(0), "matrix": matrix, "sparse": 2 * sparse}
    result = check(solve, point, row / 4, 0.1, 1.0)
    cone = result.solution["cone"]
    assert np.all(np.abs(result.multipliers) > 1e-2)
    assert cone[0] == pytest.approx(np.linalg.norm(cone[1:]))
    assert cone[0] > 0.1


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_cones_of_computed_quantities():
    def solve(point, returns, held, risk, turnover):
        family = concatenate(
            cx.constraints.cvar(risk, share=0.25).on(lambda x: -returns @ x),
            cx.constraints.norm_bound(turnover, order=1).on(lambda x: x - held),
            cx.constraints.norm_bound(0.9).on(lambda x: x + x**3 / 3),
        )
        return cx.project(point, family, tol=1e-11)

    point, returns, held = normal(0, 6, (12, 6), 6)
    result = check(solve, 3 * point, returns, held / 10, 0.2, 1.5)
    assert np.all(result.multipliers > 1e-2)


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_a_closed_form_and_a_second_derivative():
    def in_ball(x, radius):
        return cx.project(x, cx.constraints.norm_bound(radius))

    check(in_ball, jnp.array([3.0, 4.0]), 2.0)

    def entropic(budget):
        """Both entries are budget / 2, so that the multiplier is −exp(budget / 2)."""
        rows = linear(jnp.ones(2), lower=budget)
        return cx.minimize(lambda x: jnp.sum(jnp.exp(x)), jnp.zeros(2), rows).multipliers[0]

    assert jax.hessian(entropic)(1.0) == pytest.approx(-np.exp(0.5) / 4, rel=1e-6)


@pytest.mark.long
def test_repeated_dependent_and_weakly_active_rows():
    A = jnp.array([[1.0, 0, 0, 0], [1, 0, 0, 0], [0, 1e3, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]])
    point, b = jnp.array([2.0, 3, 0, 5]), jnp.zeros(5)

    def solve(point, b):
        lower = jnp.concatenate([b[:4], jnp.array([-jnp.inf])])
        return cx.project(point, linear(A, lower, b)).solution

    forward, reverse = (jacobian(solve, (0, 1))(point, b) for jacobian in (jax.jacfwd, jax.jacrev))
    np.testing.assert_allclose(forward[1], reverse[1], atol=1e-5)
    for by_point, by_bounds in forward, reverse:
        # The weakly active row may count as active or not.
        np.testing.assert_allclose(by_point, np.diag([0, 0, round(by_point[2, 2]), 1]), atol=1e-5)
        np.testing.assert_allclose(by_bounds[:, 0], by_bounds[:, 1], atol=1e-5)
        shift = jnp.array([0.3, -0.7, 0, 0])
        np.testing.assert_allclose(by_bounds @ (A @ shift), shift, atol=1e-5)


@pytest.mark.long
def test_units_do_not_matter():
    A, target, weights = normal(1, (2, 5), 5, 5)
    units, row_units = jnp.array([1e-3, 1, 1e3, 1e2, 1]), jnp.array([1e4, 1e-4])

    def solve(target):
        rows = linear(row_units[:, None] * A / units[None], 0.0, 0.0)
        result = cx.minimize(lambda x: 1e-5 * jnp.sum((x / units - target) ** 2), units, rows)
        return weights @ (result.solution / units)

    expected = onto_null_space(A, weights)
    np.testing.assert_allclose(jax.grad(solve)(target), expected, atol=1e-3)


@pytest.mark.long
def test_very_many_rows():
    A, point, weights = normal(2, (100_000, 12), 12, 12)

    def solve(point, b):
        result = cx.project(point, linear(A, upper=b))
        return weights @ result.solution, result.multipliers

    (by_point, by_bounds), y = jax.grad(solve, (0, 1), has_aux=True)(point / 8, jnp.ones(len(A)))
    active = np.asarray(A)[y != 0]
    assert 1 < len(active) < 12
    np.testing.assert_allclose(by_point, onto_null_space(active, weights), atol=1e-4)
    np.testing.assert_allclose(by_bounds[y != 0], np.linalg.pinv(active).T @ weights, atol=1e-4)
    assert not np.any(by_bounds[y == 0])


def test_a_call_that_is_not_differentiated_holds_no_derivative():
    def solve(point):
        return cx.project(point, linear(jnp.ones(2), upper=1.0)).loss

    assert "linear_solve" not in str(jax.make_jaxpr(solve)(jnp.ones(2)))
    assert "linear_solve" in str(jax.make_jaxpr(jax.grad(solve))(jnp.ones(2)))


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_too_many_parameters_for_matrices_with_rows_that_repeat():
    width = 4000
    row, target, direction = normal(3, width, width, width)
    curvature, A = jnp.linspace(1, 10, width), jnp.stack([row, row])

    def solve(target, b):
        def loss(x):
            return jnp.sum(curvature * (x - target) ** 2) / 2

        return cx.minimize(loss, jnp.zeros(width), linear(A, b, b)).solution

    # Only one copy's bound moves, which counts as half as much of both.
    _, found = jax.jvp(solve, (target, jnp.zeros(2)), (direction, jnp.array([40.0, 0.0])))
    towards = row / curvature / (row @ (row / curvature))
    np.testing.assert_allclose(found, direction + towards * (20 - row @ direction), atol=1e-6)


@pytest.mark.long
def test_smoothing_gives_a_linear_program_a_derivative():
    def solve(costs, smoothing):
        options = {"domain": cx.sets.simplex(), "smoothing": smoothing}
        return cx.minimize(lambda x: costs @ x, jnp.ones(3) / 3, **options).solution

    costs = jnp.array([1.0, 1.2, 3.0])
    np.testing.assert_allclose(jax.jacrev(solve)(costs, 0.0), 0, atol=1e-5)
    # With smoothing ε the solution is the projection of −costs / ε.
    np.testing.assert_allclose(solve(costs, 0.5), [0.7, 0.3, 0], atol=1e-4)
    expected = [[-1, 1, 0], [1, -1, 0], [0, 0, 0]]
    np.testing.assert_allclose(jax.jacrev(solve)(costs, 0.5), expected, atol=1e-4)


@pytest.mark.long
def test_a_cone_stays_a_cone_under_with_bound():
    """Within 0.5 of the box of radius r, (3, t) projects to (r + 0.5, t)."""

    def nearest(point, radius):
        inside = cx.constraints.in_set(np.eye(2), cx.sets.box(-radius, radius))
        both = concatenate(inside, linear([[1.0, 1.0]], upper=100.0)).on("x")
        return cx.project({"x": point}, cx.constraints.with_bound(both, 0.5)).solution["x"]

    found = jax.jvp(nearest, (jnp.array([3.0, 0.0]), 1.0), (jnp.array([0.0, 1.0]), 1.0))
    np.testing.assert_allclose(found, [[1.5, 0], [1, 1]], atol=1e-3)


@pytest.mark.long
def test_a_sphere_beside_a_free_leaf_in_larger_units():
    def nearest(target):
        def loss(p):
            return jnp.sum((p["w"] - target) ** 2) + (p["b"] / 1000 - 1) ** 2

        start = {"w": jnp.array([1.0, 0.0]), "b": jnp.float32(1000)}
        return cx.minimize(loss, start, domain=cx.sets.l2_sphere().on("w")).solution["w"]

    found = jax.jvp(nearest, (jnp.array([0.5, 0.0]),), (jnp.array([0.0, 1.0]),))
    np.testing.assert_allclose(found, [[1, 0], [0, 2]], atol=1e-3)


@pytest.mark.long
def test_a_region_with_a_projection_of_the_users():
    disc = cx.sets.from_projection(lambda u: u / jnp.sqrt(jnp.maximum(u @ u, 1)), diameter=2.0)

    def least(slope):
        def above(x, u):
            return slope * (3 * u[0] + 4 * u[1]) - x

        return cx.project(0.0, cx.constraints.for_all(above, disc, shape=2, starts=8)).solution

    np.testing.assert_allclose(jax.value_and_grad(least)(1.0), [5, 5], rtol=1e-3)


@pytest.mark.long
def test_a_tiny_factor_of_a_product_does_not_blur_another():
    both = cx.sets.product(cx.sets.l2_ball().on("w"), cx.sets.box(1e-8, 1).on("v"))

    def nearest(w):
        def loss(p):
            return jnp.sum((p["w"] - w) ** 2) + (p["v"] + 1) ** 2

        return cx.minimize(loss, {"w": jnp.zeros(2), "v": 0.5}, domain=both).solution["w"]

    found = jax.jvp(nearest, (jnp.array([3.0, 4.0]),), (jnp.array([4.0, -3.0]),))
    np.testing.assert_allclose(found, [[0.6, 0.8], [0.8, -0.6]], atol=1e-3)


@pytest.mark.long
def test_a_region_whose_outputs_have_different_units():
    def nearest(height):
        def above(x, t):
            return jnp.array([1.0, 1e5]) * (height * t * (1 - t) - x)

        family = cx.constraints.for_all(above, cx.sets.box(0, 1), starts=8)
        return cx.project(jnp.zeros(2), family).solution

    np.testing.assert_allclose(jax.jvp(nearest, (1.0,), (1.0,)), 0.25, rtol=1e-3)


@pytest.mark.long
def test_small_weights_of_a_lasso_beside_a_large_free_leaf():
    strength, best = jnp.linspace(0.7, 1.3, 16), jnp.linspace(0.005, 0.02, 16)

    def fitted(target):
        def loss(p):
            return jnp.sum((p["w"] - target) ** 2) + (p["b"] / 1e6 - 1) ** 2

        start = {"w": jnp.ones(16), "b": jnp.float32(1e6)}
        return cx.minimize(loss, start, prox=cx.prox.l1(strength).on("w")).solution["w"]

    np.testing.assert_allclose(jax.jvp(fitted, (best + strength / 2,), (jnp.ones(16),))[1], 1, 1e-3)
