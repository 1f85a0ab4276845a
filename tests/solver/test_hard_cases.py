"""Small problems on which a solver is easily wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

from constrax import constraints, sets
from constrax.result import Result, Status
from constrax.solver import check_optimality, minimize, project

pytestmark = pytest.mark.usefixtures("quick_compilation")

BOX = sets.box(np.array([0.0, 1.0]), np.array([np.inf, 2.0]))


def converged(result):
    assert result.status == Status.CONVERGED, result
    return result


def test_a_small_unit_does_not_hide_a_variable(dtype):
    def loss(x, s):
        return (x[0] / s - 1) ** 2 + x[1]

    box = sets.box(np.array([0.0, 1.0]), np.array([np.inf, 2.0]))
    for s in (1e-3, 1e-8, 1e6):
        result = converged(minimize(loss, np.array([0, 1.5]), domain=box, data=np.array(s)))
        np.testing.assert_allclose(result.solution, [s, 1], rtol=1e-4)


@pytest.mark.long
def test_nor_does_it_in_the_check():
    def loss(x):
        return (x[0] - 1e-4) ** 2 + 1e-8 * x[1]

    assert not check_optimality(loss, np.array([0.0, 1]), domain=BOX).optimal
    assert not check_optimality(loss, np.array([1e-4, 1.5]), domain=BOX).optimal
    assert check_optimality(loss, np.array([1e-4, 1]), domain=BOX).optimal


@pytest.mark.parametrize(
    ("domain", "least"), [(sets.non_negative(), -1.35986), (sets.simplex(), -1.24102)]
)
def test_a_loss_that_is_nan_outside_with_its_optimum_on_the_edge(domain, least):
    def loss(x):
        return jnp.sum(x**2.5 + jnp.array([-1, 0.5, -2, 1]) * x)

    result = converged(minimize(loss, np.full(4, 0.25), domain=domain))
    np.testing.assert_allclose(result.loss, least, atol=1e-5)
    assert domain.contains(result.solution)
    assert result.solution[1] == result.solution[3] == 0


def test_an_infinite_slope_at_the_start():
    def loss(x):
        return -0.06 * x[0] ** 0.6 - 0.5 * x[1] ** 0.35

    budget = constraints.linear([1, 1], 4000, 4000)
    result = converged(minimize(loss, np.array([4000, 0]), budget, domain=sets.non_negative()))
    np.testing.assert_allclose(result.solution[0], 2570.98, rtol=1e-4)


def test_entropy_from_a_vertex_with_tiny_entries(x64):
    energies = np.array([0.0, 1, 5, 40])

    def free_energy(p):
        return jnp.sum(p * (energies + jnp.log(p)))

    result = converged(minimize(free_energy, np.eye(4)[3], domain=sets.simplex()))
    np.testing.assert_allclose(result.solution, scipy.special.softmax(-energies), atol=1e-8)


@pytest.mark.long
def test_log_det_from_the_zero_matrix(x64):
    S = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])

    def loss(X):
        return jnp.sum(S * X) - 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))

    result = converged(minimize(loss, np.zeros((3, 3)), domain=sets.psd()))
    np.testing.assert_allclose(result.solution, np.linalg.inv(S), atol=1e-6)


@pytest.mark.long
def test_a_violated_zero_row_in_a_box():
    result = minimize(jnp.sum, np.ones(1), constraints.linear([0.0], 2, 2), domain=sets.box(0, 5))
    assert result.status == Status.INFEASIBLE


@pytest.mark.long
def test_a_loss_that_is_a_bounded_variable_is_not_unbounded(x64):
    """CSFI2 of CUTEst, a continuous caster, whose other variables can run far."""

    def equalities(x):
        thickness, width, length, rate, speed = x
        tons = 117.3708920187793427 * rate / (width * thickness) - speed
        return jnp.stack([tons, thickness**2 * speed / 48 - length])

    def ranges(x):
        ratio, area = x[1] / x[0], x[0] * x[1]
        return jnp.stack([ratio - 2, 200 - area, area - 250])

    family = constraints.concatenate(
        constraints.equality(equalities), constraints.inequality(ranges)
    )
    domain = sets.box(np.array([7.0, 0, 0, 45, 0]), np.inf)
    result = converged(minimize(lambda x: x[2], np.full(5, 0.5), family, domain=domain))
    np.testing.assert_allclose(result.loss, 55.0176, rtol=1e-5)


def test_a_failed_solve_returns_its_best_point(x64):
    """The optimum is a cusp without multipliers: Hock and Schittkowski's problem 13."""

    def solve(**options):
        cusp = constraints.inequality(lambda x: x[1] - (1 - x[0]) ** 3)
        return minimize(
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2, np.array([0.1, 0.1]), cusp, **options
        )

    losses = []
    for steps in range(0, 24, 2):
        result = solve(domain=sets.non_negative(), max_steps=steps)
        assert result.status == Status.MAX_STEPS and result.violation <= 1e-7
        losses.append(float(result.loss))
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1.1 < losses[0]


def test_it_leaves_a_constrained_maximum():
    ellipse = constraints.equality(lambda u: u[0] ** 2 / 36 + u[1] ** 2 / 9 - 1)
    for start in ([1.0, 0], [6.0, 0], [0.0, 0]):
        result = converged(minimize(lambda u: u @ u, np.array(start), ellipse))
        np.testing.assert_allclose(result.loss, 9, rtol=1e-4)


def test_nearly_parallel_rows(dtype):
    rows = constraints.linear([[1, 0], [1, 1e-3]], [0, 1], [0, 1])
    result = converged(minimize(lambda x: x @ x / 2, np.zeros(2), rows))
    np.testing.assert_allclose(result.solution, [0, 1000], rtol=1e-4, atol=1e-4)


@pytest.mark.long
def test_advice_for_a_limit_written_with_abs():
    def loss(x):
        return jnp.sum((x - jnp.array([2, 0.5, 0.1])) ** 2)

    turnover = constraints.inequality(lambda x: jnp.sum(jnp.abs(x - 0.01)) - 1)
    result = minimize(loss, np.zeros(3), turnover)
    assert result.status == Status.MAX_STEPS
    assert "not smooth" in repr(result) and "norm_bound" in repr(result)


@pytest.mark.long
def test_an_infeasible_program_with_a_ray_of_descent_is_not_unbounded(dtype):
    rows = constraints.linear([[1, -1], [1, -1]], [-np.inf, 1], [0, np.inf])
    result = minimize(lambda x: -jnp.sum(x), np.zeros(2), rows)
    assert result.status == Status.INFEASIBLE and not result.feasible


def test_a_start_at_the_tip_of_a_cone_is_not_infeasible():
    cone = constraints.inequality(lambda x: jnp.linalg.norm(x[:2]) - x[2] + 1)
    result = converged(
        minimize(lambda x: jnp.sum((x - jnp.array([3, 0, 0])) ** 2), np.zeros(3), cone)
    )
    np.testing.assert_allclose(result.solution, [1, 0, 2], atol=1e-3)


@pytest.mark.long
def test_a_loss_that_turns_far_away_is_not_unbounded():
    result = minimize(lambda x: optax.huber_loss(x - 1e6), 0.0)
    assert result.status != Status.UNBOUNDED


@pytest.mark.long
def test_a_valley_at_the_limit_of_float32_is_followed_or_reported():
    def valley(x):
        return 1e7 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2

    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    far = np.random.default_rng(0).normal(size=(12, 2)) * np.geomspace(100, 3000, 12)[:, None]
    for loss, starts in (valley, [[5, 5]]), (rosenbrock, [[-120, 100], *far]):
        for start in starts:
            result = minimize(loss, np.array(start, np.float32))
            assert result.status == Status.MAX_STEPS or result.loss < 1e-3


@pytest.mark.long
def test_a_level_valley_whose_loss_is_all_rounding_converges():
    def expanded_squares(x, data):
        A, b = data
        return x @ (A.T @ A) @ x - 2 * (b @ A) @ x + b @ b

    rng = np.random.default_rng(0)
    for _ in range(8):
        A = rng.normal(size=(6, 12))
        b = A @ rng.random(12)
        result = minimize(expanded_squares, rng.random(12), data=(A, b))
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(A @ np.asarray(result.solution), b, atol=1e-3)


def test_crossed_bounds_under_jit_do_not_converge():
    solve = jax.jit(lambda lower: project(jnp.ones(1), constraints.linear([1.0], lower, 1.0)))
    assert solve(2.0).status != Status.CONVERGED


@pytest.mark.long
def test_it_leaves_the_top_of_a_hill_in_a_ball():
    result = converged(minimize(lambda x: -x @ x, np.zeros(2), domain=sets.l2_ball(1)))
    np.testing.assert_allclose(result.loss, -1, rtol=1e-4)


def test_a_warm_start_on_an_edge_where_the_loss_is_undefined():
    edge, domain = (
        Result(jnp.zeros(2), Status.CONVERGED, multipliers=jnp.zeros(0)),
        sets.non_negative(),
    )
    result = minimize(lambda x: x @ jnp.log(x), np.ones(2), domain=domain, warm_start=edge)
    np.testing.assert_allclose(converged(result).solution, np.exp(-1), rtol=1e-4)
