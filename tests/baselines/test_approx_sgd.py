"""ApproxSGD, against a NumPy loop that looks at every constraint at every event."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax import baselines
from tests.tools import slope, trajectory


def stepper(family):
    """From a point and a step to the point reached and the constraints checked."""
    optimizer = baselines.approx_sgd(family, learning_rate=1.0)

    @jax.jit
    def step(x, direction):
        updates, state = optimizer.update(optax.tree.scale(-1, direction), optimizer.init(x), x)
        return optax.apply_updates(x, updates), cx.constraint_checks(state)

    return step


def slide(x, step, low, high):
    label, left = np.arange(x.size), 1.0
    while True:
        speed = np.array([step[label == own].mean() for own in label])
        closing = speed[low] - speed[high]
        times = np.where(closing > 0, (x[high] - x[low]) / np.maximum(closing, 1e-300), np.inf)
        first = np.argmin(times)
        if times[first] >= left:
            return x + left * speed
        x, left = x + times[first] * speed, left - times[first]
        label[label == label[high[first]]] = label[low[first]]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("shape", "signs"), [((2,) * 5, (1,) * 5), ((4, 3, 3), (1, 0, -1))])
def test_follows_the_numpy_loop(shape, signs):
    family, rng = cx.constraints.monotonic(shape, signs), np.random.default_rng(0)
    low, high, step = np.asarray(family.low), np.asarray(family.high), stepper(family)
    ramp = np.tensordot(signs, np.indices(shape), 1).ravel()
    for density in (0.1, 0.3, 1.0) * 10:
        x = ramp + rng.uniform(0, 0.9, ramp.size)
        direction = 4 * rng.normal(size=x.size) * (rng.random(x.size) < density)
        np.testing.assert_allclose(
            step(x, direction)[0], slide(x, direction, low, high), atol=1e-12
        )


def test_small_cases_and_their_checks():
    step = stepper(cx.constraints.monotonic(4))
    x = jnp.array([0.0, 1.0, 2.0, 3.0])
    assert step(x, jnp.zeros(4))[1] == 0
    found, checks = step(x, jnp.array([0, 0.5, 0, 0]))
    np.testing.assert_array_equal(found, [0, 1.5, 2, 3])
    assert checks == 2
    np.testing.assert_allclose(step(x, jnp.array([0, -4.0, 0, 0]))[0], [-1.5, -1.5, 2, 3])
    np.testing.assert_allclose(step(jnp.zeros(4), jnp.array([0, 3.0, 0, 0]))[0], [0, 1, 1, 1])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_number_that_is_not_finite_ends_the_step_and_shows(bad):
    step = stepper(cx.constraints.monotonic((2, 2)))
    x, direction = jnp.arange(4.0), jnp.array([5.0, 0, 0, -5.0])
    assert not np.isfinite(step(x.at[1].set(bad), direction)[0]).all()
    assert not np.isfinite(step(x, direction.at[1].set(bad))[0]).all()


def test_stays_feasible_in_float32_with_fewer_checks_than_there_are_constraints():
    shape, rng = (2,) * 8, np.random.default_rng(0)
    family = cx.constraints.monotonic(shape).on("lattice")
    optimizer = baselines.approx_sgd(
        family,
        learning_rate=lambda t: 4 / jnp.sqrt(t + 1.0),
        domain=cx.sets.box(-2.0, 2.0),
        answer="last",
    )

    def loss(params, point):
        predicted = cx.lattice.interpolate(params["lattice"], point) + params["bias"] / 4
        return (predicted - jnp.sin(2 * point).mean()) ** 2 / 2

    start = {"bias": jnp.zeros(()), "lattice": jnp.zeros(shape)}
    points, _, states = trajectory(optimizer, loss, start, 1000, rng.random((1000, 8), "float32"))
    assert jax.vmap(family.violation)(points).max() <= 2 * np.spacing(np.float32(2))
    assert np.ptp(points["lattice"][-1]) > 0.1
    assert points["bias"][-1] != 0
    assert cx.constraint_checks(states)[-1] < 1000 * family.size(start)


@pytest.mark.usefixtures("x64")
def test_converges_to_the_isotonic_regression():
    family, rng = cx.constraints.monotonic((3, 3)), np.random.default_rng(0)
    target = np.indices((3, 3)).sum(axis=0).ravel() + 1.5 * rng.normal(size=9)
    x = cp.Variable(9)
    ordered = x[np.asarray(family.low)] <= x[np.asarray(family.high)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [ordered]).solve()
    assert np.linalg.norm(x.value - target) > 1

    optimizer = baselines.approx_sgd(family, learning_rate=lambda t: 9 / (t + 9.0))
    entries = rng.integers(9, size=4**7)
    answers = trajectory(
        optimizer, lambda x, i: (x - target)[i] ** 2 / 2, np.zeros(9), 4**7, entries
    )[1]
    steps = 4 ** np.arange(3, 8)
    errors = np.sum((answers[steps - 1] - x.value) ** 2, axis=1)
    assert slope(steps, errors) < -0.8


def test_other_families_are_refused():
    with pytest.raises(TypeError, match=r"constraints\.monotonic"):
        baselines.approx_sgd(cx.constraints.linear(np.eye(2), upper=0), learning_rate=0.1)
