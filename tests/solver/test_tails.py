"""The conditional value at risk of many scenarios, as a bound and as a loss."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from constrax._core import selection
from constrax.sets.tails import TailBound, tail_mean

pytestmark = pytest.mark.usefixtures("quick_compilation")

COUNT, ASSETS, SHARE = 6000, 4, 0.1
START = np.full(ASSETS, 1 / ASSETS)


def market(distinct):
    rng = np.random.default_rng(distinct)
    days = 0.02 * rng.standard_t(4, (distinct, ASSETS)) * np.arange(1, ASSETS + 1)
    days += 0.004 * np.arange(ASSETS) ** 2
    return days if distinct == COUNT else days[rng.integers(distinct, size=COUNT)]


def tail_of(losses):
    level = cp.Variable()
    return level + cp.sum(cp.pos(losses - level)) / (SHARE * COUNT)


def test_a_level_has_the_wanted_weight_above_it(dtype):
    scores = np.r_[np.random.default_rng(0).normal(size=500), 1e30, -np.inf].astype(dtype)
    weights, level = 1 + np.arange(502) % 3, jax.jit(selection.level)
    assert abs(weights @ (scores > level(scores, weights, 700, 5)) - 700) <= 5
    assert level(scores.round(), 1, 99.5, 0) == np.sort(scores.round())[-100]


def test_the_mean_of_a_long_tail_with_ties(x64):
    losses = np.random.default_rng(0).normal(size=5001).round(1)
    value, weights = jax.jit(jax.value_and_grad(lambda v: tail_mean(v, SHARE)))(losses)
    top = np.sort(losses)[::-1]
    np.testing.assert_allclose(value, (top[:500].sum() + 0.1 * top[500]) / 500.1)
    np.testing.assert_allclose([weights.sum(), weights @ losses], [1, value])


def test_weights_project_as_copies_do(x64):
    rng = np.random.default_rng(0)
    values, copies = rng.normal(size=30), rng.integers(0, 9, 30)
    weighted = TailBound(0.4, 0.3, 1.0 * copies, 0.3 * copies.sum())
    found = jax.jit(weighted.project)(np.sqrt(copies) * values)
    expected = jax.jit(TailBound(0.4, 0.3).project)(values.repeat(copies))
    np.testing.assert_allclose(found.repeat(copies), np.sqrt(copies).repeat(copies) * expected)


@pytest.mark.parametrize("spread", [0, 1e-8])
def test_nearly_equal_entries_are_all_lowered_to_the_bound(spread, x64):
    nearest, noise = jax.jit(TailBound(0.0, 0.05).project), np.random.default_rng(0).random(1000)
    for size in 1.0, 4e20, 1e37:
        np.testing.assert_allclose(nearest(size * (1 + spread * noise)) / size, 0, atol=1e-12)


@pytest.mark.long
def test_the_most_return_under_a_bound_matches_cvxpy(dtype):
    for distinct, bound in (COUNT, 0.09), (300, 0.09), (COUNT, 1.0):
        returns = market(distinct)
        risk = cx.constraints.cvar(bound, share=SHARE).on(lambda w, R=returns: -(R @ w))
        mean, w = returns.mean(axis=0), cp.Variable(ASSETS, nonneg=True)
        found = cx.minimize(lambda w, mean=mean: -mean @ w, START, risk, domain=cx.sets.simplex())
        rows = [tail_of(-returns @ w) <= bound, cp.sum(w) == 1]
        best = cp.Problem(cp.Minimize(-mean @ w), rows).solve(solver="CLARABEL")
        assert found.status == cx.Status.CONVERGED
        np.testing.assert_allclose(found.loss, best, rtol=1e-4 if dtype == "float32" else 1e-6)
        np.testing.assert_allclose(found.multipliers, rows[0].dual_value, rtol=5e-3, atol=1e-7)


@pytest.mark.long
def test_a_curved_tail_as_the_loss_and_its_derivative(x64):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(COUNT, ASSETS))
    data = inputs, inputs @ np.arange(ASSETS) + rng.standard_t(4, COUNT)
    loss = cx.cvar(lambda w, data: (data[0] @ w - data[1]) ** 2, share=SHARE)

    def solve(total):
        family = cx.constraints.concatenate(
            total=cx.constraints.linear(np.ones(ASSETS), upper=total)
        )
        found = cx.minimize(loss, jnp.zeros(ASSETS), family, data=data)
        return found.loss, found

    _, slope, found = jax.jvp(solve, (5.0,), (1.0,), has_aux=True)
    w = cp.Variable(ASSETS)
    problem = cp.Problem(cp.Minimize(tail_of((inputs @ w - data[1]) ** 2)), [cp.sum(w) <= 5])
    np.testing.assert_allclose(found.loss, problem.solve(solver="CLARABEL"), rtol=1e-6)
    assert found.status == cx.Status.CONVERGED and list(found.violations) == ["total"]
    price = problem.constraints[0].dual_value
    np.testing.assert_allclose([found.multipliers[0], -slope], price, rtol=1e-3)


@pytest.mark.long
def test_a_tail_as_the_loss_is_checked_and_warm_started():
    returns = jnp.array([[0.04, -0.01], [-0.04, 0.01], [0.02, 0.01], [0.08, 0.02]])
    loss, budget = cx.cvar(lambda w: -returns @ w, share=0.25), cx.constraints.linear([1, 1], 1, 1)
    found = cx.minimize(loss, jnp.zeros(2), budget, warm_start=(jnp.array([0.3, 0.7]), [0.0]))
    np.testing.assert_allclose(found.solution, [0.2, 0.8], atol=1e-4)
    for point, optimal in (found.solution, True), (jnp.array([0.3, 0.7]), False):
        report = cx.check_optimality(loss, point, budget, multipliers=found.multipliers)
        assert report.optimal == optimal and report.multipliers.shape == (1,)
