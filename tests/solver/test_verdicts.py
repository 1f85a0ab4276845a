"""Problems on which a status or a derivative is easily wrong, and where statuses come from."""

import ast
import collections
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import constrax as cx
from constrax._compile.inspection import has_steps
from constrax._linalg import coloring
from tests.tools import primitives

pytestmark = pytest.mark.usefixtures("quick_compilation")

C = cx.constraints
SOURCES = {path: path.read_text() for path in Path(cx.solver.__file__).parent.rglob("*.py")}


def test_only_the_judge_gives_a_status_or_builds_a_result():
    def builders(name):
        return {
            path.name
            for path, text in SOURCES.items()
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
        }

    assert builders("Result") == {"judge.py"}
    # The other two read a status: for a derivative, and for the penalty of `check_optimality`.
    naming = {path.name for path, text in SOURCES.items() if "Status." in text}
    assert naming == {"judge.py", "rule.py", "api.py"}


def test_no_class_name_is_defined_twice():
    names = collections.Counter(
        node.name.lstrip("_")
        for text in SOURCES.values()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def capped_interpolation(size=500):
    """Least squares, with a cap on points between neighbouring knots, and CVXPY's answer."""
    rng = np.random.default_rng(0)
    y, w = rng.random(size), jnp.asarray(rng.uniform(0.5, 0.9, size - 1))
    v, weights = cp.Variable(size), np.asarray(w)
    between = cp.multiply(weights, v[:-1]) + cp.multiply(1 - weights, v[1:])
    cp.Problem(cp.Minimize(cp.sum_squares(v - y)), [between <= 0.5]).solve(cp.CLARABEL)
    cap = C.inequality(lambda x: w * x[:-1] + (1 - w) * x[1:] - 0.5)
    return cx.minimize(lambda x: jnp.sum((x - y) ** 2), jnp.zeros(size), cap), v.value


@pytest.mark.long
def test_a_pattern_holds_for_any_values_of_closed_over_arrays():
    result, exact = capped_interpolation()
    assert (result.status_name, result.method_name) == ("CONVERGED", "PIQP")
    np.testing.assert_allclose(result.solution, exact, atol=1e-3)


@pytest.mark.long
def test_a_wrong_pattern_costs_only_time(monkeypatch):
    true_entries = coloring.detected

    def diagonal_only(*arguments):
        rows, columns, height = true_entries(*arguments)
        return rows[rows == columns], columns[rows == columns], height

    monkeypatch.setattr(coloring, "detected", diagonal_only)
    result, exact = capped_interpolation(size=450)
    assert (result.status_name, result.method_name) == ("CONVERGED", "AUGMENTED_LAGRANGIAN")
    np.testing.assert_allclose(result.solution, exact, atol=1e-3)


@pytest.mark.long
def test_rows_that_would_vanish_with_ones_for_their_arrays():
    w = jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.5, 500))
    rows = C.inequality(lambda x: jnp.where(w < 0.3, x - 0.5, (1 - w) * x - 1))
    result = cx.minimize(lambda x: -jnp.sum(x), jnp.ones(500), rows)
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.solution, np.where(w < 0.3, 0.5, 1 / (1 - w)), rtol=1e-4)


@pytest.mark.long
def test_a_control_problem_whose_bounds_are_mostly_rounding_noise(data_dir, x64):
    """DTOC3 of Maros and Mészáros."""
    file = scipy.io.loadmat(data_dir / "maros-meszaros" / "DTOC3.mat", spmatrix=False)
    curvatures, family = (
        file["P"].diagonal(),
        C.linear(file["A"], file["l"].ravel(), file["u"].ravel()),
    )
    result = cx.minimize(lambda x: x @ (curvatures * x) / 2, 0 * curvatures, family)
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.loss, 235.26248, rtol=1e-7)


@pytest.mark.long
def test_a_chain_of_rows_with_a_far_answer_is_neither_infeasible_nor_unbounded(x64):
    for growth in 10.0, 1e2, 1e3:
        chain, first = growth * np.eye(6, k=-1) - np.eye(6), np.eye(6)[0]
        for sign in 1, -1:
            rows = C.linear(sign * chain, upper=-sign * first)
            result = cx.minimize(lambda x, sign: sign * x[-1], np.zeros(6), rows, data=1.0 * sign)
            assert result.status == cx.Status.CONVERGED
            np.testing.assert_allclose(result.solution, growth ** np.arange(6), rtol=1e-6)


@pytest.mark.long
def test_a_ray_with_no_feasible_point_and_with_one():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, cost = rng.integers(-4, 5, (12, 6)).astype(float), rng.integers(1, 5, 6).astype(float)
        A[-1], b = -A[:3].sum(axis=0), A @ rng.integers(-3, 4, 6) + 1
        for gap in 1, -9:
            b[-1] = -b[:3].sum() - gap
            result = cx.minimize(jnp.dot, np.zeros(6), C.linear(A, upper=b), data=cost)
            # With no costs, HiGHS says whether there is a point, and with them whether a least one.
            feasible, bounded = (
                scipy.optimize.linprog(c, A, b, bounds=(None, None)).success
                for c in (0 * cost, cost)
            )
            expected = "CONVERGED" if bounded else "UNBOUNDED" if feasible else "INFEASIBLE"
            assert (result.status_name, bool(result.feasible)) == (expected, feasible)
            assert not feasible or np.max(A @ np.asarray(result.solution) - b) < 1e-3


@pytest.mark.long
def test_impossible_moments_under_an_entropy():
    faces = np.arange(1.0, 7)
    moments = C.linear([faces, faces**2], *[np.array([4.5, 18])] * 2)
    result = cx.minimize(lambda p: p @ jnp.log(p), faces / 21, moments, domain=cx.sets.simplex())
    assert result.status == cx.Status.INFEASIBLE


@pytest.mark.long
def test_a_batch_of_far_points_passes_the_check_of_each():
    rng = np.random.default_rng(0)
    rows, points = C.linear(rng.normal(size=(20, 10)), upper=1), 100 * rng.normal(size=(256, 10))

    def check(point, x, multipliers):
        def loss(x):
            return jnp.sum((x - point) ** 2) / 2

        return cx.check_optimality(loss, x, rows, multipliers=multipliers).optimal

    result = jax.jit(jax.vmap(lambda point: cx.project(point, rows)))(points)
    assert np.all(result.status == cx.Status.CONVERGED)
    assert np.all(jax.vmap(check)(points, result.solution, result.multipliers))


@pytest.mark.long
def test_an_answer_of_zero_passes_the_check():
    def loss(x):
        return jnp.sum(jnp.arange(1.0, 4) * x**2 + x**4)

    result = cx.minimize(loss, np.ones(3))
    assert result.status == cx.Status.CONVERGED
    assert cx.check_optimality(loss, result.solution).optimal


@pytest.mark.long
def test_a_derivative_beside_entries_that_are_nearly_zero():
    """Two tied choices and a third far from both, at a temperature t: the slope is 1 / (8 t)."""
    sums = C.linear(np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))], 1, 1)

    def corner(scores):
        def loss(P):
            return jnp.sum(0.1 * P * jnp.log(P) - scores * P)

        return cx.minimize(
            loss, jnp.ones((3, 3)) / 3, sums, domain=cx.sets.non_negative()
        ).solution[0, 0]

    for far in 1.0, 1.5, 4.0:
        scores = -far * jnp.array([[0.0, 0, 1], [0, 0, 1], [1, 1, 0]])
        assert jax.grad(corner)(scores)[0, 0] == pytest.approx(1.25, rel=1e-3)


def test_the_users_products_keep_all_their_digits():
    """An accelerator's default is 8 or 11 bits, on which Newton's method stalls."""

    def loss(X):
        def squares(W):
            return jnp.sum((X @ W - 1) ** 2)

        return cx.minimize(squares, jnp.zeros((3, 2)), domain=cx.sets.non_negative()).loss

    program = jax.make_jaxpr(jax.grad(loss))(jnp.ones((5, 3)))
    precisions = {str(e.params["precision"]) for e in primitives(program.jaxpr, "dot_general")}
    assert precisions == {str((jax.lax.Precision.HIGHEST,) * 2)}


@pytest.mark.long
def test_a_row_of_a_small_variable_does_not_hide_behind_another_of_its_grid():
    bounds = jnp.array([1 - 3e-5, 1e-5])
    rows = C.indexed(lambda x, i: x[i] - bounds[i], 2)

    def loss(x):
        return (x[0] - 1) ** 2 + (1e5 * x[1] - 2) ** 2

    result = cx.minimize(loss, jnp.zeros(2), rows, tol=1e-4, working_set=4)
    assert result.status_name == "CONVERGED"
    np.testing.assert_allclose(result.solution, bounds, rtol=1e-4)


@pytest.mark.long
def test_the_check_of_a_grid_finds_the_row_of_a_small_variable():
    bounds, x = jnp.array([1 - 3e-5, 1e-5]), jnp.array([1, 2e-5])
    rows = C.indexed(lambda x, i: x[i % 2] - bounds[i % 2], 2048)
    none = np.zeros((0, 1), int), np.zeros(0)
    report = cx.check_optimality(lambda z: jnp.sum((z / x - 1) ** 2), x, rows, multipliers=none)
    assert not report.optimal


@pytest.mark.long
def test_a_traced_box_that_is_empty_gives_no_answer():
    @jax.jit
    def solve(lower):
        return cx.minimize(lambda x: (x - 3) ** 2, 0.0, domain=cx.sets.box(lower, 1.0))

    assert solve(1.0).status_name == "CONVERGED"
    for lower in 2.0, np.nan:
        result = solve(lower)
        assert (result.status_name, bool(result.feasible)) == ("DIVERGED", False)
        assert "sets" in str(result.divergence)


@pytest.mark.long
def test_a_start_on_a_maximum_whose_loss_is_zero():
    box = cx.sets.box(0, 2)
    result = cx.minimize(lambda x: -((x - 1) ** 2), 1.0, domain=box, method="augmented_lagrangian")
    assert result.status_name == "CONVERGED"
    assert result.loss == pytest.approx(-1, abs=1e-4)


@pytest.mark.long
def test_a_weak_proximal_term_ends_a_ray_only_if_it_outgrows_the_loss():
    curved = cx.minimize(lambda x: -x, 1.0, prox=cx.prox.squared_l2(1e-8))
    assert curved.status_name == "CONVERGED"
    assert curved.solution == pytest.approx(1e8, rel=1e-3)
    assert cx.minimize(lambda x: -x, 1.0, prox=cx.prox.l1(0.5)).status_name == "UNBOUNDED"


@pytest.mark.long
def test_a_tail_that_is_not_finite_is_blamed_on_the_loss():
    risk = cx.cvar(lambda x: jnp.log(x - 5) * jnp.arange(1.0, 5), share=0.5)
    result = cx.minimize(risk, 1.0, C.inequality(lambda x: x - 2))
    assert str(result.divergence).startswith("The loss was not finite")


@pytest.mark.long
def test_a_large_free_leaf_does_not_loosen_a_set_on_another():
    def loss(p):
        return jnp.sum((p["w"] - jnp.array([3.0, 0.0])) ** 2) + (p["b"] / 1e6 - 1) ** 2

    ball = C.norm_bound(1.0).on("w")
    both = cx.sets.product(cx.sets.l2_ball().on("w"), cx.sets.box(0, 2e6).on("b"))
    for w in [1.3, 0.0], [np.cos(0.2), np.sin(0.2)]:
        point = {"w": jnp.array(w, jnp.float32), "b": jnp.float32(1e6)}
        assert not cx.check_optimality(loss, point, ball).optimal
        assert not cx.check_optimality(loss, point, domain=both).optimal
    result = cx.minimize(loss, point, ball)
    assert result.status_name == "CONVERGED"
    np.testing.assert_allclose(result.solution["w"], [1, 0], atol=1e-3)


def test_a_lower_bound_of_nan_is_a_violation_of_nan():
    def violation(lower):
        return C.linear(np.eye(2), lower, 5.0).violation(jnp.ones(2))

    assert np.isnan(jax.jit(violation)(jnp.array([0.0, np.nan])))


@pytest.mark.long
def test_a_point_outside_a_set_that_is_given_as_prox_is_not_feasible():
    sets = {"domain": cx.sets.box(2, 3), "prox": cx.sets.l2_ball()}
    assert not cx.minimize(jnp.sum, jnp.zeros(2), max_steps=1, **sets).feasible


@pytest.mark.long
def test_a_loss_that_is_straight_in_pieces_is_not_taken_for_linear():
    """A newsvendor, whose loss turns upwards at 3,000."""
    demand = jnp.array([1000.0, 2000.0, 3000.0, 4000.0])
    result = cx.minimize(lambda q: q - 3 * jnp.mean(jnp.minimum(q, demand)), 1.0)
    assert result.status_name != "UNBOUNDED"


@pytest.mark.long
def test_an_infinite_slope_is_no_proof_of_infeasibility():
    roots = C.inequality(lambda x: 16 - jnp.sum(jnp.sqrt(x)))
    options = {"domain": cx.sets.non_negative(), "method": "augmented_lagrangian"}
    assert cx.minimize(jnp.sum, jnp.zeros(16), roots, **options).status_name != "INFEASIBLE"


def test_kinks_are_found_inside_loops_and_checkpoints():
    def carried(x):
        return jax.lax.scan(lambda stock, d: (x, jnp.minimum(stock, d)), 0.0, jnp.ones(3))[1].sum()

    def counted(x):
        return jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.arange(3.0)[i] * x**2, 0.0)

    def branched(x):
        return jax.lax.cond(jnp.bool_(True), jnp.abs, jnp.square, x)

    functions = carried, jax.checkpoint(jnp.abs), branched, counted
    assert [has_steps(fn, 1.0) for fn in functions] == [True, True, True, False]


@pytest.mark.long
def test_a_slope_whose_square_overflows_excuses_no_violation():
    x, family = jnp.array([1.0, 50]), C.inequality(lambda x: jnp.exp(x) - 10)
    options = {"multipliers": np.zeros(2)}
    assert not cx.check_optimality(lambda p: jnp.sum((p - x) ** 2), x, family, **options).optimal


@pytest.mark.long
def test_a_product_on_a_part_is_judged_factor_by_factor():
    def loss(p):
        return jnp.sum((p[0]["w"] - jnp.array([3.0, 0])) ** 2) + (p[0]["b"] / 1e6 - 1) ** 2

    domain = cx.sets.product(cx.sets.l2_ball().on("w"), cx.sets.box(0, 2e6).on("b")).on(0)
    points = ([{"w": jnp.array([w, 0]), "b": 1e6}] for w in (1.0, 1.3))
    assert [cx.check_optimality(loss, p, domain=domain).optimal for p in points] == [True, False]
