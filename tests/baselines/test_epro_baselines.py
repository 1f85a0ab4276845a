"""Epoch-SGD, OneProj and logT, on ½‖x − TARGET‖² over the unit ball."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax import baselines
from tests.tools import onto_ball, slope, trajectory

pytestmark = pytest.mark.usefixtures("x64")

TARGET = np.array([1.2, -1.6, 0.0])
OPTIMUM = TARGET / 2
START = np.array([0.1, 0.3, -0.5])
NOISE = np.random.default_rng(0).normal(size=(300, 3))


def loss(x, noise):
    return jnp.sum((x - TARGET) ** 2) / 2 + x @ noise


def inside():
    return cx.constraints.inequality(lambda x: jnp.array([x @ x - 1, x[0] - 0.9]))


def worst(x):
    """The larger of `inside`'s values, and its gradient."""
    return max((x @ x - 1, 2 * x), (x[0] - 0.9, np.eye(3)[0]), key=lambda pair: pair[0])


def gaps(build, budgets):
    """For each budget, the mean gap of 32 runs' projected answers."""

    def one(noises, steps):
        optimizer = build(steps)

        def step(t, carry):
            noise = noises[t]
            updates, state = optimizer.update(jax.grad(loss)(carry[0], noise), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        x = jnp.asarray(START)
        x, state = jax.lax.fori_loop(0, steps, step, (x, optimizer.init(x)))
        return loss(cx.sets.l2_ball().project(cx.solution(state, x)), 0 * x) - 0.5

    many = jax.jit(jax.vmap(one, (0, None)))
    noises = jnp.asarray(np.random.default_rng(0).normal(size=(32, max(budgets), 3)))
    return np.array([np.mean(np.asarray(many(noises, steps))) for steps in budgets])


def test_epoch_sgd_follows_the_numpy_loop():
    optimizer = baselines.epoch_sgd(cx.sets.l2_ball(), learning_rate=0.7, first_epoch=4)
    points, answers, states = trajectory(optimizer, loss, START, 60, NOISE[:60])
    x, noise, t = START, iter(NOISE), 0
    for k in range(4):
        seen = []
        for _ in range(4 * 2**k):
            seen.append(x)
            x = onto_ball(x - 0.7 / 2**k * (x - TARGET + next(noise)), 1)
        x, t = np.mean(seen, axis=0), t + len(seen)
        np.testing.assert_allclose([points[t - 1], answers[t - 1]], [x, x], atol=1e-12)
    assert cx.finished_stages(states)[-1] == 4


def test_epoch_sgd_gap_is_one_over_t():
    budgets = 8 * (2 ** np.arange(4, 11) - 1)
    found = gaps(lambda _: baselines.epoch_sgd(cx.sets.l2_ball(), learning_rate=1.0), budgets)
    assert -1.15 < slope(budgets, found) < -0.85


def test_one_proj_follows_the_numpy_loop():
    optimizer = baselines.one_proj(
        inside(), learning_rate=0.1, regularization=0.3, domain=cx.sets.l2_ball(1.4)
    )
    _, answers, states = trajectory(optimizer, loss, START, 300, NOISE)
    x, multiplier, seen = START, 0.0, []
    for noise in NOISE:
        seen.append(x)
        c, normal = worst(x)
        x = onto_ball(x - 0.1 * (x - TARGET + noise + multiplier * normal), 1.4)
        multiplier = max(multiplier + 0.1 * (c - 0.3 * multiplier), 0)
    np.testing.assert_allclose(answers[-1], np.mean(seen, axis=0), atol=1e-12)
    np.testing.assert_allclose(cx.multipliers(states)[-1], [multiplier], atol=1e-12)
    assert multiplier > 0
    assert cx.constraint_checks(states)[-1] == 600


def test_one_proj_gap_is_at_most_one_over_root_t():
    def build(steps):
        rate = steps**-0.5
        return baselines.one_proj(inside(), learning_rate=rate, regularization=rate)

    budgets = 4 ** np.arange(3, 8)
    found = gaps(build, budgets)
    assert slope(budgets, found) < -0.5
    assert np.all(found < budgets**-0.5)


def test_softplus_one_proj_follows_the_numpy_loop():
    optimizer = baselines.softplus_one_proj(
        inside(), learning_rate=lambda t: 1 / (t + 9.0), penalty=1.5, smoothing=0.4
    )
    _, answers, _ = trajectory(optimizer, loss, START, 300, NOISE)
    x, seen = START, []
    for t, noise in enumerate(NOISE):
        seen.append(x)
        c, normal = worst(x)
        x = x - (x - TARGET + noise + 1.5 * normal / (1 + np.exp(-1.5 * c / 0.4))) / (t + 9)
    np.testing.assert_allclose(answers[-1], np.mean(seen, axis=0), atol=1e-12)


def test_softplus_one_proj_gap_is_log_t_over_t():
    def build(steps):
        return baselines.softplus_one_proj(
            inside(),
            learning_rate=lambda t: 1 / (t + 1.0),
            penalty=1.5,
            smoothing=jnp.log(steps) / steps,
            domain=cx.sets.l2_ball(2.0),
        )

    budgets = 4 ** np.arange(3, 8)
    assert slope(budgets, gaps(build, budgets) / np.log(budgets)) < -0.9


def test_log_t_follows_the_numpy_loop():
    optimizer = baselines.log_t(cx.sets.l2_ball(), learning_rate=0.3, strong_convexity=0.5)
    # ⌈4/0.15⌉ = 27 iterations an epoch, on means of ⌈1.8⌉ = 2 gradients and then of 4.
    rows = np.random.default_rng(1).normal(size=(2 * 27 * (2 + 4), 3))
    points, answers, states = trajectory(optimizer, loss, START, len(rows), rows)
    w, noise = START, iter(rows)

    def gradient(x, batch):
        return x - TARGET + np.mean([next(noise) for _ in range(batch)], axis=0)

    for batch, end in ((2, 107), (4, 323)):
        leading = []
        for _ in range(27):
            leading.append(onto_ball(w - 0.3 * gradient(w, batch), 1))
            w = onto_ball(w - 0.3 * gradient(leading[-1], batch), 1)
        w = np.mean(leading, axis=0)
        np.testing.assert_allclose([points[end], answers[end]], [w, w], atol=1e-12)
    np.testing.assert_array_equal(answers[322], answers[107])
    assert (states.finished[-1], states.projections[-1]) == (2, 108)


def test_log_t_gap_is_one_over_t():
    budgets = 100 * (2 ** np.arange(2, 9) - 1)
    optimizer = baselines.log_t(cx.sets.l2_ball(), learning_rate=6**-0.5, strong_convexity=1.0)
    assert -1.15 < slope(budgets, gaps(lambda _: optimizer, budgets)) < -0.85


def test_log_t_counts_the_projections_that_execute():
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return x

    ball = cx.sets.from_projection(counted)
    optimizer = baselines.log_t(ball, learning_rate=6**-0.5, strong_convexity=1.0)
    _, _, states = trajectory(optimizer, loss, START, 300, NOISE)
    jax.effects_barrier()
    assert len(calls) == optax.tree.get(states, "projections")[-1] == 40


@pytest.mark.long
@pytest.mark.usefixtures("quick_compilation")
def test_epoch_sgd_reports_a_failed_projection():
    empty = cx.constraints.linear(np.ones((2, 3)), [1.0, -np.inf], [np.inf, 0.0])
    optimizer = baselines.epoch_sgd(empty, learning_rate=0.1)
    assert cx.run(optimizer, lambda x: x @ x, START, steps=2).status == cx.Status.INFEASIBLE
