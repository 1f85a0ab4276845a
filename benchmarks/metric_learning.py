"""LMNN on Cora: Epro-SGD against SGD that decomposes the 1433 × 1433 metric at every step."""

import os
from pathlib import Path

import jax
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require, seconds

TARGET = 0.75
BATCH, EPOCH = 16, 56


def cora():
    """The problem with the paper's weights, and the name of its data."""
    path = Path(os.environ.get("CONSTRAX_DATA", "")) / "cora" / "cora.npz"
    if path.is_file():
        with np.load(path) as arrays:
            words, labels, name = arrays["X"], arrays["y"], "Cora"
    else:
        rng = np.random.default_rng(0)
        labels, name = rng.integers(7, size=2708), "a generated stand-in for Cora"
        topics = rng.dirichlet(np.ones(1433), 7) + 2 * rng.dirichlet(np.full(1433, 0.3))
        words = rng.multinomial(19, topics[labels] / 3) > 0
    features = words / np.linalg.norm(words, axis=1, keepdims=True)
    return cx.problems.lmnn(features, cx.problems.draw_triplets(jax.random.key(0), labels)), name


def runner(p, optimizer, batch_size):
    key = jax.random.key(0)
    return lambda steps: (
        cx.run(
            optimizer, p.loss, p.params, steps=steps, data=p.data, batch_size=batch_size, key=key
        ).solution
    )


def epro(p):
    optimizer = cx.epro_sgd(
        p.constraints, learning_rate=400.0, penalty=1e-3, first_epoch=EPOCH, prox=p.prox
    )
    return runner(p, optimizer, BATCH)


def projected(p, rate, batch_size):
    optimizer = optax.chain(
        optax.sgd(rate), cx.apply_prox(p.prox, learning_rate=rate), cx.keep_in(p.constraints)
    )
    return runner(p, optimizer, batch_size)


def check(p, metric):
    require(p.objective(metric) <= TARGET, f"Epro's objective is {p.objective(metric):.3f}")
    require(p.constraints.as_set().contains(metric), "Epro's metric is not feasible")


@case
def metric_learning():
    p, name = cora()
    ours, theirs = epro(p), projected(p, 15.0, BATCH)
    whole, steps_only = race(lambda: ours(EPOCH), lambda: ours(EPOCH - 1), repeats=1)
    check(p, whole.value)

    # Running the peer to the target would take minutes. At a rate of 40 its objective rises.
    steps = 90
    seconds(lambda: theirs(1))
    metric, spent = seconds(lambda: theirs(steps))
    reached = float(p.objective(metric))
    require(reached > TARGET, "projected SGD passed the target early; time it exactly")
    peer = f"projected SGD with eigh, batch {BATCH}"
    step = steps_only.best / (EPOCH - 1)
    yield Row(f"LMNN on {name}, a step", peer, step, spent / steps, 20, note="both float32")
    note = f"a lower bound: the peer was stopped at {reached:.2f}"
    title = f"LMNN on {name}, objective to {TARGET}"
    yield Row(title, peer, whole.best, spent, 20, whole.compilation, note=note)


@case
def metric_learning_large_batch():
    """A decomposition costs as much as thousands of triplets, so the peer does best with many."""
    p, name = cora()
    ours, batch_size = epro(p), 4096
    tries = [
        (steps, run)
        for run in [projected(p, r, batch_size) for r in (1e3, 3e3)]
        for steps in (1, 2, 4)
    ]
    tries.sort(key=lambda attempt: attempt[0])
    found = next((t for t in tries if p.objective(t[1](t[0])) <= TARGET), None)
    require(found, "projected SGD did not reach the target")
    steps, theirs = found
    timings = race(lambda: ours(EPOCH), lambda: theirs(steps), repeats=1)
    check(p, timings[0].value)
    yield Row(
        f"LMNN on {name}, objective to {TARGET}",
        f"projected SGD with eigh, batch {batch_size}",
        *(timing.best for timing in timings),
        20,
        note=f"the peer needs {steps} step(s); Epro's one projection costs nearly one of them",
    )
