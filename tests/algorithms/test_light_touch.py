import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from tests.tools import slope, trajectory

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(1)
A = rng.normal(size=(24, 5))
A /= np.linalg.norm(A, axis=1, keepdims=True)
B = rng.uniform(0.3, 0.6, size=24)
TARGET = np.array([1.0, -1.0, 0.5, 0.8, -0.3])
PENALTY = 4.0
KEY = jax.random.key(0)


def family():
    return cx.constraints.linear(A, upper=B)


def loss(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def noisy_loss(x, noise):
    return loss(x) + noise @ x


@pytest.fixture(scope="module")
def optimum():
    x = cvxpy.Variable(5)
    rows = A @ x <= B
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - TARGET) / 2), [rows])
    problem.solve(cvxpy.CLARABEL)
    assert rows.dual_value.sum() < PENALTY
    return x.value, problem.value


def hinge_gradient(x, i):
    return A[i] * (A[i] @ x > B[i])


@pytest.mark.parametrize("answer", ["mean", "weighted", "last"])
def test_full_touch_matches_algorithm_1(answer):
    x, points = np.zeros(5), []
    for t in range(60):
        points.append(x)
        gradient = x - TARGET + PENALTY * hinge_gradient(x, np.argmax(A @ x - B))
        x = np.clip(x - 0.2 / np.sqrt(t + 1) * gradient, -0.4, 0.4)
    optimizer = cx.full_touch(
        family(),
        learning_rate=lambda t: 0.2 / jnp.sqrt(t.astype(float) + 1),
        penalty=PENALTY,
        domain=cx.sets.box(-0.4, 0.4),
        answer=answer,
    )
    path, answers, states = trajectory(optimizer, loss, jnp.zeros(5), 60)
    np.testing.assert_allclose(path, [*points[1:], x], atol=1e-12)
    weighted = np.average(points, axis=0, weights=np.arange(1, 61))
    expected = {"mean": np.mean(points, axis=0), "weighted": weighted, "last": x}[answer]
    np.testing.assert_allclose(answers[-1], expected, atol=1e-12)
    assert cx.constraint_checks(states)[-1] == 60 * 24


def sampled_step(x, p, mu, drawn, checked, rate):
    """Lines 7 and 10 to 13 of Algorithm 2, given the draws."""
    gradient = x - TARGET + PENALTY * np.mean([hinge_gradient(x, i) for i in drawn], axis=0)
    fresh = np.maximum(A[checked] @ x - B[checked], 0)
    supergradient, mu = PENALTY * mu, mu.copy()
    supergradient[checked] += PENALTY * len(p) / len(checked) * (fresh - mu[checked])
    mu[checked] = fresh
    p = p * np.exp(rate * supergradient)
    return gradient, p / p.sum(), mu


def test_light_touch_matches_algorithm_2_given_its_draws():
    optimizer = cx.light_touch(
        family(),
        learning_rate=0.05,
        penalty=PENALTY,
        distribution_rate=0.02,
        checks=5,
        samples=2,
        key=KEY,
    )
    path, _, states = trajectory(optimizer, loss, jnp.ones(5), 50)
    x, p, mu = np.ones(5), np.full(24, 1 / 24), np.maximum(A.sum(axis=1) - B, 0)
    for t, (drawn, checked) in enumerate(zip(states[0].sampled, states[0].checked, strict=True)):
        assert len(set(checked)) == 5
        gradient, p, mu = sampled_step(x, p, mu, drawn, checked, 0.02)
        x = x - 0.05 * gradient
        np.testing.assert_allclose(path[t], x, atol=1e-12)
    np.testing.assert_allclose(np.exp(states[0].distribution.log_probabilities[-1]), p, rtol=1e-9)
    assert cx.constraint_checks(states)[-1] == 24 + 50 * (5 + 2)


def test_mid_touch_matches_algorithm_3_given_its_draws():
    optimizer = cx.mid_touch(
        family(),
        strong_convexity=1.0,
        penalty=PENALTY,
        distribution_rate=0.02,
        first_phase=10,
        key=KEY,
    )
    path, answers, states = trajectory(optimizer, loss, jnp.zeros(5), 40)
    x, first, second = np.zeros(5), [], []
    for t in range(1, 11):
        first.append(x)
        x = x - (x - TARGET + PENALTY * hinge_gradient(x, np.argmax(A @ x - B))) / t
    x = np.mean(first, axis=0)
    p, mu = np.full(24, 1 / 24), np.maximum(A @ x - B, 0)
    for t in range(11, 41):
        second.append(x)
        draws = states.sampled.sampled[t - 1], states.sampled.checked[t - 1]
        gradient, p, mu = sampled_step(x, p, mu, *draws, 0.02)
        x = x - gradient / t
    np.testing.assert_allclose(path[9:], [*second, x], atol=1e-10)
    np.testing.assert_allclose(answers[-1], np.mean(second, axis=0), atol=1e-10)


def errors(make, horizons, measure):
    """The mean error of eight noisy runs for each horizon; `make` gets it as a traced number."""

    def one(horizon, key):
        result = cx.run(
            make(horizon, key),
            noisy_loss,
            jnp.zeros(5),
            steps=horizons[-1],
            data=lambda key: jax.random.normal(key, (5,)),
            key=key,
            metrics=lambda params, state: {"error": measure(cx.solution(state, params))},
            record_every=horizons[0],
        )
        return result.history["error"][horizon // horizons[0] - 1]

    over_keys = jax.vmap(one, (None, 0))
    found = jax.jit(jax.vmap(over_keys, (0, None)))(jnp.array(horizons), jax.random.split(KEY, 8))
    return np.mean(found, axis=1)


@pytest.mark.parametrize("name", ["projected", "full", "light", "practical"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_penalised_gap_falls_as_one_over_root_t(name, optimum):
    def make(horizon, key):
        rate = 0.5 / jnp.sqrt(horizon.astype(float))
        sampled = {"penalty": PENALTY, "distribution_rate": rate, "key": key}
        return {
            "projected": lambda: cx.projected_sgd(cx.sets.l2_ball(1.0), learning_rate=rate),
            "full": lambda: cx.full_touch(family(), learning_rate=rate, penalty=PENALTY),
            "light": lambda: cx.light_touch(family(), learning_rate=rate, checks=6, **sampled),
            "practical": lambda: cx.practical_light_touch(family(), learning_rate=0.25, **sampled),
        }[name]()

    def gap(x):
        if name == "projected":
            return loss(x) - (np.linalg.norm(TARGET) - 1) ** 2 / 2
        return loss(x) + PENALTY * family().violation(x) - optimum[1]

    horizons = [400, 2000, 10_000]
    gaps = errors(make, horizons, gap)
    assert gaps.min() > 0
    assert slope(horizons, gaps) < -0.45
    assert gaps[-1] < 0.1 * optimum[1]


def test_full_touch_keeps_the_bound_of_its_theorem(optimum):
    radius, steps = 1.5, 4000
    bound = radius + np.linalg.norm(TARGET)
    settings = cx.theory.full_touch(
        steps=steps, penalty=PENALTY, diameter=2 * radius, loss_bound=bound, constraint_bound=1
    )
    optimizer = cx.full_touch(family(), domain=cx.sets.l2_ball(radius), **settings)
    x = cx.run(optimizer, loss, jnp.zeros(5), steps=steps).solution
    gap = loss(x) + PENALTY * family().violation(x) - optimum[1]
    assert 0 < gap < 2 * radius * (bound + PENALTY) / np.sqrt(steps)


@pytest.mark.usefixtures("quick_compilation")
def test_mid_touch_distance_falls_as_one_over_t(optimum):
    settings = cx.theory.mid_touch(
        steps=1000, size=24, strong_convexity=1.0, penalty=PENALTY, constraint_bound=1.0
    )
    horizons = [2000, 8000, 32_000]
    squares = errors(
        lambda _, key: cx.mid_touch(family(), key=key, **settings),
        horizons,
        lambda x: jnp.sum((x - optimum[0]) ** 2),
    )
    assert slope(horizons, squares) < -0.8
    assert squares[-1] < 1e-3


@pytest.mark.usefixtures("quick_compilation")
def test_practical_sizes_follow_the_costs_and_the_work_follows_the_sizes():
    evaluated = []

    def row_value(x, row):
        jax.debug.callback(lambda b: evaluated.append(np.size(b)), row[1])
        return row[0] @ x - row[1]

    def run(constraints, check_cost, steps):
        optimizer = cx.practical_light_touch(
            constraints,
            learning_rate=0.3,
            penalty=PENALTY,
            distribution_rate=0.01,
            key=KEY,
            check_cost=check_cost,
        )
        return cx.run(
            optimizer,
            lambda x, noise: loss(x) + jnp.mean(noise @ x),
            jnp.zeros(5),
            steps=steps,
            data=rng.normal(size=(64, 5)),
            batch_size=2,
            metrics=lambda _, state: {"k": state[0].check_size},
            record_every=1,
        )

    counted = cx.constraints.per_row(row_value, (A, B))
    work = []
    for cost, sizes in [(1e6, 1), (1e-6, 24)]:
        evaluated.clear()
        result = run(counted, cost, 30)
        jax.effects_barrier()
        assert result.history["k"][-1] == sizes
        work.append((sum(evaluated), cx.constraint_checks(result.state)))
    assert work[1][0] - work[0][0] == work[1][1] - work[0][1] > 300


def test_measured_costs_are_arguments():
    costs = cx.measure_costs(loss, jnp.zeros(5), family())
    assert min(costs.values()) > 0
    settings = {"learning_rate": 0.1, "penalty": 1.0, "distribution_rate": 0.1, "key": KEY}
    optimizer = cx.practical_light_touch(family(), **settings, **costs)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)


def test_theorem_3_checks_fewer_constraints_in_longer_runs():
    constants = {"size": 1000, "penalty": 2, "diameter": 1, "loss_bound": 1, "constraint_bound": 1}
    short, long = (cx.theory.light_touch(steps=steps, **constants) for steps in (10**3, 10**9))
    assert long["checks"] < short["checks"] == 1000
    assert long["learning_rate"] == pytest.approx(np.sqrt((1 + np.log(1000)) / 1e9) / 5)
