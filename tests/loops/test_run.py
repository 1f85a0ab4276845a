import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import io_callback

import constrax as cx
from tests import catalogue
from tests.tools import compilations, trajectory

KEY = jax.random.key(0)
ROWS = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
SGD = optax.sgd(0.1)
# Makes the parameters the last batch, so that metrics can record it.
ECHO = optax.GradientTransformationExtraArgs(
    lambda _: (), lambda _, state, params, batch, **extra: (batch - params, state)
)


def squared_error(x, batch):
    return jnp.mean((x[None] - batch) ** 2)


def params_metric(params, state):
    return {"params": params}


def no_loss(params, batch):
    return 0.0


def batches_seen(steps, **options):
    options |= {"metrics": params_metric, "record_every": 1}
    return cx.run(ECHO, no_loss, jnp.zeros(4), steps=steps, **options).history["params"]


def test_equals_a_plain_loop_over_rows_in_order():
    optimizer = cx.full_touch(cx.constraints.norm_bound(0.1), learning_rate=0.1, penalty=1.0)
    batches = ROWS.reshape(25, 2, 3)
    path, answers, _ = trajectory(optimizer, squared_error, jnp.ones(3), 25, batches)
    result = cx.run(
        optimizer,
        squared_error,
        [1, 1, 1],
        steps=25,
        data=ROWS,
        batch_size=2,
        metrics=params_metric,
        record_every=10,
    )
    assert result.status == cx.Status.FINISHED
    assert "FINISHED" in repr(result)
    assert result.history["step"].tolist() == [10, 20, 25]
    np.testing.assert_allclose(result.history["params"], path[[9, 19, 24]], atol=1e-6)
    np.testing.assert_allclose(result.solution, answers[-1], atol=1e-6)
    losses = [squared_error(*pair) for pair in zip(path[19:24], batches[20:], strict=True)]
    assert result.history["loss"][-1] == pytest.approx(np.mean(losses), rel=1e-5)


def test_every_pass_sees_each_row_once_in_a_new_order():
    passes = np.reshape(batches_seen(15, data=np.arange(10.0), batch_size=4, key=KEY), (6, 10))
    np.testing.assert_array_equal(np.sort(passes), np.tile(np.arange(10), (6, 1)))
    assert len(np.unique(np.asarray(passes), axis=0)) == 6


def test_a_function_draws_a_fresh_batch_each_step():
    drawn = batches_seen(2000, data=jax.random.uniform, batch_size=4, key=KEY)
    assert len(np.unique(drawn)) > 7900
    assert np.mean(drawn) == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize("data", [ROWS, lambda key: jax.random.normal(key, (3,))])
@pytest.mark.long
def test_resuming_is_exact_and_compiles_nothing(data):
    family = cx.constraints.linear(ROWS, upper=0.1)
    optimizer = cx.light_touch(
        family, learning_rate=0.1, penalty=1.0, distribution_rate=0.1, checks=3, key=KEY
    )

    def run(params, steps, **options):
        options |= {"steps": steps, "data": data, "batch_size": 7}
        return cx.run(optimizer, squared_error, params, **options)

    whole = run(jnp.ones(3), 100, key=KEY)
    start, other = jnp.ones(3), jax.random.key(1)
    with compilations() as compiled_programs:
        first, different = run(start, 37, key=KEY), run(start, 100, key=other)
    assert not compiled_programs
    assert not np.array_equal(different.params, whole.params)
    for key in (KEY, None):
        rest = run(first.params, 63, state=first.state, key=key)
        chex.assert_trees_all_equal((rest.params, rest.state), (whole.params, whole.state))


def test_memory_does_not_grow_with_the_steps():
    def temporary_bytes(steps):
        def run(x):
            options = {"data": ROWS, "batch_size": 5, "key": KEY, "record_every": steps // 4}
            return cx.run(SGD, squared_error, x, steps=steps, **options)

        return jax.jit(run).lower(jnp.ones(3)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**9) == temporary_bytes(10**5)


def test_divergence_gives_the_last_finite_step_and_spoils_no_other_run():
    def doubling(rate):
        return cx.run(optax.scale(rate), lambda x: x * x / 2, 1.0, steps=500, record_every=250)

    # x doubles until its square overflows at 2⁶⁴, or quadruples until then.
    alone = doubling(1.0)
    assert (alone.status, alone.steps, alone.solution) == (cx.Status.DIVERGED, 64, 2.0**64)
    together = jax.jit(jax.vmap(doubling))(jnp.array([1.0, -0.01, 3.0]))
    assert together.steps.tolist() == [64, 500, 32]
    assert together.status.tolist() == [cx.Status.DIVERGED, cx.Status.FINISHED, cx.Status.DIVERGED]
    np.testing.assert_allclose(together.solution, [2.0**64, 0.99**500, 2.0**64], rtol=1e-4)


@pytest.mark.parametrize("name", ["full_touch", "light_touch", "clipped_ogd", "sasc", "epro_sgd"])
@pytest.mark.usefixtures("quick_compilation")
def test_a_nan_constraint_is_divergence(name):
    entry = catalogue.CATALOGUE[name]
    family = cx.constraints.inequality(lambda x: jnp.log(0.3 - x["w"]) - 9)
    options = {"constraints": family} | ({"projection": catalogue.box()} if "epro" in name else {})
    keys = {"key": KEY} if entry.keyed else {}
    optimizer = entry.factory(**entry.fixed() | options, **entry.numbers, **keys)
    result = cx.run(optimizer, catalogue.loss, catalogue.start(), steps=200)
    assert result.status == cx.Status.DIVERGED
    chex.assert_tree_all_finite(result.solution)


def test_progress_counts_to_the_end(capsys):
    cx.run(SGD, jnp.sum, jnp.ones(2), steps=700, progress=True)
    jax.effects_barrier()
    assert "700/700" in capsys.readouterr().err


def test_a_line_search_gets_its_extra_arguments():
    result = cx.run(optax.lbfgs(), squared_error, jnp.ones(3), steps=3, data=ROWS)
    np.testing.assert_allclose(result.solution, ROWS.mean(axis=0), atol=1e-5)


def test_a_run_refuses_to_outlast_its_counter():
    state = cx.run(SGD, jnp.sum, jnp.ones(2), steps=5).state
    with pytest.raises(ValueError, match="limit"):
        cx.run(SGD, jnp.sum, jnp.ones(2), steps=2**31 - 3, state=state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps=-1"),
        ({"steps": 1e3}, "steps must be an integer"),
        ({"batch_size": 51}, "batch_size=51 exceeds the 50 rows"),
        ({"data": None, "batch_size": 2}, "without data"),
        ({"data": (ROWS, ROWS[:3]), "batch_size": 2}, "same number of rows"),
        ({"data": np.array([2**40])}, "too large for int32"),
        ({"data": jax.random.normal}, "key is needed"),
        ({"key": 0}, "one PRNG key"),
        ({"state": optax.adam(0.1).init(jnp.ones(3))}, "state does not belong"),
        ({"metrics": lambda params, state: params}, "dictionary"),
        ({"loss": lambda x, batch: x}, "one number"),
        ({"optimizer": optax.sgd}, "optax optimizer"),
    ],
)
def test_bad_arguments_are_named(options, message):
    good = {
        "optimizer": SGD,
        "loss": squared_error,
        "params": jnp.ones(3),
        "steps": 5,
        "data": ROWS,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        cx.run(**good | options)


@pytest.mark.long
def test_a_failed_projection_deep_in_the_state_is_reported():
    nothing = cx.constraints.linear([[1.0], [1.0]], [1, -2], [2, -1])
    optimizer = cx.in_stages(
        lambda scale: cx.projected_sgd(nothing, learning_rate=scale), first_stage=2
    )
    assert cx.run(optimizer, jnp.sum, jnp.zeros(1), steps=2).status == cx.Status.INFEASIBLE


@pytest.mark.long
def test_a_callback_that_reads_data_is_called_once_for_each_row():
    numbers = itertools.count(1)

    def read(key):
        return io_callback(lambda: np.float32(next(numbers)), jax.ShapeDtypeStruct((), "float32"))

    options = {"steps": 50, "data": read, "batch_size": 2, "key": KEY}
    assert cx.run(optax.sgd(1.0), lambda w, x: -w * x.sum(), 0.0, **options).params == 5050


def test_a_state_that_would_be_rounded_is_warned_of():
    momentum = optax.GradientTransformation(lambda _: 0, lambda g, m, _: (-m - g, 0.9 * m + g))
    with pytest.warns(UserWarning, match="start that leaf at 0.0"):
        jax.eval_shape(lambda: cx.run(momentum, jnp.square, 1.0, steps=3))
