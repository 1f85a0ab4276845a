"""AdaGrad, AMSGrad, AcceleGrad and AXGD, on least squares."""

import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from constrax import baselines
from tests.tools import onto_ball, slope, trajectory

pytestmark = pytest.mark.usefixtures("x64")

# A spectrum that reaches down to 1e-8 keeps every method at its rate for convex losses.
CURVATURE = np.logspace(-8, 0, 50)
TARGET = np.random.default_rng(0).choice([-1.0, 1.0], 50) / np.sqrt(50)
START = np.zeros(50)
STEPS = 2 ** np.arange(6, 13)


def loss(x):
    return (x - TARGET) ** 2 @ CURVATURE / 2


def gradient(x):
    return CURVATURE * (x - TARGET)


def boundary_optimum():
    """The minimum over a ball that does not hold the target, by its multiplier 0.1."""
    x = CURVATURE * TARGET / (CURVATURE + 0.1)
    return x, np.linalg.norm(x)


def answers_of(optimizer, steps=STEPS[-1]):
    return trajectory(optimizer, loss, START, steps)[1]


def test_scalar_adagrad_follows_the_numpy_loop():
    found = answers_of(baselines.scalar_adagrad(cx.sets.l2_ball(0.2), learning_rate=0.1), 30)
    seen, squares = [START], 0
    for _ in range(29):
        g = gradient(seen[-1])
        squares += g @ g
        seen.append(onto_ball(seen[-1] - 0.1 * g / np.sqrt(squares), 0.2))
    np.testing.assert_allclose(found[-1], np.mean(seen, axis=0), atol=1e-12)


def test_scalar_adagrad_gap_is_one_over_t_on_a_smooth_loss():
    found = answers_of(baselines.scalar_adagrad(cx.sets.l2_ball(), learning_rate=2**0.5))
    assert slope(STEPS, loss(found[STEPS - 1])) < -0.95


def test_projected_amsgrad_follows_the_numpy_loop():
    optimizer = baselines.projected_amsgrad(
        cx.sets.l2_ball(0.2), learning_rate=0.02, b1=0.8, b2=0.9
    )
    x, m, v, top = START, 0, 0, 0
    for t, found in enumerate(answers_of(optimizer, 30), 1):
        m, v = 0.8 * m + 0.2 * gradient(x), 0.9 * v + 0.1 * gradient(x) ** 2
        top = np.maximum(top, v / (1 - 0.9**t))
        x = onto_ball(x - 0.02 * m / (1 - 0.8**t) / (np.sqrt(top) + 1e-8), 0.2)
        np.testing.assert_allclose(found, x, atol=1e-12)


def test_projected_amsgrad_is_right_on_a_box_and_off_on_a_ball():
    def rate(count):
        return 0.1 / jnp.sqrt(count + 1.0)

    box = cx.sets.box(-0.1, 0.2)
    found = answers_of(baselines.projected_amsgrad(box, learning_rate=rate))[-1]
    # Entries whose gradients are below AMSGrad's ε of 1e-8 take shorter steps.
    full = np.abs(gradient(START)) > 1e-8
    np.testing.assert_allclose(found[full], np.clip(TARGET, -0.1, 0.2)[full], atol=1e-6)
    optimum, radius = boundary_optimum()
    found = answers_of(baselines.projected_amsgrad(cx.sets.l2_ball(radius), learning_rate=rate))
    assert np.linalg.norm(found[-1] - optimum) > radius / 2


@pytest.mark.parametrize("project", [False, True])
def test_accelegrad_follows_the_numpy_loop(project):
    optimizer = baselines.accelegrad(
        cx.sets.l2_ball(0.2), diameter=0.4, lipschitz=0.5, project=project
    )
    y, z, squares, ys, alphas = START, START, 0.25, [], []
    for t, found in enumerate(answers_of(optimizer, 30)):
        alpha = max(1, (t + 1) / 4)
        x = z / alpha + (1 - 1 / alpha) * y
        g = gradient(x)
        squares += alpha**2 * g @ g
        eta = 0.8 / np.sqrt(squares)
        z = onto_ball(z - alpha * eta * g, 0.2)
        y = onto_ball(x - eta * g, 0.2) if project else x - eta * g
        ys, alphas = [*ys, y], [*alphas, alpha]
        np.testing.assert_allclose(found, np.average(ys, axis=0, weights=alphas), atol=1e-12)


def test_accelegrad_gap_is_one_over_t_squared():
    found = answers_of(baselines.accelegrad(cx.sets.l2_ball(1.1), diameter=2.2))
    assert slope(STEPS, loss(found[STEPS - 1])) < -1.9


def test_accelegrad_leaves_the_domain_unless_projected():
    optimum, radius = boundary_optimum()
    ball = cx.sets.l2_ball(radius)
    assert not ball.contains(answers_of(baselines.accelegrad(ball, diameter=2 * radius))[-1])
    found = answers_of(baselines.accelegrad(ball, diameter=2 * radius, project=True))[-1]
    assert ball.contains(found)
    np.testing.assert_allclose(found, optimum, atol=1e-4)


def test_axgd_follows_the_numpy_loop():
    points, answers, _ = trajectory(
        baselines.axgd(cx.sets.l2_ball(0.2), smoothness=1.5), loss, START, 60
    )
    x, z, total = START, START, 0
    for t in range(1, 31):
        a = (t + 1) / 3
        total += a
        ahead = x + a / total * (onto_ball(z, 0.2) - x)
        x = x + a / total * (onto_ball(z - a * gradient(ahead), 0.2) - x)
        z = z - a * gradient(x)
        np.testing.assert_allclose(points[2 * t - 3] if t > 1 else START, ahead, atol=1e-12)
        np.testing.assert_allclose([points[2 * t - 2], answers[2 * t - 1]], [x, x], atol=1e-12)


@pytest.mark.parametrize("on_boundary", [False, True])
def test_axgd_meets_its_bound(on_boundary):
    optimum, radius = boundary_optimum() if on_boundary else (TARGET, 1.1)
    found = answers_of(baselines.axgd(cx.sets.l2_ball(radius), smoothness=1.0))
    t = STEPS // 2
    gaps = loss(found[STEPS - 1]) - loss(optimum)
    # ‖x* − x₀‖² / 2, over the sum of the weights.
    assert np.all(gaps <= optimum @ optimum / 2 / (t * (t + 3) / 4))
    assert slope(t, gaps) < -1.9
