"""States saved by earlier releases still open and mean the same.

`python -m tests.test_state_format` adds the states that are not recorded yet.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import constrax as cx
from constrax.transforms.readers import answers
from tests import catalogue

pytestmark = pytest.mark.usefixtures("quick_compilation")

RECORD = Path(__file__).with_name("state_format.json")
DATA = np.linspace(0.5, 1.5, 10)
STEPS, LONG = 7, 20_000


def with_warm_start():
    matrix = cx.constraints.min_eigenvalue(0.5).on(lambda x: jnp.diag(x["w"]) + 0.1)
    return optax.chain(cx.add_exact_penalty(matrix, penalty=1.0), optax.sgd(0.1))


def on_batches():
    mean = cx.constraints.per_batch(lambda x, batch: batch.mean() * x["w"].sum() - 0.5, size=1)
    return cx.constrain(optax.sgd(0.1), mean)


def on_rates():
    coverage = cx.rates.positive_rate(lambda x, batch: x["w"].sum() - batch, at_most=0.5)
    return cx.constrain(optax.sgd(0.1), coverage)


def on_new_data():
    mean = cx.rates.mean(lambda x, batch: x["w"].sum() * batch, at_most=0.5)
    return cx.constrain(optax.sgd(0.1), cx.rates.on_new_data(mean, DATA[::2]))


def on_a_grid():
    pairs = cx.constraints.indexed(lambda w, i, j: w[i] - w[j] - 0.1 * (i + 1), (3, 3))
    return cx.constrain(optax.sgd(0.1), pairs.on("w"), checks=8)


def below_a_line():
    return cx.constraints.for_all(lambda w, t: w[0] * t - w[1] - 0.1, cx.sets.box(-1, 1)).on("w")


def on_a_region():
    return cx.constrain(optax.sgd(0.1), below_a_line(), checks=4)


def drawing_from_a_region():
    return optax.chain(cx.add_exact_penalty(below_a_line(), penalty=1.0), optax.sgd(0.1))


def with_names():
    rows = cx.constraints.with_bound(catalogue.rows(), optax.linear_schedule(1.0, 0.0, 10))
    each = cx.constraints.per_batch(
        lambda x, batch: batch * x["w"].sum() - 0.5, size=10, index=lambda b: jnp.int32(6 * b)
    )
    return cx.constrain(optax.sgd(0.1), cx.constraints.concatenate(rows=rows, each=each))


def on_residuals():
    inner = optax.selective_transform(optax.sgd(0.1), freeze_mask={"w": False, "head": True})
    return cx.constrain(inner, cx.constraints.returned({"mean": 1, "each": None}), average=False)


OPTIMIZERS = {name: entry.build for name, entry in catalogue.CATALOGUE.items()} | {
    "track_online": lambda: optax.chain(cx.track_online(catalogue.rows()), optax.sgd(0.1)),
    "constrain-batches": on_batches,
    "constrain-indexed": on_a_grid,
    "constrain-region": on_a_region,
    "constrain-rates": on_rates,
    "constrain-new-data": on_new_data,
    "constrain-names": with_names,
    "constrain-returned": on_residuals,
    "draws": drawing_from_a_region,
    "warm_start": with_warm_start,
}


def loss(params, batch):
    return catalogue.loss(params) * batch.mean()


def loss_with_residuals(params, batch):
    each = batch * params["w"].sum()
    return loss(params, batch), {"mean": each.mean() - 0.5, "each": each - 1}


def run(optimizer, params, steps, **options):
    returns = any(answers(jax.eval_shape(optimizer.init, params), "returned"))
    objective = loss_with_residuals if returns else loss
    result = cx.run(optimizer, objective, params, steps=steps, data=DATA, batch_size=3, **options)
    return result.params, result.state


def stored(tree):
    return {
        jax.tree_util.keystr(path): [str(leaf.dtype), np.asarray(leaf).tolist()]
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def begin(optimizer, steps):
    return run(optimizer, catalogue.start(), steps, key=jax.random.key(0))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * ("constrain-" in name)) for name in OPTIMIZERS],
)
def test_a_recorded_state_continues_and_a_new_one_passes_through_orbax(name, tmp_path):
    optimizer = OPTIMIZERS[name]()
    half, whole = begin(optimizer, STEPS), begin(optimizer, 2 * STEPS)
    recorded, current = json.loads(RECORD.read_text())[name], stored(half)
    assert {path: entry[0] for path, entry in recorded.items()} == {
        path: entry[0] for path, entry in current.items()
    }
    leaves = [jnp.asarray(np.array(recorded[path][1], recorded[path][0])) for path in current]
    params, state = jax.tree.unflatten(jax.tree.structure(half), leaves)
    expected = whole
    if name == "warm_start":
        # This run starts at a repeated eigenvalue, so its first step depends on the eigenvector
        # that LAPACK picks. From the recorded point on, where all are simple, nothing does.
        expected = run(optimizer, params, STEPS, state=half[1])
    steps, tolerances = STEPS, {"rtol": 1e-4, "atol": 1e-5}
    if name.startswith("constrain"):
        # Its rule may change between releases. Where a run ends may not.
        steps, tolerances = LONG, {"atol": 5e-3}
        expected = run(optimizer, half[0], LONG, state=half[1])
    params, state = run(optimizer, params, steps, state=state)
    for got, want in zip(
        jax.tree.leaves((cx.solution(state, params), params if steps == STEPS else None)),
        jax.tree.leaves((cx.solution(*expected[::-1]), expected[0] if steps == STEPS else None)),
        strict=True,
    ):
        np.testing.assert_allclose(got, want, **tolerances)

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "half", half)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "half", jax.tree.map(jnp.zeros_like, half))
    # Arrays that are pinned to a device would compile the run again.
    params, state = jax.device_get(restored)
    assert stored(run(optimizer, params, STEPS, state=state)) == stored(whole)


@pytest.mark.parametrize(
    "path",
    [
        "algorithms.constrain.ConstrainState",
        "algorithms.constrain.Polished",
        "transforms.feedback.batches.Estimated",
        "transforms.feedback.pool.Pool",
        "transforms.feedback.whole.Whole",
        "transforms.feedback.working_set.Slots",
        "transforms.feedback.working_set.Waiting",
        "transforms.feedback.working_set.WorkingSet",
    ],
)
def test_the_classes_that_a_pickled_state_names_are_found(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"cconstrax.{module}\n{name}\n.".encode()).__name__ == name


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in OPTIMIZERS.keys() - record.keys():
        record[name] = stored(begin(OPTIMIZERS[name](), STEPS))
    blocks = [
        f'"{name}": {{\n'
        + ",\n".join(f"  {json.dumps(path)}: {json.dumps(leaf)}" for path, leaf in state.items())
        + "\n}"
        for name, state in sorted(record.items())
    ]
    RECORD.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
