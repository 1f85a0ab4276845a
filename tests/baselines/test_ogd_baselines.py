"""Long-term OGD and A-OGD, on noisy linear losses over the ℓ1 ball in the plane."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from constrax import baselines
from tests.tools import onto_ball, slope, trajectory

pytestmark = pytest.mark.usefixtures("x64")

FACES = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])
COSTS = np.random.default_rng(0).uniform([0, 0], [1.2, 0.8], size=(2**16, 2))
START = np.array([0.1, -0.2])
G = np.sqrt(2)

either_form = pytest.mark.parametrize("clipped", [False, True])


def faces():
    return cx.constraints.linear(FACES, upper=1.0)


@either_form
def test_long_term_ogd_follows_the_numpy_loop(clipped):
    optimizer = baselines.long_term_ogd(
        faces(), learning_rate=0.1, sigma=2.0, domain=cx.sets.l2_ball(), clipped=clipped
    )
    _, answers, states = trajectory(optimizer, jnp.dot, START, 200, COSTS[:200])
    x, weights = START, np.zeros(4)
    for t, cost in enumerate(COSTS[:200]):
        c = FACES @ x - 1
        x = onto_ball(x - 0.1 * (cost + (weights * (c > 0) if clipped else weights) @ FACES), 1)
        c = np.maximum(c, 0) if clipped else c
        weights = np.maximum(weights + 0.1 * (c - 0.2 * weights), 0)
        np.testing.assert_allclose(answers[t], x, atol=1e-12)
    np.testing.assert_allclose(cx.multipliers(states)[-1], weights, atol=1e-12)
    assert weights.max() > 0.1


@either_form
def test_adaptive_ogd_follows_the_numpy_loop(clipped):
    optimizer = baselines.adaptive_ogd(
        faces(), radius=2.0, lipschitz=G, trade_off=0.6, domain=cx.sets.l2_ball(2), clipped=clipped
    )
    _, answers, states = trajectory(optimizer, jnp.dot, START, 200, COSTS[:200])
    x, weight = START, 0.0
    for t, cost in enumerate(COSTS[:200], 1):
        face = FACES[np.argmax(FACES @ x)]
        c, theta = face @ x - 1, 6 * 2 * G / t**0.6
        normal, c = (face * (c > 0), max(c, 0)) if clipped else (face, c)
        x = onto_ball(x - 2 / (G * t**0.6) * (cost + weight * normal), 2)
        weight = max(weight + (c - theta * weight) / (theta * (t + 1)), 0)
        np.testing.assert_allclose(answers[t - 1], x, atol=1e-10)
    np.testing.assert_allclose(cx.multipliers(states)[-1], [weight], atol=1e-10)


@either_form
@pytest.mark.parametrize("adaptive", [False, True])
def test_regret_and_violations_grow_no_faster_than_the_theorems_allow(adaptive, clipped):
    shared = {"domain": cx.sets.l2_ball(), "clipped": clipped}

    def measures(steps):
        """The regret, and the sums of c = ‖x‖₁ − 1 and of [c]₊."""
        settings = cx.theory.clipped_ogd(steps=steps, size=4, lipschitz=G, radius=1.0)
        optimizer = (
            baselines.adaptive_ogd(faces(), radius=1.0, lipschitz=G, **shared)
            if adaptive
            else baselines.long_term_ogd(faces(), **settings, **shared)
        )

        def step(t, carry):
            x, state, sums = carry
            cost, c = jnp.asarray(COSTS)[t], jnp.abs(x).sum() - 1
            updates, state = optimizer.update(cost, state, x)
            return x + updates, state, sums + jnp.array([cost @ x, c, jnp.maximum(c, 0)])

        return jax.lax.fori_loop(0, steps, step, (START, optimizer.init(START), np.zeros(3)))[2]

    horizons = 4 ** np.arange(6, 9)
    losses, total, positive = np.transpose(jax.lax.map(measures, horizons))
    regret = losses + np.cumsum(COSTS, axis=0)[horizons - 1].max(axis=1)
    assert np.all(regret < 2 * G * np.sqrt(horizons))
    assert slope(horizons, positive if clipped else np.maximum(total, 1)) < 0.75


def test_multipliers_have_the_sign_of_their_bound():
    # The optimum is (1, -1, 0.5); a row with no bounds keeps a multiplier of 0.
    family = cx.constraints.linear(np.eye(3), [-1, -1, -np.inf], [1, 1, np.inf])
    optimizer = baselines.long_term_ogd(family, learning_rate=0.1, sigma=0.0)

    def loss(x):
        return jnp.sum((x - jnp.array([2.0, -3.0, 0.5])) ** 2) / 2

    states = trajectory(optimizer, loss, np.zeros(3), 600)[2]
    last = jax.tree.map(lambda leaf: leaf[-1], states)
    np.testing.assert_allclose(cx.multipliers(last), [1, -2, 0], atol=1e-8)
