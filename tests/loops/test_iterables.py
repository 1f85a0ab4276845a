"""`run` on iterators and iterables of batches."""

import itertools
import tracemalloc

import chex
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax.loops import streams

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(90, 3)).astype(np.float32)
LABELS = FEATURES @ np.float32([1, -2, 3]) + rng.normal(size=90).astype(np.float32)
# Twenty-two batches of four rows, and one of two.
BATCHES = [(FEATURES[i : i + 4], LABELS[i : i + 4]) for i in range(0, 90, 4)]
RATE, START = 0.05, np.zeros(3, np.float32)


@pytest.fixture(autouse=True)
def short_stacks(monkeypatch):
    """So that few batches make several stacks."""
    monkeypatch.setattr(streams, "_LONGEST_STACK", 8)


def loss(w, batch):
    features, labels = batch
    return jnp.mean((features @ w - labels) ** 2)


def fit(data, steps, params=START, **options):
    return cx.run(optax.sgd(RATE), loss, params, steps=steps, data=data, **options)


def by_hand(batches):
    """The last point and the losses of SGD, in NumPy."""
    w, losses = np.zeros(3), []
    for features, labels in batches:
        errors = features @ w - labels
        losses.append(np.mean(errors**2))
        w = w - RATE * 2 * features.T @ errors / len(errors)
    return w, np.array(losses)


def refilled():
    """A loader that fills the same memory again."""
    buffers = np.empty((4, 3), np.float32), np.empty(4, np.float32)
    for buffers[0][:], buffers[1][:] in BATCHES:
        yield buffers


class Foreign:
    """Stands for a PyTorch tensor, which NumPy reads through `__array__`."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


class Loader:
    def __iter__(self):
        return (tuple(map(Foreign, batch)) for batch in BATCHES)


FORMS = {
    "list": lambda: BATCHES,
    "generator": lambda: (batch for batch in BATCHES),
    "endless": lambda: itertools.cycle(BATCHES),
    "device arrays": lambda: map(jax.device_put, BATCHES),
    "float64": lambda: ((x.astype(float), y.astype(float)) for x, y in BATCHES),
    "refilled": refilled,
    "loader": Loader,
}


@pytest.mark.parametrize("form", FORMS)
def test_equals_a_loop_by_hand(form):
    result, (w, losses) = fit(FORMS[form](), 20, record_every=6), by_hand(BATCHES[:20])
    assert (result.status_name, result.steps, result.uneven_batches) == ("FINISHED", 20, 0)
    np.testing.assert_allclose(result.solution, w, rtol=1e-5)
    assert result.history["step"].tolist() == [6, 12, 18, 20]
    means = [part.mean() for part in np.split(losses, [6, 12, 18])]
    np.testing.assert_allclose(result.history["loss"], means, rtol=1e-5)


def test_a_grain_pipeline_with_a_short_last_batch():
    rows = [{"x": x, "y": y} for x, y in zip(FEATURES, LABELS, strict=True)]
    pipeline = grain.MapDataset.source(rows).shuffle(seed=0).repeat(3).batch(4)
    pipeline = pipeline.map(lambda batch: (batch["x"], batch["y"]))
    result = fit(pipeline.to_iter_dataset(), 100, record_every=6)
    assert (result.status_name, result.steps, result.uneven_batches) == ("OUT_OF_DATA", 68, 1)
    np.testing.assert_allclose(result.solution, by_hand(pipeline)[0], rtol=1e-5)
    assert result.history["step"].tolist() == [*range(6, 68, 6), 68]
    assert "data ended" in repr(result) and "1 of the batches differed" in repr(result)


def test_nothing_is_read_beyond_the_steps_so_a_run_resumes_on_the_same_iterator():
    whole, batches = fit(itertools.cycle(BATCHES), 42, record_every=6), itertools.cycle(BATCHES)
    np.testing.assert_allclose(whole.params, by_hand((BATCHES * 2)[:42])[0], rtol=1e-5)
    result = fit(batches, 0, record_every=6)
    for steps in (12, 0, 30):
        earlier = {"state": result.state, "history": result.history}
        result = fit(batches, steps, result.params, record_every=6, **earlier)
    chex.assert_trees_all_equal(result.params, whole.params)
    chex.assert_trees_all_close(result.history, whole.history, rtol=1e-6)


def test_a_stopped_run_reads_no_batch_that_it_does_not_use():
    batches = iter(BATCHES)
    result = fit(batches, 20, record_every=5, stop_when=lambda record: record["step"] > 7)
    assert (result.status_name, result.history["step"].tolist()) == ("STOPPED", [5, 10])
    assert next(batches) is BATCHES[10]


def test_an_empty_iterator_is_out_of_data():
    result = fit(iter([]), 5)
    assert (result.status_name, result.steps) == ("OUT_OF_DATA", 0)


def test_a_bad_batch_is_named_with_its_step():
    batches = [*BATCHES[:10], (BATCHES[10][0] * np.nan, BATCHES[10][1]), *BATCHES[11:]]
    result = fit(batches, 22, record_every=6)
    assert "some of the data were not finite at step 11" in repr(result)
    np.testing.assert_allclose(result.solution, by_hand(BATCHES[:10])[0], rtol=1e-5)
    assert result.history["step"].tolist() == [6, 10]


def test_a_loader_that_fails_loses_no_work():
    def failing():
        yield from BATCHES[:11]
        raise OSError("unreadable")

    with pytest.raises(OSError, match="unreadable") as caught:
        fit(failing(), 20, record_every=6)
    assert caught.value.result.status_name == "INTERRUPTED"
    np.testing.assert_allclose(caught.value.result.params, by_hand(BATCHES[:11])[0], rtol=1e-5)


def test_memory_is_bounded():
    def run(steps):
        batches = (np.ones(2**16, np.float32) for _ in itertools.count())
        return cx.run(optax.sgd(RATE), lambda w, x: w * x.mean(), 0.0, steps=steps, data=batches)

    run(1)
    tracemalloc.start()
    try:
        assert run(400).solution == pytest.approx(-400 * RATE, rel=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400 * 2**18 / 4


def test_a_list_that_the_loss_takes_whole_is_one_batch():
    result = fit([FEATURES, LABELS], 5)
    np.testing.assert_allclose(result.solution, by_hand([(FEATURES, LABELS)] * 5)[0], rtol=1e-5)


@pytest.mark.parametrize("key", [None, jax.random.key(0)])
@pytest.mark.parametrize("source", ["iterator", "constant", "NumPy's generator", "an index"])
def test_a_function_that_hides_an_iterator_is_refused(source, key):
    batches, same, rng = iter(BATCHES), itertools.repeat(BATCHES[0]), np.random.default_rng(0)
    stacked = jnp.asarray(FEATURES.reshape(30, 3, 3)), jnp.asarray(LABELS.reshape(30, 3))
    data = {
        "iterator": lambda key: next(batches),
        "constant": lambda key: next(same),
        "NumPy's generator": lambda key: BATCHES[rng.integers(20)],
        "an index": lambda key: tuple(part[int(rng.integers(30))] for part in stacked),
    }
    with pytest.raises((TypeError, ValueError), match="pass the iterator"):
        fit(data[source], 5, key=key)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(iter(BATCHES), 5, batch_size=2), "leave batch_size out"),
        (lambda: jax.jit(lambda w: fit(iter(BATCHES), 5, w))(START), "outside"),
        (lambda: fit(iter([None]), 5), "must hold arrays"),
        (lambda: fit(iter([(FEATURES, ["a"])]), 5), "data"),
        (lambda: fit(iter([(FEATURES, np.full(90, 2**40))]), 5), "too large"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
