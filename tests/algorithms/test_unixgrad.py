import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from tests.tools import onto_ball, slope, trajectory

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(3)
A = rng.normal(size=(40, 8))
B = A @ rng.normal(size=8)
START = np.full(8, 1 / 8)
SMOOTHNESS = np.linalg.norm(A, 2) ** 2 / 40


def loss(x):
    return jnp.mean((A @ x - B) ** 2) / 2


def gradient(x):
    return A.T @ (A @ x - B) / 40


def entropic_step(y, g):
    return y * np.exp(-g) / np.sum(y * np.exp(-g))


# The domain, the mirror step, the dual norm's order and D.
GEOMETRIES = {
    "euclidean": (cx.sets.l2_ball(1.0), lambda y, g: onto_ball(y - g, 1.0), 2, np.sqrt(2)),
    "entropic": (cx.sets.simplex(), entropic_step, np.inf, np.sqrt(np.log(8))),
}


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_matches_algorithm_2(geometry):
    domain, step, order, diameter = GEOMETRIES[geometry]
    y, weighted, variation, path = START, 0, 0, []
    for t in range(1, 16):
        eta, total = 2 * diameter / np.sqrt(1 + variation), t * (t + 1) / 2
        z = (t * y + weighted) / total
        hint = gradient(z)
        weighted = weighted + t * step(y, t * eta * hint)
        g = gradient(weighted / total)
        y = step(y, t * eta * g)
        variation += t**2 * np.linalg.norm(g - hint, order) ** 2
        path += [z, weighted / total]
    found, answers, _ = trajectory(cx.unixgrad(domain, geometry=geometry), loss, START, 31)
    np.testing.assert_allclose(found[:29], path[1:], atol=1e-10)
    np.testing.assert_allclose(answers[-2:], [path[-1]] * 2, atol=1e-10)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("optimistic", [False, True])
def test_the_templates_match_algorithm_1(geometry, optimistic):
    domain, step, _, _ = GEOMETRIES[geometry]
    y, g, leading = START, np.zeros(8), []
    for _ in range(12):
        leading.append(step(y, 0.2 * (g if optimistic else gradient(y))))
        g = gradient(leading[-1])
        y = step(y, 0.2 * g)
    make = cx.optimistic_mirror_descent if optimistic else cx.mirror_prox
    optimizer = make(domain, learning_rate=0.2, geometry=geometry)
    path, answers, _ = trajectory(optimizer, loss, START, 12 if optimistic else 24)
    np.testing.assert_allclose(
        path[:-1] if optimistic else path[::2], leading[optimistic:], atol=1e-12
    )
    np.testing.assert_allclose(answers[-1], np.mean(leading, axis=0), atol=1e-12)


@pytest.mark.parametrize("kind", ["smooth", "entropic", "kinks", "noise"])
@pytest.mark.usefixtures("quick_compilation")
def test_one_setting_gives_the_rates_and_bounds_of_all_four_theorems(kind):
    geometry = "entropic" if kind == "entropic" else "euclidean"
    domain, _, _, d = GEOMETRIES[geometry]
    x = cvxpy.Variable(8)
    inside = [x >= 0, cvxpy.sum(x) == 1] if kind == "entropic" else [cvxpy.norm(x) <= 1]
    objective = (
        cvxpy.norm1(A @ x - B / 8) / 40 if kind == "kinks" else cvxpy.sum_squares(A @ x - B) / 80
    )
    problem = cvxpy.Problem(cvxpy.Minimize(objective), inside)
    best = problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    f = (lambda x: jnp.mean(jnp.abs(A @ x - B / 8))) if kind == "kinks" else loss
    sigma = 3.0 * (kind == "noise")
    # Early noisy steps span the domain, which caps the gap below its asymptote.
    every = 1000 if kind == "noise" else 100

    def gaps(key):
        return cx.run(
            cx.unixgrad(domain, geometry=geometry),
            lambda x, noise: f(x) + sigma / np.sqrt(8) * noise @ x,
            START,
            steps=80 * every,
            data=lambda key: jax.random.normal(key, (8,)),
            key=key,
            metrics=lambda x, state: {"gap": f(cx.solution(state, x)) - best},
            record_every=every,
        ).history["gap"]

    gap = np.mean(jax.jit(jax.vmap(gaps))(jax.random.split(jax.random.key(0), 8)), axis=0)
    t = every // 2 * np.arange(1, 81)
    lipschitz = np.linalg.norm(A, axis=1).mean()
    bound = {
        "kinks": 6 * d / t**2 + 14 * lipschitz * d / np.sqrt(t),
        "noise": 224 * np.sqrt(14) * d**2 * SMOOTHNESS / t**2
        + 14 * np.sqrt(2) * sigma * d / t**0.5,
    }.get(kind, 20 * np.sqrt(7) * d**2 * SMOOTHNESS / t**2)
    assert np.all(gap <= bound)
    assert slope(t, gap) < (-0.45 if kind in ("kinks", "noise") else -1.9)


def test_tiny_gradients_need_a_small_accumulator():
    def answer(scale, accumulator):
        optimizer = cx.unixgrad(cx.sets.l2_ball(1.0), initial_accumulator=accumulator)
        return cx.run(optimizer, lambda x: scale * loss(x), START, steps=200).solution

    plain, crawling, rescaled = jax.vmap(answer)(np.array([1, 1e-6, 1e-6]), np.array([1, 1, 1e-12]))
    np.testing.assert_allclose(rescaled, plain, atol=1e-9)
    assert loss(crawling) > 1.5 * loss(plain)


def test_entropic_steps_on_each_row_from_a_vertex():
    target = np.array([[0.5, 1.5, 0.0], [1.0, 0.4, 0.6]])
    optimizer = cx.unixgrad(cx.sets.simplex(2.0, axis=1), geometry="entropic")
    result = cx.run(optimizer, lambda x: jnp.sum((x - target) ** 2), 2 * np.eye(2, 3), steps=2000)
    np.testing.assert_allclose(result.solution, target, atol=1e-2)


def test_starts_on_the_boundary():
    optimizer = cx.unixgrad(cx.sets.box(-1, 1))
    result = cx.run(optimizer, lambda x: -x[0], [1.0, 0.0], steps=20)
    np.testing.assert_array_equal(result.solution, [1, 0])


def test_mirror_prox_in_a_partition():
    descent = cx.mirror_prox(learning_rate=0.1)
    optimizer = optax.partition(
        {"x": descent, "y": optax.chain(optax.scale(-1.0), descent)}, {"x": "x", "y": "y"}
    )
    params = {"x": jnp.array(1.0), "y": jnp.array(2.0)}
    path, answers, _ = trajectory(optimizer, lambda p: p["x"] * p["y"], params, 2)
    np.testing.assert_allclose([path["x"][1], path["y"][1]], [0.79, 2.08])
    np.testing.assert_allclose([answers["x"][1], answers["y"][1]], [0.8, 2.1])
