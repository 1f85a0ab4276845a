import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest

import constrax as cx
from tests.tools import compilations

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS = np.random.default_rng(0).normal(2.0, 0.1, size=(40, 2)).astype(np.float32)
FAMILY = cx.constraints.linear(np.eye(2), upper=1.0)
MAKE = functools.partial(cx.light_touch, FAMILY, distribution_rate=0.01, checks=1)
GRID = {"learning_rate": [0.01, 0.003, 50.0], "penalty": [0.1, 8.0]}
OPTIONS = {"steps": 3000, "data": ROWS, "batch_size": 4}


def loss(x, batch):
    return jnp.mean((x[None] - batch) ** 2)


def sweep(**options):
    options = {"grid": GRID, "seeds": [3, 7], "constraints": FAMILY} | OPTIONS | options
    return cx.sweep(MAKE, loss, jnp.zeros(2), **options)


@pytest.fixture(scope="module")
def found():
    return sweep()


@pytest.mark.long
def test_the_best_is_feasible_and_equals_its_own_run(found):
    assert found.best == {"learning_rate": 0.01, "penalty": 8.0}
    assert found.score[0].max() < found.score[1].min(), "a smaller loss, but infeasible"
    key = jax.random.key(7)
    alone = cx.run(MAKE(**found.best, key=key), loss, jnp.zeros(2), key=key, **OPTIONS)
    np.testing.assert_allclose(found.result(seed=1).solution, alone.solution, atol=1e-5)
    assert found.score[1, 1] == pytest.approx(float(loss(alone.solution, ROWS)), rel=1e-4)


def test_the_table_labels_every_run(found):
    table = pandas.DataFrame(found.table())
    assert len(table) == 12
    assert set(table[table.status == "DIVERGED"].learning_rate) == {50.0}
    assert set(table[table.feasible].penalty) == {8.0}
    assert table.seed.tolist() == [3, 7] * 6
    assert "2 feasible" in repr(found)


def test_single_runs_in_turn_equal_the_batched_ones(found):
    in_turn = sweep(seeds=[7], chunk_size=1)
    np.testing.assert_array_equal(in_turn.results.status, found.results.status[:, 1:])
    np.testing.assert_allclose(in_turn.score[:4], found.score[:4, 1:], rtol=1e-4)


def test_chunks_share_one_program_and_change_nothing(found):
    with compilations() as programs:
        chunked = sweep(grid=pandas.DataFrame(found.settings).to_dict("records")[:5], chunk_size=2)
    assert programs.count("jit(driver)") == 1
    chex.assert_trees_all_close(chunked.results.solution[:4], found.results.solution[:4], atol=1e-5)
    assert chunked.score.shape == (5, 2)


def test_no_feasible_setting_is_an_error():
    with pytest.raises(ValueError, match="no setting finished within"):
        _ = sweep(grid={"learning_rate": [0.01], "penalty": [0.1]}, steps=500).best


def test_drawn_starts_drawn_data_and_a_score():
    found = cx.sweep(
        optax.sgd,
        lambda x, y: (x - y) ** 2,
        jax.random.normal,
        grid={"learning_rate": [0.0, 0.01]},
        steps=1000,
        constraints=cx.constraints.per_batch(lambda x, y: jnp.mean(x - y)),
        tol=0.5,
        seeds=2,
        data=lambda key: 3 + jax.random.normal(key),
    )
    starts = [jax.random.normal(jax.random.key(seed)) for seed in range(2)]
    np.testing.assert_allclose(found.results.solution[0], starts, rtol=1e-6)
    assert found.best == {"learning_rate": 0.01}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {}}, "at least one setting"),
        ({"grid": {"learning_rate": [], "penalty": [1]}}, "at least one setting"),
        ({"grid": GRID | {"penalty": [1, -1]}}, "penalty=-1"),
        ({"grid": GRID | {"answer": ["mean"]}}, "must be numeric"),
        ({"grid": GRID | {"samples": [1, 2]}}, "samples fixes an array's shape"),
        ({"seeds": 0}, "seeds=0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(**options)


def test_what_tracing_would_silently_change_is_refused():
    def sweep(momentum, **options):
        grid = {"learning_rate": [0.1], "momentum": momentum}
        cx.sweep(
            optax.sgd, lambda x, *_: x**2, 1.0, grid=grid, steps=1, constraints=None, **options
        )

    with pytest.raises(TypeError, match="grid holds None"):
        sweep([None, 0.9])
    rng, rows = np.random.default_rng(0), jnp.arange(1000.0)
    with pytest.raises(TypeError, match="another batch for the same key"):
        sweep([0.9], data=lambda key: rows[rng.integers(992) :][:8])
