"""Ctrl-C, which the tests send to this process at a known step."""

import itertools
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import constrax as cx
from constrax.loops import interrupts
from tests.tools import compilations

pytestmark = pytest.mark.usefixtures("quick_compilation", "short_slices")

ROWS = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
ADAM, START = optax.adam(0.01), np.ones(3, np.float32)


@pytest.fixture
def short_slices(monkeypatch):
    """Of sixteen steps, however fast the machine; and the handler that a terminal's Python has."""
    monkeypatch.setattr(interrupts, "_SLICE_SECONDS", 0)
    interrupts._lengths.cache_clear()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press_in_slice(monkeypatch, number):
    calls, usual = itertools.count(1), interrupts.placed_like

    def placed_like(*args):
        if next(calls) == number:
            signal.raise_signal(signal.SIGINT)
        return usual(*args)

    monkeypatch.setattr(interrupts, "placed_like", placed_like)


def loss(w, batch):
    return jnp.mean((w[None] - batch) ** 2)


def fit(steps, params=START, **options):
    options = {"data": ROWS, "batch_size": 7, "key": jax.random.key(0)} | options
    return cx.run(ADAM, loss, params, steps=steps, record_every=20, **options)


def test_a_run_on_arrays_stops_with_a_result_that_resumes(monkeypatch):
    whole = fit(100)
    press_in_slice(monkeypatch, 2)
    with compilations() as programs, pytest.raises(KeyboardInterrupt) as caught:
        fit(100)
    part = caught.value.result
    assert not programs
    assert (part.status_name, part.history["step"].tolist()) == ("INTERRUPTED", [20, 33])
    assert "Resume" in repr(part)
    assert part.loss == pytest.approx(float(loss(part.solution, ROWS)), rel=0.1)
    rest = fit(100 - int(part.steps), part.params, state=part.state)
    chex.assert_trees_all_equal((rest.params, rest.state), (whole.params, whole.state))


def test_a_sparse_loop_stops_and_resumes_too(monkeypatch):
    def train(steps, **options):
        given = scipy.sparse.csr_array(ROWS), ROWS[:, 0] > 0
        # A block of these batches has 1,310 steps, and a slice one block.
        options |= {"regularization": 0.1, "batch_size": 50, "record_every": 2000}
        return cx.sparse_pegasos(*given, steps=steps, **options)

    whole = train(5000)
    press_in_slice(monkeypatch, 3)
    with compilations() as programs, pytest.raises(KeyboardInterrupt) as caught:
        train(5000)
    part = caught.value.result
    assert not programs
    assert (part.status_name, part.history["step"].tolist()) == ("INTERRUPTED", [2000, 3311])
    np.testing.assert_array_equal(train(5000 - 3311, state=part.state).params, whole.params)


def test_slices_change_no_bit_and_share_one_program(monkeypatch):
    data = jax.device_put(ROWS, jax.devices()[0])
    fit(16, data=data), fit(100, data=data, batch_size=None)
    with compilations() as programs:
        sliced = fit(100, data=data)
    assert programs.count("jit(driver)") == 1
    monkeypatch.setattr(interrupts, "_FEWEST_STEPS", 100)
    interrupts._lengths.cache_clear()
    chex.assert_trees_all_equal(sliced, fit(100, data=data))


def test_a_run_on_an_iterator_uses_all_that_it_read_and_resumes_on_it():
    def loader(press_at):
        for step, batch in enumerate(itertools.cycle(ROWS.reshape(10, 5, 3))):
            if step == press_at:
                signal.raise_signal(signal.SIGINT)
            yield batch

    options, batches = {"batch_size": None}, loader(32)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(100, data=batches, **options)
    part = caught.value.result
    assert (part.status_name, part.history["step"].tolist()) == ("INTERRUPTED", [20, 33])
    rest = fit(67, part.params, state=part.state, data=batches, **options)
    chex.assert_trees_all_equal(rest.params, fit(100, data=loader(None), **options).params)


def test_a_second_ctrl_c_breaks_into_a_loader_that_hangs():
    def loader():
        yield from ROWS.reshape(10, 5, 3)
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
        pytest.fail("the loader went on")

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(100, data=loader(), batch_size=None)
    assert (caught.value.result.status_name, caught.value.result.steps) == ("INTERRUPTED", 10)
