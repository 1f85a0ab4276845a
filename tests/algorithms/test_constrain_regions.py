"""Training under constraints on a region, against closed forms and an attack of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from benchmarks import regions
from constrax.constraints import for_all
from tests.tools import trajectory

TARGET = np.array([3.0, -4.0])
KEY = jax.random.key(0)


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def in_the_disc(unit=1.0):
    """The unit disc, as all of its tangents."""

    def tangent(x, angle):
        return unit * (x[0] * jnp.cos(angle) + x[1] * jnp.sin(angle) - 1)

    return for_all(tangent, cx.sets.box(-np.pi, np.pi), starts=8)


def adam(steps):
    return optax.adam(optax.cosine_decay_schedule(0.05, steps))


@pytest.mark.long
@pytest.mark.usefixtures("quick_compilation")
def test_the_points_and_their_multipliers_find_the_tangent_in_any_unit():
    def trained(unit):
        family = cx.constraints.concatenate(disc=in_the_disc(unit))
        optimizer = cx.constrain(adam(2000), family)
        return cx.run(optimizer, distance, jnp.zeros(2), steps=2000, constraints=family)

    units = jnp.array([1e-3, 1.0, 1e3])
    result = jax.vmap(trained)(units)
    np.testing.assert_allclose(result.solution, np.tile(TARGET / 5, (3, 1)), atol=2e-3)
    assert result.searched and np.all(result.status == cx.Status.FINISHED)
    assert result.feasible.all()
    points, _, values = result.multipliers["disc"]
    np.testing.assert_allclose(values.sum(axis=1) * units, 4, rtol=2e-2)
    angles = np.average(points, axis=1, weights=values)
    np.testing.assert_allclose(angles, np.arctan2(-4, 3), atol=1e-2)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.long
def test_outputs_in_unlike_units_hold_on_a_ball_beside_other_rows():
    def both(x, u):
        return jnp.stack([1e3 * (x["a"] @ u - 1), 1e-3 * (x["b"] @ u - 2)])

    eased = optax.linear_schedule(1.0, 0.0, 200)
    family = cx.constraints.concatenate(
        cx.constraints.with_bound(for_all(both, cx.sets.l2_ball(), shape=2), eased).on("pair"),
        cx.constraints.inequality(lambda x: x["c"] - 1),
    )

    def loss(x):
        return distance(x["pair"]["a"]) + distance(x["pair"]["b"]) + (x["c"] - 2) ** 2

    start = {"pair": {"a": jnp.zeros(2), "b": jnp.zeros(2)}, "c": jnp.zeros(())}
    _, answers, states = trajectory(cx.constrain(adam(1500), family, checks=65), loss, start, 1500)
    np.testing.assert_allclose(answers["pair"]["a"][-1], TARGET / 5, atol=1e-2)
    np.testing.assert_allclose(answers["pair"]["b"][-1], 2 * TARGET / 5, atol=1e-2)
    np.testing.assert_allclose(answers["c"][-1], 1, atol=1e-2)
    assert cx.constraint_checks(jax.tree.map(lambda leaf: leaf[-1], states)) == 1500 * 65


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    "make",
    [
        lambda family: cx.full_touch(family, learning_rate=0.01, penalty=8.0),
        lambda family: cx.light_touch(family, learning_rate=0.005, penalty=8.0, key=KEY),
        lambda family: cx.sasc(family, learning_rate=0.1, key=KEY),
    ],
    ids=["full_touch", "light_touch", "sasc"],
)
def test_the_papers_methods_draw_from_the_region(make):
    _, answers, _ = trajectory(make(in_the_disc()), distance, jnp.zeros(2), 4000)
    np.testing.assert_allclose(answers[-1], TARGET / 5, atol=0.1)


@pytest.mark.long
def test_a_network_rises_on_all_of_five_dimensions():
    fn = regions.KINDS["monotone"]
    train = jax.jit(regions.train, static_argnums=(0, 1, 2))
    (free, _), (held, _) = (train(fn, 5, method, KEY) for method in ("free", "region"))
    before, after = (regions.attack(fn, params, 5, KEY) for params in (free, held))
    assert after < 1e-3 * before
    reported = for_all(fn, cx.sets.box(jnp.zeros(5), 1)).violation(held)
    assert after < reported + 1e-5 * before
