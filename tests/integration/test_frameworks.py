"""Real models and real optax wrappers."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import constrax as cx
from tests.tools import trajectory

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
X = np.random.default_rng(0).uniform(-1, 1, size=(64, 2)).astype("float32")
Y = 3 * X[:, 0] - 4 * X[:, 1]


@pytest.mark.long
def test_linen_train_state_with_a_bound_on_one_layer():
    model = nn.Dense(1)
    bound = cx.constraints.norm_bound(1.0).on("params", "kernel")
    optimizer = cx.epro_sgd(bound, learning_rate=0.2, penalty=8.0)
    state = TrainState.create(apply_fn=model.apply, params=model.init(KEY, X), tx=optimizer)

    def loss(params):
        return jnp.mean((model.apply(params, X)[:, 0] - Y) ** 2)

    def step(_, state):
        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    state = jax.lax.fori_loop(0, 2040, step, state)
    expected = cx.minimize(loss, state.params, bound)
    assert expected.status == cx.Status.CONVERGED
    chex.assert_trees_all_close(
        cx.solution(state.opt_state, state.params), expected.solution, atol=0.02
    )


@pytest.mark.parametrize("tuned", [True, False])
def test_nnx_optimizer_with_a_constraint_on_each_batchs_outputs(tuned):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    graph = nnx.graphdef(model)
    mean_output = cx.constraints.per_batch(
        lambda params, x: nnx.merge(graph, params)(x).mean() - 1, size=1, equality=True
    )
    positive = cx.sets.non_negative().on("kernel")
    if tuned:
        optimizer = optax.chain(
            cx.add_augmented_lagrangian(mean_output, penalty=2.0, period=20),
            optax.sgd(0.05),
            cx.keep_in(positive),
            cx.track_average("weighted"),
        )
    else:
        optimizer = cx.constrain(optax.adam(0.05), mean_output, domain=positive)
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    @nnx.jit
    def step(model, trainer):
        grads = nnx.grad(lambda model: jnp.mean((model(X)[:, 0] - Y) ** 2))(model)
        trainer.update(model, grads, batch=X)

    for _ in range(400):
        step(model, trainer)
    assert model.kernel[1, 0] == 0
    nnx.update(model, cx.solution(trainer.opt_state, nnx.state(model, nnx.Param)))
    assert model(X).mean() == pytest.approx(1, abs=0.02)
    assert abs(model.kernel[1, 0]) < 1e-3 < 2 < model.kernel[0, 0]
    assert cx.multipliers(trainer.opt_state) == pytest.approx(2 * (Y.mean() - 1), abs=0.02)


def test_equinox_model_with_constraints_on_outputs_and_on_a_layer():
    arrays, rest = eqx.partition(eqx.nn.MLP(2, "scalar", 16, 1, key=KEY), eqx.is_array)
    capped = cx.constraints.per_row(lambda arrays, x: eqx.combine(arrays, rest)(x) - 1, X)
    rows_in_ball = cx.sets.l2_ball(2.0, axis=1).on(lambda model: model.layers[0].weight)
    optimizer = optax.chain(
        cx.add_lagrangian(
            capped, multiplier_optimizer=cx.pi_control(integral=0.01, proportional=1)
        ),
        optax.adam(optax.cosine_decay_schedule(0.02, 3000)),
        cx.keep_in(rows_in_ball),
    )

    def loss(arrays):
        return jnp.mean((jax.vmap(eqx.combine(arrays, rest))(X) - Y) ** 2)

    found = cx.run(optimizer, loss, arrays, steps=3000).solution
    assert capped.violation(found) < 0.02
    assert rows_in_ball.contains(found)
    assert loss(found) < 1.05 * np.mean(np.maximum(Y - 1, 0) ** 2)


PARAMS = {"a": jnp.zeros(2), "b": jnp.zeros(2)}


def pull(params):
    return jnp.sum((params["a"] - 2) ** 2 + (params["b"] - 2) ** 2)


def touch(family, **options):
    return cx.full_touch(family, **{"learning_rate": 0.02, "penalty": 5.0} | options)


def test_masked_constrains_the_visible_leaves():
    inner = touch(cx.constraints.linear(np.eye(2), upper=1))
    frozen = optax.masked(optax.set_to_zero(), {"a": False, "b": True})
    optimizer = optax.chain(optax.masked(inner, {"a": True, "b": False}), frozen)
    found = cx.run(optimizer, pull, PARAMS, steps=3000).solution
    chex.assert_trees_all_close(found, {"a": jnp.ones(2), "b": jnp.zeros(2)}, atol=0.05)


@pytest.mark.parametrize(
    "family",
    [
        cx.constraints.norm_bound(1.0).on("b"),
        cx.constraints.inequality(lambda params: params["b"]),
        cx.constraints.linear(np.ones(4), upper=1),
    ],
)
def test_a_constraint_on_a_masked_out_leaf_is_an_error(family):
    optimizer = optax.masked(touch(family), {"a": True, "b": False})
    with pytest.raises((ValueError, TypeError), match=r"optax\.masked"):
        cx.run(optimizer, pull, PARAMS, steps=1)


def test_multi_steps_takes_every_second_step():
    optimizer = cx.epro_sgd(cx.constraints.norm_bound(1.0), learning_rate=0.1, penalty=9.0)
    plain = trajectory(optimizer, pull, PARAMS, 10)[:2]
    accumulated = trajectory(optax.MultiSteps(optimizer, 2), pull, PARAMS, 20)[:2]
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[1::2], accumulated), plain, atol=1e-6)
    found = cx.run(optax.MultiSteps(optimizer, 2), pull, PARAMS, steps=20).solution
    np.testing.assert_allclose(found["a"], plain[1]["a"][-1], atol=1e-6)


def test_apply_if_finite_skips_a_bad_batch():
    optimizer = touch(cx.constraints.norm_bound(1.0))

    def run(optimizer, scales):
        options = {"steps": len(scales), "data": np.array(scales), "batch_size": 1}
        return cx.run(optimizer, lambda params, scale: scale[0] * pull(params), PARAMS, **options)

    skipped = run(optax.apply_if_finite(optimizer, 2), [1, np.nan, 2, 1])
    assert skipped.status == cx.Status.FINISHED
    chex.assert_trees_all_close(skipped.solution, run(optimizer, [1, 2, 1]).solution, rtol=1e-6)


def test_injected_schedules_equal_native_ones():
    family = cx.constraints.norm_bound(1.0)
    rates = {
        "learning_rate": optax.linear_schedule(0.0, 0.1, 10),
        "penalty": optax.linear_schedule(1.0, 9.0, 10),
    }
    injected = optax.inject_hyperparams(cx.epro_orda)(family, first_epoch=4, **rates)
    native = cx.epro_orda(family, first_epoch=4, **rates)
    found = [trajectory(each, pull, PARAMS, 20)[:2] for each in (injected, native)]
    chex.assert_trees_all_close(*found, atol=1e-6)


def test_an_answer_can_be_differentiated_in_a_hyperparameter():
    def answer(rate):
        optimizer = touch(cx.constraints.norm_bound(9.0), learning_rate=rate)
        x, state = jnp.ones(()), optimizer.init(jnp.ones(()))
        for _ in range(3):
            updates, state = optimizer.update(x, state, x)
            x = optax.apply_updates(x, updates)
        return cx.solution(state, x)

    # The mean of 1, 1 − r and (1 − r)².
    assert jax.jit(jax.grad(answer))(0.25) == pytest.approx(-(1 + 2 * 0.75) / 3)
