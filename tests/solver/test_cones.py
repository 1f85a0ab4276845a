"""Norms, eigenvalues, sets and tails of computed quantities, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

from constrax import constraints, sets
from constrax.result import Status
from constrax.solver import check_optimality, minimize, project

pytestmark = pytest.mark.usefixtures("quick_compilation")


def optimum(loss, rows):
    options = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    return cp.Problem(cp.Minimize(loss), rows).solve(solver="CLARABEL", **options)


@pytest.mark.long
def test_a_norm_of_a_shifted_point():
    def loss(x):
        return jnp.sum((x - jnp.array([2, 0.5, 0.1])) ** 2)

    family = constraints.norm_bound(1, order=1).on(lambda x: x - 0.01)
    result = minimize(loss, np.zeros(3), family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.solution, [1.01, 0.01, 0.01], atol=1e-5)
    np.testing.assert_allclose(result.multipliers, [1.98], atol=1e-4)
    assert check_optimality(loss, result.solution, family).optimal
    assert not check_optimality(loss, np.array([0.51, 0.51, 0.01]), family).optimal


@pytest.mark.long
def test_matrix_inequalities():
    def below(diagonal):
        return constraints.min_eigenvalue(0).on(lambda X: np.diag(diagonal) - X)

    def loss(X):
        return -2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))

    family = constraints.concatenate(below([1.0, 2, 3]), below([3.0, 2, 1]))
    result = minimize(loss, 0.5 * np.eye(3), family)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.loss, -np.log(2), atol=1e-4)


@pytest.mark.parametrize("order", [1, 1.5, np.inf])
def test_total_variation_and_its_relatives(order, x64):
    signal = np.repeat([0.0, 2, -1], 8) + np.random.default_rng(0).normal(size=24) / 4
    result = project(signal, constraints.norm_bound(1.0, order=order).on(jnp.diff))
    x = cp.Variable(24)
    row = cp.norm(cp.diff(x), order) <= 1
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(
        result.loss, optimum(cp.sum_squares(x - signal) / 2, [row]), rtol=1e-6
    )
    np.testing.assert_allclose(result.multipliers, np.ravel(row.dual_value), rtol=1e-4)


@pytest.mark.long
def test_second_order_cones_and_their_infeasibility(x64):
    rng = np.random.default_rng(0)
    A, offset, cost = rng.normal(size=(7, 4, 5)), rng.normal(size=(7, 4)), rng.normal(size=5)
    offset[:, 0] = -np.linalg.norm(offset[:, 1:], axis=1) - 0.5

    def solve():
        family = constraints.in_set(A, sets.second_order_cone(), offset=offset)
        return minimize(lambda x: cost @ x, np.zeros(5), family)

    x, result = cp.Variable(5), solve()
    rows = [cp.norm(a[1:] @ x - b[1:]) <= a[0] @ x - b[0] for a, b in zip(A, offset, strict=True)]
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.loss, optimum(cost @ x, rows), rtol=1e-6)
    offset[:, 0] = 1
    A[:, 0] = 0
    assert solve().status == Status.INFEASIBLE


@pytest.mark.parametrize("share", [0.01, 0.2, 0.37, 1.0])
def test_the_tail_projection_and_its_derivative(share, x64):
    rng, z = np.random.default_rng(0), cp.Variable(20)
    nearest = jax.jit(lambda v, bound: constraints.cvar(bound, share=share).as_set().project(v))
    for bound in (-3.0, 0.3, 1.0, 9.0):
        v, direction, t = rng.normal(size=20) + 0.5, rng.normal(size=20), cp.Variable()
        optimum(cp.sum_squares(z - v), [t + cp.sum(cp.pos(z - t)) / (20 * share) <= bound])
        found, change = jax.jvp(nearest, (v, bound), (direction, 0.5))
        np.testing.assert_allclose(found, z.value, atol=1e-5)
        beside = nearest(v + 1e-7 * direction, bound + 0.5e-7)
        np.testing.assert_allclose(change, (beside - found) / 1e-7, atol=1e-6)
        assert constraints.cvar(bound, share=share).violation(found) < 1e-12


def test_a_share_out_of_range_is_named():
    with pytest.raises(ValueError, match="share"):
        constraints.cvar(1.0, share=5)


@pytest.mark.parametrize("market", ["djia", "sp500"])
@pytest.mark.long
def test_a_portfolio_with_tail_and_turnover_limits(market, data_dir, x64):
    returns = scipy.io.loadmat(data_dir / "portfolio" / f"{market}.mat")["data"] - 1
    (days, assets), mean = returns.shape, returns.mean(axis=0)
    held = np.full(assets, 1 / assets)
    risk = 0.95 * np.sort(-returns @ held)[-days // 20 :].mean()
    family = constraints.concatenate(
        constraints.cvar(risk).on(lambda w: -returns @ w),
        constraints.norm_bound(0.6, order=1).on(lambda w: w - held),
    )
    result = minimize(lambda w: -mean @ w, held, family, domain=sets.simplex())
    w, t = cp.Variable(assets, nonneg=True), cp.Variable()
    tail = t + cp.sum(cp.pos(-returns @ w - t)) / (0.05 * days)
    rows = [tail <= risk, cp.norm1(w - held) <= 0.6, cp.sum(w) == 1]
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.loss, optimum(-1e3 * mean @ w, rows) / 1e3, rtol=1e-5)
    np.testing.assert_allclose(result.solution, w.value, atol=1e-5)
    assert np.all(result.multipliers > 0)
