import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from tests.tools import slope, soft_threshold, trajectory

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(2)
A = rng.normal(size=(8, 4))
UNIT = A / np.linalg.norm(A, axis=1, keepdims=True)
TARGET = np.array([2.0, -1.0, 0.5, 1.0])
KEY = jax.random.key(0)


def loss(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def solve(objective, constraints=()):
    problem = cvxpy.Problem(cvxpy.Minimize(objective), list(constraints))
    problem.solve(cvxpy.CLARABEL)
    return problem.value


@pytest.mark.parametrize("strongly_convex", [False, True])
def test_matches_algorithm_1_given_its_draws(strongly_convex):
    optimizer = cx.sasc(
        cx.constraints.linear(A, -0.5, 0.3),
        learning_rate=0.4,
        key=KEY,
        growth=1.5,
        first_stage=3,
        strongly_convex=strongly_convex,
        batch_size=2,
        prox=cx.prox.l1(0.2),
    )
    steps = cx.theory.whole_stages(70, first_stage=3, growth=1.5)
    found, answers, states = trajectory(optimizer, loss, jnp.zeros(4), steps)
    x, path, draws = np.zeros(4), [], iter(states.inner[0].sampled)
    for s in range(6):
        alpha = 0.4 * 1.5 ** (-s if strongly_convex else -s / 2)
        beta = 4 * alpha * np.max(np.sum(A**2, axis=1))
        points = []
        for _ in range(int(3 * 1.5**s)):
            rows = A[next(draws)]
            z = rows @ x
            direction = x - TARGET + rows.T @ (z - np.clip(z, -0.5, 0.3)) / beta / 2
            x = soft_threshold(x - alpha * direction, 0.2 * alpha)
            points.append(x)
        mean = np.mean(points, axis=0)
        x = mean if strongly_convex else x
        path += [*points[:-1], x]
    np.testing.assert_allclose(found, path, atol=1e-12)
    np.testing.assert_allclose(answers[-1], mean, atol=1e-12)


@pytest.mark.parametrize("strongly_convex", [False, True])
def test_rates_and_bounds_of_theorems_3_2_and_3_3(strongly_convex):
    x = cvxpy.Variable(4)
    rows = UNIT @ x <= 0.3
    best = solve(cvxpy.sum_squares(x - TARGET) / 2, [rows])
    family = cx.constraints.linear(UNIT, upper=0.3)
    # The rate shows once β is too small for the bias to saturate. In Case 1 the largest step that
    # the theorem allows takes tens of millions of steps to get there, so this one is smaller.
    constants = {"smoothness": 1, "strong_convexity": 1} if strongly_convex else {"smoothness": 50}
    settings = cx.theory.sasc(**constants)
    m0, alpha = settings["first_stage"], settings["learning_rate"]
    ends = np.cumsum(m0 * 2 ** np.arange(16))

    def answers(key):
        return cx.run(
            cx.sasc(family, key=key, **settings),
            loss,
            jnp.zeros(4),
            steps=int(ends[-1]),
            metrics=lambda x, state: {"x": cx.solution(state, x)},
            record_every=m0,
        ).history["x"][ends // m0 - 1]

    found = np.asarray(jax.jit(jax.vmap(answers))(jax.random.split(KEY, 4)))
    gap = np.mean(np.sum((found - TARGET) ** 2, axis=2) / 2, axis=0) - best
    distance = np.sqrt(np.mean(np.maximum(found @ UNIT.T - 0.3, 0) ** 2, axis=(0, 2)))
    power = 1 if strongly_convex else 0.5
    assert slope(ends[10:], abs(gap[10:])) < -0.9 * power
    assert slope(ends[10:], distance[10:]) < -0.9 * power

    # The paper's dual variable is a density over the uniform draw; ω = 2, ‖A‖ = 1 and σ_f = 0.
    y2, start, stages = 8 * np.sum(rows.dual_value**2), np.sum(x.value**2), np.log2(ends / m0)
    if strongly_convex:
        term = m0 / (alpha * (m0 - 1)) * start + stages * 4 * m0**2 * alpha / (m0 - 1) * y2
        c4 = 8 * alpha * m0
    else:
        c1 = np.sqrt(2 * m0) / (alpha * (m0 - 1))
        term, c4 = c1 * (start / 2 + stages * 2 * alpha**2 * m0 * y2), 4 * alpha * np.sqrt(2 * m0)
    assert np.all((gap * ends**power <= term) & (gap * ends**power >= -2 * c4 * y2 - term))
    assert np.all(distance * ends**power <= 2 * c4 * np.sqrt(y2) + 2 * np.sqrt(c4 * term))


def test_matrices_into_a_set():
    stack = rng.normal(size=(5, 2, 4))
    x = cvxpy.Variable(4)
    solve(cvxpy.sum_squares(x - TARGET), [cvxpy.norm(a @ x - 0.1) <= 1 for a in stack])
    family = cx.constraints.in_set(stack, cx.sets.l2_ball(1.0), offset=0.1)
    optimizer = cx.sasc(family, key=KEY, **cx.theory.sasc(smoothness=1, strong_convexity=1))
    found = cx.run(optimizer, loss, jnp.zeros(4), steps=200_000).solution
    np.testing.assert_allclose(found, x.value, atol=0.01)


def test_an_endless_stream_of_tangents_gives_the_ball():
    def tangents(normals):
        return cx.constraints.linear(
            normals / jnp.linalg.norm(normals, axis=1, keepdims=True), upper=1
        )

    settings = cx.theory.sasc(smoothness=1, strong_convexity=1)
    result = cx.run(
        cx.sasc(cx.constraints.streamed(tangents), key=KEY, operator_norm=1.0, **settings),
        lambda x, _: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2,
        jnp.zeros(2),
        steps=200_000,
        data=lambda key: jax.random.normal(key, (2,)),
        batch_size=4,
        key=KEY,
    )
    np.testing.assert_allclose(result.solution, [0.6, 0.8], atol=0.02)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_lipschitz_term_is_smoothed(constrained):
    offset, x = np.linspace(-1, 1, 8), cvxpy.Variable(4)
    objective = cvxpy.sum_squares(x - TARGET) / 2 + 3 * cvxpy.norm1(UNIT @ x - offset) / 8
    solve(objective, [cvxpy.sum(x) <= 0] if constrained else [])
    optimizer = cx.sasc(
        cx.constraints.linear(np.ones(4), upper=0) if constrained else None,
        key=KEY,
        lipschitz=cx.linear_terms(UNIT, cx.prox.l1(3.0), offset=offset),
        **cx.theory.sasc(smoothness=1, strong_convexity=1),
    )
    found = cx.run(optimizer, loss, jnp.zeros(4), steps=400_000).solution
    np.testing.assert_allclose(found, x.value, atol=0.02)
