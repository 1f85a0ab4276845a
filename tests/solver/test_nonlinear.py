"""Non-linear problems, terms, and the public check."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from constrax import constraints, prox, sets
from constrax.result import Status
from constrax.solver import check_optimality, minimize

pytestmark = pytest.mark.usefixtures("quick_compilation")

# Loss, equality, two inequalities, start and answer. The numbered ones are Hock and Schittkowski's.
PROBLEMS = {
    "6": (lambda a, b, c: ((1 - a) ** 2, 10 * (b - a**2), -1, -1), (-1.2, 1, 0), 0),
    "7": (
        lambda a, b, c: (jnp.log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 - 4, -1, -1),
        (2, 2, 0),
        -(3**0.5),
    ),
    "27": (
        lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, a + c**2 + 1, -1, -1),
        (2, 2, 2),
        0.04,
    ),
    "29": (
        lambda a, b, c: (-a * b * c, 0, a**2 + 2 * b**2 + 4 * c**2 - 48, -1),
        (1, 1, 1),
        -16 * 2**0.5,
    ),
    "39, reduced": (lambda a, b, c: (-a, b - a**3 - c**2, b - a**2, -1), (2, 2, 2), -1),
    "centre of a sphere": (
        lambda a, b, c: (a**2 + 2 * b**2, a**2 + b**2 - 1, -1, -1),
        (0, 0, 0),
        1,
    ),
    "two discs": (
        lambda a, b, c: (b**2, 0, a**2 + b**2 - 1, (a - 3) ** 2 + b**2 - 1),
        (0, 2, 0),
        Status.INFEASIBLE,
    ),
    "concave": (lambda a, b, c: (-(a**2), 0, b**2 - 1, -1), (1, 2, 0), Status.UNBOUNDED),
    "NaN": (lambda a, b, c: (a**2, 0, a + jnp.nan, -1), (-1, 0, 0), Status.DIVERGED),
}


def functions(x, number):
    return jnp.array([f(*x) for f, _, _ in PROBLEMS.values()], x.dtype)[number]


def chosen_loss(x, number):
    return functions(x, number)[0]


CHOSEN = constraints.concatenate(
    constraints.per_batch(lambda x, number: functions(x, number)[1], equality=True),
    constraints.per_batch(lambda x, number: functions(x, number)[2:]),
)


@pytest.mark.long
@pytest.mark.parametrize("name", PROBLEMS)
def test_non_convex_problems(name, x64):
    _, start, answer = PROBLEMS[name]
    result = minimize(chosen_loss, list(start), CHOSEN, data=np.int32(list(PROBLEMS).index(name)))
    if isinstance(answer, Status):
        assert result.status == answer
    else:
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.loss, answer, atol=1e-7)


@pytest.mark.long
def test_quadratic_rows_a_norm_bound_and_a_sparse_term_match_cvxpy(x64):
    rng = np.random.default_rng(0)
    centres, target = 0.3 * rng.normal(size=(12, 6)), np.array([3, -2, 2, 0.1, -0.1, 0])
    balls = constraints.per_row(lambda x, centre: jnp.sum((x - centre) ** 2) - 3, centres)
    family = constraints.concatenate(
        constraints.norm_bound(0.7, order=np.inf), constraints.aggregate(balls, 3)
    )
    result = minimize(
        lambda p: jnp.sum((p["x"] - target) ** 2),
        {"x": np.zeros(6, int), "frozen": None},
        family.on("x"),
        prox=prox.l1(1.0),
    )
    x = cp.Variable(6)
    rows = [cp.norm(x, "inf") <= 0.7, *(cp.sum_squares(x - centre) <= 3 for centre in centres)]
    value = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.norm1(x)), rows).solve()
    duals = np.array([np.ravel(row.dual_value)[0] for row in rows])
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.loss, value, rtol=1e-7)
    np.testing.assert_allclose(result.solution["x"], x.value, atol=1e-4)
    assert result.solution["x"][-1] == 0
    grouped = np.r_[duals[0], duals[1:].reshape(3, 4).sum(axis=1)]
    np.testing.assert_allclose(result.multipliers, grouped, atol=1e-3)


def parabola(x):
    return (x - 2) ** 2


AT_MOST_ONE = constraints.inequality(lambda x: x - 1)


def test_multipliers_are_visible():
    result = minimize(parabola, 0.0, AT_MOST_ONE)
    np.testing.assert_allclose([result.solution, *result.multipliers], [1, 2], atol=1e-5)


def test_check_grades_points_and_multipliers():
    def optimal(x, multiplier):
        return check_optimality(parabola, x, AT_MOST_ONE, multipliers=[multiplier]).optimal

    assert optimal(1.0, 2.0)
    assert not optimal(1.0, 1.9)
    assert not optimal(0.5, 3.0), "stationary, but not complementary"
    assert not optimal(2.0, 0.0), "stationary, but not feasible"
    assert not optimal(np.nan, 2.0)


def test_check_estimates_multipliers_and_judges_the_penalty():
    good = check_optimality(parabola, 1.0, AT_MOST_ONE, penalty=3.0)
    assert good.optimal and not good.penalty_too_small
    np.testing.assert_allclose(good.multipliers, [2], atol=1e-4)
    # With a penalty of 1 the penalised loss is least at 1.5.
    bad = check_optimality(parabola, 1.5, AT_MOST_ONE, penalty=1.0)
    assert not bad.optimal and bad.penalty_too_small
    assert "raise it above 2" in repr(bad)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one number"):
        minimize(lambda x: x, np.zeros(2))
    with pytest.raises(TypeError, match="domain="):
        minimize(parabola, 0.0, sets.non_negative())
    with pytest.raises(TypeError, match="with_proxy"):
        minimize(parabola, 0.0, constraints.with_proxy(AT_MOST_ONE, AT_MOST_ONE))
    with pytest.raises(ValueError, match="tol"):
        minimize(parabola, 0.0, tol=0)
    with pytest.raises(ValueError, match="one for each"):
        check_optimality(parabola, 1.0, AT_MOST_ONE, multipliers=[1.0, 2.0])
