"""SPP and Pegasos."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax import baselines
from tests.tools import onto_ball, slope, soft_threshold, trajectory

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(40, 8))
COST = RNG.normal(size=8)
SIGNED = ROWS * np.sign(ROWS @ COST + RNG.normal(size=40))[:, None]


def hinge(x, row):
    return jnp.maximum(1 - row @ x, 0)


def test_spp_follows_the_numpy_loop():
    family = cx.constraints.linear(ROWS, -0.2, 0.3)
    optimizer = baselines.spp(
        family, learning_rate=0.1, key=jax.random.key(0), prox=cx.prox.l1(0.5)
    )
    points, answers, states = trajectory(optimizer, lambda x: COST @ x, np.zeros(8), 400)
    sampled = optax.tree.get(states, "sampled")[:, 0]
    x, seen = np.zeros(8), []
    for a in ROWS[sampled]:
        y = soft_threshold(x - 0.1 * COST, 0.05)
        x = y - (a @ y - np.clip(a @ y, -0.2, 0.3)) / (a @ a) * a
        seen.append(x)
    np.testing.assert_allclose(points, seen, atol=1e-12)
    np.testing.assert_allclose(answers[-1], np.mean(seen, axis=0), atol=1e-12)
    assert set(sampled) == set(range(40))
    assert cx.constraint_checks(states)[-1] == 400


@pytest.mark.parametrize("streamed", [False, True])
def test_spp_solves_basis_pursuit_to_an_error_in_proportion_to_its_step(streamed):
    # Centred rows leave a line of solutions, of which the sparse one has the least ℓ1 norm.
    A = ROWS - ROWS.mean(axis=1, keepdims=True)
    sparse = np.array([1.0, 0, 0, -2, 0, 0, 0, 0])
    b, key = A @ sparse, jax.random.key(0)
    family = cx.constraints.linear(A, b, b)
    options = {}
    if streamed:
        family = cx.constraints.streamed(lambda ab: cx.constraints.linear(ab[0], ab[1], ab[1]))
        options = {"data": (A, b), "batch_size": 2, "key": key}

    def error(rate):
        optimizer = baselines.spp(
            family, learning_rate=rate, key=key, prox=cx.prox.l1(1.0), answer="last"
        )
        result = cx.run(optimizer, lambda *_: 0.0, jnp.zeros(8), steps=20_000, **options)
        return jnp.linalg.norm(result.solution - sparse)

    rates = np.array([1e-2, 1e-3, 1e-4])
    errors = jax.vmap(error)(rates)
    assert 0.9 < slope(rates, errors) < 1.1
    assert errors[-1] < 1e-2


def test_spp_approaches_the_best_portfolio_on_the_budget_plane():
    x = cp.Variable(8)
    returns = 1 + 0.1 * COST
    cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1, cp.abs(ROWS @ x) <= 1]).solve()
    optimizer = baselines.spp(
        cx.constraints.linear(ROWS, -1.0, 1.0),
        learning_rate=lambda t: 20 / (t + 100.0),
        key=jax.random.key(0),
        prox=cx.sets.hyperplane(np.ones(8), 1.0),
        answer="last",
    )
    found = cx.run(optimizer, lambda x: -returns @ x, np.full(8, 1 / 8), steps=400_000).solution
    assert np.linalg.norm(found - x.value) < 0.01 * np.linalg.norm(x.value)


def test_spp_squared_distance_is_one_over_t_on_a_strongly_convex_loss():
    x = cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(x - COST)), [ROWS @ x <= 1]).solve()
    optimizer = baselines.spp(
        cx.constraints.linear(ROWS, upper=1.0),
        learning_rate=lambda t: 1 / (t + 1.0),
        key=jax.random.key(0),
    )
    answers = trajectory(optimizer, lambda x: jnp.sum((x - COST) ** 2) / 2, np.zeros(8), 4**8)[1]
    steps = 4 ** np.arange(5, 9)
    assert slope(steps, np.sum((answers[steps - 1] - x.value) ** 2, axis=1)) < -1


@pytest.mark.parametrize("project", [False, True])
def test_pegasos_follows_the_numpy_loop(project):
    optimizer = baselines.pegasos(regularization=0.05, project=project, answer="mean")
    points, answers, _ = trajectory(optimizer, hinge, np.zeros(8), 40, SIGNED)
    seen = [np.zeros(8)]
    for t, row in enumerate(SIGNED, 1):
        x = (1 - 1 / t) * seen[-1] + (row @ seen[-1] < 1) * row / (0.05 * t)
        seen.append(onto_ball(x, 0.05**-0.5) if project else x)
    np.testing.assert_allclose(points, seen[1:], atol=1e-11)
    np.testing.assert_allclose(answers[-1], np.mean(seen[:-1], axis=0), atol=1e-11)


def test_pegasos_gap_is_log_t_over_t():
    x = cp.Variable(8)
    objective = cp.sum(cp.pos(1 - SIGNED @ x)) / 40 + 0.05 * cp.sum_squares(x)
    best = cp.Problem(cp.Minimize(objective)).solve()
    rows = SIGNED[np.random.default_rng(1).integers(40, size=2**16)]
    answers = trajectory(baselines.pegasos(regularization=0.1), hinge, np.zeros(8), 2**16, rows)[1]
    gaps = np.maximum(1 - answers @ SIGNED.T, 0).mean(axis=1) + 0.05 * (answers**2).sum(1) - best
    steps = 2 ** np.arange(7, 17)
    means = np.array([gaps[T // 2 : T].mean() for T in steps])
    assert gaps.min() > 0
    assert slope(steps, means / np.log(steps)) < -0.9
