"""Training runs that once ended in a wrong model: each is a kind of problem, not an instance."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import constrax as cx
from tests.algorithms.test_constrain import KEY, A, adam, bowl, least_bowl, train

pytestmark = pytest.mark.usefixtures("quick_compilation")

C = cx.constraints
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def digits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return jnp.asarray(images[order] / 16, "float32"), jnp.asarray(labels[order])


def matrices(key, *widths):
    shapes = zip(jax.random.split(key, len(widths) - 1), widths[:-1], widths[1:], strict=True)
    return [jax.random.normal(key, (m, n)) / m**0.5 for key, m, n in shapes]


@pytest.mark.long
@pytest.mark.parametrize("form", ["inequality", "returned"])
def test_sparsity_gates_close_slowly_enough_for_the_useful_ones_to_stay_open(form):
    (images, labels), steps, known = digits(), 4000, 1400

    def scores(params, x, noise=0.0):
        gates = jnp.clip(1.2 * jax.nn.sigmoid(1.5 * (params["gates"] + noise)) - 0.1, 0, 1)
        hidden = jax.nn.relu((x * gates[:1]) @ params["weights"][0] + params["bias"][None])
        return (hidden * gates[1:]) @ params["weights"][1]

    def excess(params):
        return jax.nn.sigmoid(params["gates"] + 1.6).mean(axis=1) - 0.2

    def draw(key):
        for_rows, for_noise = jax.random.split(key)
        return jax.random.randint(for_rows, (32,), 0, known), jax.random.logistic(
            for_noise, (2, 64)
        )

    def loss(params, batch):
        value = cross_entropy(scores(params, images[batch[0]], batch[1]), labels[batch[0]]).mean()
        return (value, {"density": excess(params)}) if form == "returned" else value

    def graded(rate, key):
        family = C.returned({"density": 2}) if form == "returned" else C.inequality(excess)
        start = {"weights": matrices(key, 64, 64, 10), "bias": jnp.zeros(64)}
        start["gates"] = jnp.full((2, 64), 2.0)
        optimizer = cx.constrain(adam(rate, steps), family)
        found = cx.run(optimizer, loss, start, steps=steps, data=draw, key=key).solution
        return jnp.mean(scores(found, images[known:]).argmax(axis=1) == labels[known:]), excess(
            found
        )

    graded = jax.jit(graded)
    for rate in (0.03, 0.01):
        accuracies, excesses = zip(
            *(graded(rate, k) for k in jax.random.split(KEY, 5)), strict=True
        )
        # The best of a sweep over plain Lagrangians reaches 0.93, and seeds differ by 0.02.
        assert np.median(accuracies) > 0.87
        assert np.median(np.max(excesses, axis=1)) < 2e-3


@pytest.mark.parametrize(
    ("optimizer", "start"),
    [(optax.adam(0.1), 0.0), (optax.adam(0.1), 3.0), (adam(0.1, 5000), 0.0), (optax.sgd(0.1), 3.0)],
    ids=["adam", "adam from outside", "decaying adam", "sgd"],
)
def test_a_concave_trade_off_does_not_overshoot_into_its_flat_end(optimizer, start):
    def angle(t):
        return jnp.pi / 2 * jax.nn.sigmoid(t)

    optimizer = cx.constrain(optimizer, C.inequality(lambda t: jnp.sin(angle(t)) - 0.7))
    result = train(optimizer, lambda t: jnp.cos(angle(t)), start, 5000)
    assert result.loss == pytest.approx(np.sqrt(1 - 0.7**2), abs=1e-3)


@pytest.mark.long
def test_a_rare_group_meets_its_bound():
    rng, size, cap = np.random.default_rng(0), 4000, 1.5
    rare, x = rng.random(size) < 0.05, np.c_[rng.normal(size=(size, 3)), np.ones(size)]
    y = np.where(rare, x @ [2, -1, 0.5, 1], x @ [1, 0, 0.5, 0]) + 0.5 * rng.normal(size=size)
    w = cp.Variable(4)
    bound = cp.sum_squares(x[rare] @ w - y[rare]) / rare.sum() <= cap
    least = cp.Problem(cp.Minimize(cp.sum_squares(x @ w - y) / size), [bound]).solve()

    def errors(w, batch):
        return (batch[0] @ w - batch[1]) ** 2

    family = C.per_batch(lambda w, b: jnp.mean(b[2] * (errors(w, b) - cap)), size=1)
    options = {"steps": 4000, "data": (x, y, rare / rare.mean()), "batch_size": 32}

    def graded(key):
        optimizer = cx.constrain(adam(steps=4000), family)
        result = cx.run(optimizer, lambda *a: errors(*a).mean(), np.zeros(4), key=key, **options)
        found = errors(result.solution, (x, y))
        return found.mean(), found[rare].mean()

    losses, of_group = jax.vmap(graded)(jax.random.split(KEY, 5))
    assert np.median(of_group) == pytest.approx(cap, rel=0.02)
    assert np.median(losses) == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("period", [2, 16, 64])
def test_batches_that_take_turns_are_all_measured(period):
    family = C.per_batch(lambda w, a: a[0] * w - 1, size=1)

    def answer(shift):
        # Half of the batches show no gradient at all. The slopes' mean is 1.
        slopes = jnp.roll(2.0 * (np.arange(period) % 2), shift)
        optimizer = cx.constrain(adam(0.02, 4000), family)
        options = {"steps": 4000, "data": slopes, "batch_size": 1}
        return cx.run(optimizer, lambda w, _: (w - 3) ** 2, 0.0, **options).solution

    np.testing.assert_allclose(jax.vmap(answer)(np.arange(2)), 1, atol=0.01)


@pytest.mark.long
def test_few_checks_of_every_examples_loss_cost_steps_and_not_stability():
    images, labels = digits()
    noise = 0.1 * jax.random.normal(KEY, (6 * len(labels), 64))
    data = jnp.tile(images, (6, 1)) + noise, jnp.tile(labels, 6)

    def excess(params, row):
        return cross_entropy(jax.nn.relu(row[0] @ params[0]) @ params[1], row[1]) - 0.2

    family = C.per_row(excess, data)
    optimizer = cx.constrain(adam(0.01, 1500), family, checks=128)
    found = train(optimizer, lambda _: jnp.zeros(()), matrices(KEY, 64, 48, 10), 1500).solution
    # At the start the worst is about 3. At the end it varies from 0.01 to 0.15 with the draws.
    assert family.violation(found) < 0.5
    assert jnp.mean(family.values(found) > 0.02) < 0.02


@pytest.mark.long
def test_few_checks_of_a_networks_slopes_cost_steps_and_not_stability():
    rng = np.random.default_rng(0)
    x, points = rng.random((2000, 5), "float32"), rng.random((100_000, 5), "float32")
    y = x[:, 0] + 0.4 * np.sin(9 * x[:, 0]) + x[:, 1] * x[:, 2]

    def network(params, x):
        hidden = jnp.tanh(jnp.tanh(jnp.append(2 * x - 1, 1) @ params[0]) @ params[1])
        return (jnp.append(hidden, 1) @ params[2])[0]

    def loss(params, batch):
        return jnp.mean((jax.vmap(network, (None, 0))(params, batch[0]) - batch[1]) ** 2)

    rising = C.per_row(lambda params, point: -jax.grad(network, 1)(params, point)[0], points)
    start = [*matrices(KEY, 6, 32, 32), jnp.zeros((33, 1))]
    optimizer = cx.constrain(adam(0.01), rising, checks=512)
    result = train(optimizer, loss, start, data=(x, y), batch_size=64, key=KEY)
    assert rising.violation(result.solution) < 0.01
    assert loss(result.solution, (x, y)) < np.var(y) / 4


def test_a_plateau_rule_waits_while_the_loss_rightly_rises():
    inner = optax.chain(optax.adam(0.01), optax.contrib.reduce_on_plateau())
    x, _ = least_bowl(lambda x: [A @ x <= 1])
    unconstrained, _ = least_bowl(lambda x: [])
    result = train(cx.constrain(inner, C.linear(A, upper=1)), bowl, unconstrained)
    np.testing.assert_allclose(result.solution, x, atol=5e-3)
