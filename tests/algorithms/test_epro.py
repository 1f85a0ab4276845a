import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from tests.tools import onto_ball, slope, soft_threshold, trajectory

pytestmark = pytest.mark.usefixtures("x64")

TARGET = np.array([2.0, -1.0, 0.05, 1.0])
BALL = cx.constraints.norm_bound(1.0)


def loss(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def gradient(x, penalty):
    norm = np.linalg.norm(x)
    return x - TARGET + (penalty * x / norm if norm > 1 else 0)


@pytest.mark.parametrize("strength", [None, 0.1])
def test_epro_sgd_matches_algorithm_1(strength):
    x, eta, length, path, answers = np.zeros(4), 0.3, 8, [], []
    for _ in range(3):
        points = []
        for _ in range(length):
            points.append(x)
            x = soft_threshold(x - eta * gradient(x, 3.0), eta * (strength or 0))
            path.append(x)
        path[-1] = x = onto_ball(np.mean(points, axis=0), 1 - 1e-9)
        answers.append(x)
        eta, length = eta / 2, 2 * length
    # A radius just inside keeps rounding from deciding whether an epoch's first point is feasible.
    optimizer = cx.epro_sgd(
        BALL,
        learning_rate=0.3,
        penalty=3.0,
        projection=cx.sets.l2_ball(1 - 1e-9),
        prox=strength and cx.prox.l1(strength),
    )
    found, found_answers, states = trajectory(optimizer, loss, jnp.zeros(4), 60)
    np.testing.assert_allclose(found[:56], path, atol=1e-12)
    np.testing.assert_allclose(found_answers[[7, 23, 59]], answers, atol=1e-12)
    assert cx.finished_stages(states)[[6, 7, 59]].tolist() == [0, 1, 3]


def numpy_orda(start, eta, steps, penalty, strength):
    x = z = start
    total, queries = 0, []
    for t in range(1, steps + 1):
        theta, nu = 2 / (t + 1), 2 / t
        u = (1 - theta) * x + theta * z
        g = gradient(u, penalty)
        total = total + g / nu
        weight = theta * nu * (t + 1) ** 1.5 / eta
        z = soft_threshold(start - theta * nu * total / weight, strength / weight)
        x = soft_threshold(u - g * eta / t**1.5, strength * eta / t**1.5)
        queries.append(u)
    return x, queries


def test_orda_matches_algorithm_2():
    x, queries = numpy_orda(np.ones(4), 2.0, 30, 0.0, 0.1)
    optimizer = cx.orda(learning_rate=2.0, prox=cx.prox.l1(0.1))
    path, answers, _ = trajectory(optimizer, loss, jnp.ones(4), 30)
    np.testing.assert_allclose(path[:-1], queries[1:], atol=1e-12)
    np.testing.assert_allclose(answers[-1], x, atol=1e-12)


def test_epro_orda_matches_algorithm_3():
    x, path = np.zeros(4), []
    for epoch in range(3):
        x, queries = numpy_orda(x, 2.0 / 2 ** (epoch / 2), 16 * 2**epoch + 1, 3.0, 0.1)
        x = onto_ball(x, 1 - 1e-9)
        path += queries
    steps = cx.theory.whole_stages(200, first_stage=16, extra_steps=1)
    assert steps == len(path)
    optimizer = cx.epro_orda(
        BALL,
        learning_rate=2.0,
        penalty=3.0,
        projection=cx.sets.l2_ball(1 - 1e-9),
        prox=cx.prox.l1(0.1),
    )
    found, answers, _ = trajectory(optimizer, loss, jnp.zeros(4), steps)
    np.testing.assert_allclose(found[:-1], path[1:], atol=1e-11)
    np.testing.assert_allclose(answers[-1], x, atol=1e-11)


@pytest.mark.parametrize("name", ["epro_sgd", "epro_orda"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_gap_falls_as_one_over_t_within_the_theorems_bound(name):
    # Within radius 2, with noise of norm at most 1.
    g1 = 2 + np.linalg.norm(TARGET) + 1
    settings = getattr(cx.theory, name)(strong_convexity=1.0, loss_bound=g1)
    optimizer = getattr(cx, name)(BALL, **settings)
    first, extra = settings["first_epoch"], int(name == "epro_orda")
    ends = np.cumsum(first * 2 ** np.arange(12) + extra)

    def gaps(key):
        result = cx.run(
            optimizer,
            lambda x, noise: loss(x) + noise @ x,
            jnp.zeros(4),
            steps=int(ends[-1]),
            data=lambda key: jax.random.uniform(key, (4,), minval=-0.5, maxval=0.5),
            key=key,
            metrics=lambda x, state: {"x": cx.solution(state, x)},
            record_every=1,
        )
        answers = result.history["x"][ends - 1]
        return jax.vmap(loss)(answers) - loss(onto_ball(TARGET, 1)), jax.vmap(BALL.violation)(
            answers
        )

    found, violations = jax.jit(jax.vmap(gaps))(jax.random.split(jax.random.key(0), 16))
    mean, mu, penalty = np.mean(found, axis=0), 2, settings["penalty"]
    assert violations.max() < 1e-12
    assert slope(ends[4:], mean[4:]) < -0.85
    if name == "epro_sgd":
        assert np.all(mean <= 32 * mu**2 * (g1**2 + penalty**2) / (ends + 8))
    else:
        assert np.all(mean <= 68 * mu**2 * (3 * g1 + 2 * penalty) ** 2 / (ends + 17))


@pytest.mark.parametrize("mapped", [False, True])
def test_at_most_log_t_projections_execute(mapped):
    calls, steps = [], 1000

    def projection(x):
        jax.debug.callback(calls.append, x)
        return cx.sets.l2_ball(1.0).project(x)

    optimizer = cx.epro_sgd(BALL, learning_rate=0.1, penalty=3.0, projection=projection)
    lift = jax.vmap if mapped else lambda fn: fn
    params = jnp.zeros((3, 4) if mapped else 4)
    state, update = lift(optimizer.init)(params), jax.jit(lift(optimizer.update))
    for _ in range(steps):
        updates, state = update(np.asarray(params) - TARGET, state, params)
        params = optax.apply_updates(params, updates)
    jax.effects_barrier()
    assert len(calls) == np.sum(cx.finished_stages(state))
    assert 0 < len(calls) / (3 if mapped else 1) <= np.log2(steps)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.long
def test_a_family_without_a_closed_form_is_projected_by_the_solver():
    def run(lower):
        family = cx.constraints.linear(np.tile(np.eye(4), (2, 1)), lower, np.repeat([0.5, 9], 4))
        optimizer = cx.epro_sgd(family, learning_rate=0.5, penalty=6.0)
        return cx.run(optimizer, loss, jnp.zeros(4), steps=8184)

    lowers = np.stack([np.full(8, -0.5), np.repeat([-0.5, 1.0], 4)])
    result = jax.jit(jax.vmap(run))(lowers)
    assert result.status.tolist() == [cx.Status.FINISHED, cx.Status.INFEASIBLE]
    np.testing.assert_allclose(result.solution[0], np.clip(TARGET, -0.5, 0.5), atol=0.01)


def test_the_nearest_definite_matrix_is_found_from_the_identity():
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    spectrum = np.r_[-0.5, -0.5, -0.2, np.linspace(0.3, 2, 27)]
    target = (vectors * spectrum) @ vectors.T
    optimizer = cx.epro_sgd(cx.constraints.min_eigenvalue(0.1), learning_rate=0.5, penalty=3.0)
    result = cx.run(optimizer, lambda a: jnp.sum((a - target) ** 2) / 2, jnp.eye(30), steps=2040)
    expected = (vectors * np.maximum(spectrum, 0.1)) @ vectors.T
    np.testing.assert_allclose(result.solution, expected, atol=3e-3)
    assert np.linalg.eigvalsh(result.solution)[0] > 0.1 - 1e-12


@pytest.mark.long
@pytest.mark.usefixtures("quick_compilation")
def test_a_set_as_prox_holds_in_the_answer_even_if_the_penalty_is_too_small():
    budget = cx.constraints.linear(np.ones(4), upper=0.5)
    optimizer = cx.epro_sgd(budget, learning_rate=0.5, penalty=0.5, prox=cx.sets.non_negative())
    answer = cx.run(optimizer, loss, jnp.zeros(4), steps=504).solution
    np.testing.assert_allclose(answer, [0.5, 0, 0, 0], atol=1e-5)
