"""Each problem against the same one written in CVXPY or NumPy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import constrax as cx

rng = np.random.default_rng(0)
X = rng.normal(size=(30, 6)) * (rng.random((30, 6)) < 0.6) + np.eye(30, 6)
X[~X.any(axis=1), 0] = 1
Y = X @ rng.normal(size=6)
SIGNS = np.sign(Y)
RETURNS = 1 + 0.05 * rng.normal(size=(30, 6))
TARGETS = rng.random((5, 3, 3)) ** 4 * 3
DEMAND = rng.uniform(30, 45, 20)


def lasso(x):
    problem = cx.problems.constrained_lasso(scipy.sparse.csr_array(X), Y, radius=0.7, ridge=0.1)
    return problem, cp.sum_squares(X @ x - Y) / 60 + 0.1 * cp.sum_squares(x), [cp.norm1(x) <= 0.7]


def least_squares(x):
    problem = cx.problems.ball_least_squares(X, Y, radius=0.5)
    return problem, cp.sum_squares(X @ x - Y) / 60, [cp.norm2(x) <= 0.5]


def pursuit(x):
    return cx.problems.basis_pursuit(X[:4], Y[:4]), cp.norm1(x), [X[:4] @ x == Y[:4]]


def hard_margin(x):
    problem = cx.problems.hard_margin_svm(X, np.where(Y > 0, "yes", "no"))
    return problem, cp.sum_squares(x) / 2, [cp.multiply(SIGNS, X @ x) >= 1]


def squared_hinge(x):
    problem = cx.problems.squared_hinge_svm(X, 3 + SIGNS, regularization=0.1)
    hinge = cp.sum_squares(cp.pos(1 - cp.multiply(SIGNS, X @ x)))
    return problem, hinge / 30 + 0.05 * cp.sum_squares(x), []


def portfolio(x):
    mean = RETURNS.mean(axis=0)
    rules = [cp.sum(x) == 1, cp.abs((RETURNS - mean) @ x) <= 0.2]
    return cx.problems.portfolio(RETURNS, unit_rows=True), -mean @ x, rules


def toy(x):
    return cx.problems.l1_ball_toy(X), X.mean(axis=0) @ x, [cp.norm1(x) <= 1]


def matrices(x):
    rules = [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1, x >= 0]
    distance = sum(cp.sum_squares(target - x) for target in TARGETS) / 10
    return cx.problems.doubly_stochastic(TARGETS), distance, rules


def dispatch(x):
    cost = np.array([0.1, 0.06, 0.07]) @ x**2 + np.array([1.5, 1, 0.6]) @ x
    emission = np.array([0.26, 0.38, 0.37]) @ x**2 + 0.2 * cp.sum(x)
    problem = cx.problems.economic_dispatch(DEMAND, linear_emission=0.2, capacity=[20, 7, 18])
    rules = [emission <= 100, x >= 0, x <= np.array([20, 7, 18])]
    return problem, cost + cp.sum_squares(cp.sum(x) - DEMAND) / 40, rules


CASES = dict.fromkeys(
    [lasso, least_squares, pursuit, hard_margin, squared_hinge, portfolio, toy], 6
)
CASES |= {matrices: (3, 3), dispatch: 3}


def solved(case):
    x = cp.Variable(CASES[case])
    problem, objective, rules = case(x)
    cp.Problem(cp.Minimize(objective), rules).solve(solver="CLARABEL")
    return problem, x, objective, rules


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("quick_compilation")
def test_objective_and_feasible_set_are_the_papers(case, x64):
    problem, x, objective, rules = solved(case)
    best = x.value

    @jax.jit
    def infeasibility(point):
        outside = 0 if problem.domain is None else abs(problem.domain.project(point) - point).max()
        return outside + (problem.constraints.violation(point) if problem.constraints else 0)

    assert infeasibility(best) < 1e-6
    for scale in (0.01, 0.1, 0.3) * 5:
        x.value = best * rng.uniform(0.8, 1.1) + scale * rng.normal(size=best.shape)
        assert problem.objective(x.value) == pytest.approx(objective.value, rel=1e-10)
        if rules:
            broken = max(np.max(rule.violation()) for rule in rules) > 0
            assert (infeasibility(x.value) > 0) == broken


@pytest.mark.parametrize("case", [portfolio])
@pytest.mark.usefixtures("quick_compilation")
def test_minimize_takes_the_fields(case, x64):
    p, x, *_ = solved(case)
    result = cx.minimize(p.loss, p.params, p.constraints, domain=p.domain, prox=p.prox, data=p.data)
    assert result.status == cx.Status.CONVERGED
    np.testing.assert_allclose(result.solution, x.value, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", [lasso, least_squares, squared_hinge, toy, matrices, dispatch])
def test_a_loss_is_the_mean_of_its_rows(case):
    problem, *_ = case(cp.Variable(CASES[case]))
    point = problem.params + rng.normal(size=problem.params.shape)
    singles = jax.tree.map(lambda leaf: leaf[:, None], problem.data)
    each = jax.jit(jax.vmap(problem.loss, (None, 0)))(point, singles)
    assert np.mean(each) == pytest.approx(float(problem.objective(point)), rel=1e-5)


def test_lattice_ranking_is_the_hinge_of_interpolated_scores():
    higher, lower = rng.random((2, 50, 2))
    problem = cx.problems.lattice_ranking(higher, lower, (3, 4))
    # Simplex interpolation is exact for a linear function.
    values = np.add.outer(3 * np.linspace(0, 1, 3), -np.linspace(0, 1, 4))
    expected = np.maximum(0, 1 - (higher - lower) @ [3, -1]).mean()
    assert problem.objective(values.ravel()) == pytest.approx(expected, rel=1e-5)
    assert problem.constraints.violation(values.ravel()) == pytest.approx(1 / 3)
    np.testing.assert_array_equal(problem.domain.project(problem.params - 11), np.full(12, -10))
    assert cx.problems.lattice_ranking(higher, lower).params.shape == (4,)


@jax.jit
def two_passes(problem, rate, key):
    optimizer = cx.sasc(problem.constraints, learning_rate=rate, key=key, prox=problem.prox)
    return cx.run(optimizer, problem.loss, problem.params, steps=200_000).solution


def recovery(seed):
    """SASC's relative error with the paper's settings, and that of its last smoothed problem."""
    features, targets, signal = cx.problems.draw_measurements(jax.random.key(seed))
    assert np.count_nonzero(signal) == 10 and np.allclose(features.sum(axis=1), 0)
    rate = 1e-2 * np.abs(features[0] * targets[0]).max()
    found = two_passes(cx.problems.basis_pursuit(features, targets), rate, jax.random.key(seed))
    # Stage 15 is the last to finish. It solves a Lasso of weight β, which is biased on the support.
    beta, support = 4 * rate * 2**-7.5, features[:, signal != 0]
    bias = beta * np.linalg.solve(support.T @ support / len(support), np.sign(signal[signal != 0]))
    return np.array([np.linalg.norm(found - signal), np.linalg.norm(bias)]) / np.linalg.norm(signal)


def test_sasc_recovers_the_papers_signal_in_two_passes():
    assert recovery(0)[0] <= 2e-3


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_error_of_other_draws_is_the_bias_of_smoothing(seed):
    # The paper's α₀ is proportional to one random measurement, and the error to α₀.
    error, bias = recovery(seed)
    assert error == pytest.approx(bias, rel=0.15)
