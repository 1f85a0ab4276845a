"""`constrain` on four devices. `test_processes.py` runs it in a process that has them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from tests.tools import compiling_quickly

C = cx.constraints
DEVICES, STEPS, EXAMPLES = 4, 2000, 64
TARGET = np.arange(1.0, 9.0, dtype="float32")
rng = np.random.default_rng(0)
ROWS = (1 + 0.5 * rng.normal(size=(EXAMPLES, 8))).astype("float32")
# Each step sees half of the examples, a quarter of that on each device.
IDS = np.concatenate([rng.permutation(EXAMPLES) for _ in range(STEPS // 2)]).reshape(STEPS, -1)
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


def distance(w):
    return jnp.sum((w - TARGET) ** 2)


def each(w, ids, bound=8):
    return jnp.asarray(ROWS)[ids] @ w - bound


def mean(w, ids, bound=8):
    return each(w, ids, bound).mean()


CASES = {
    "mean": (C.per_batch(mean, size=1), None),
    "by id": (C.per_batch(each, size=EXAMPLES, index=lambda ids: ids), None),
    "returned mean": (C.returned({"a": 1}), mean),
    "returned by id": (C.returned({"a": EXAMPLES}, by_id=True), lambda w, i: (each(w, i), i)),
}


def train(family, residual, batches, axis=None, **options):
    optimizer = cx.constrain(ADAM, family, **options)

    def step(carry, ids):
        (w, state), extra = carry, {"batch": ids}
        if residual is None:
            grads = jax.grad(distance)(w)
        else:
            both = cx.value_and_grad(lambda w, ids: (distance(w), {"a": residual(w, ids)}))
            extra["evaluation"], grads = both(w, ids, state=state)
        grads = grads if axis is None else jax.lax.pmean(grads, axis)
        updates, state = optimizer.update(grads, state, w, **extra)
        return (w + updates, state), None

    (w, state), _ = jax.lax.scan(step, (jnp.zeros(8), optimizer.init(jnp.zeros(8))), batches)
    return cx.solution(state, w), state


def replicas_stay_identical_and_find_the_answer_of_one_device(name, family, residual):
    expected = jax.jit(lambda ids: train(family, residual, ids)[0])(IDS)

    def replica(ids):
        return train(family, residual, ids, "d")

    found, state = jax.pmap(replica, "d", in_axes=1)(IDS.reshape(STEPS, DEVICES, -1))
    for leaf in jax.tree.leaves((found, state)):
        assert np.ptp(np.asarray(leaf, float), axis=0).max() == 0, name
    np.testing.assert_allclose(np.asarray(found)[0], expected, atol=0.03, err_msg=name)

    # The types of shard_map prove that its replicas agree.
    mesh = jax.sharding.Mesh(jax.devices(), "d")
    mapped = jax.shard_map(replica, mesh=mesh, in_specs=jax.P(None, "d"), out_specs=jax.P())
    np.testing.assert_allclose(jax.jit(mapped)(IDS)[0], expected, atol=0.03, err_msg=name)


def replicas_with_bounds_of_their_own_stay_apart():
    def replica(bound):
        return train(C.per_batch(lambda w, ids: mean(w, ids, bound), size=1), None, IDS)[0]

    bounds = np.arange(4.0, 8.0)
    mesh = jax.sharding.Mesh(jax.devices(), "d")
    found = jax.pmap(replica, "d")(bounds)
    np.testing.assert_allclose(np.asarray(found) @ ROWS.mean(axis=0), bounds, atol=0.02)

    def step(w, ids):
        optimizer = cx.constrain(ADAM, CASES["mean"][0])
        return optimizer.update(w[0], optimizer.init(w[0]), w[0], batch=ids)[0][None]

    apart = jax.shard_map(step, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert "all_reduce" not in jax.jit(apart).lower(jnp.ones((DEVICES, 8)), IDS[0]).as_text()


def sharded_parameters_are_never_gathered(axis_type):
    mesh = jax.make_mesh((DEVICES,), ("d",), (axis_type,))

    def residuals(params):
        outputs = jnp.sum(jnp.tanh(params["a"] * params["b"]), axis=0)
        return {"one": jnp.sum(params["a"] ** 2) - 1, "many": outputs[:9] - 1}

    def loss(params):
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in params.values()), residuals(params)

    family = C.concatenate(C.returned({"one": 1, "many": 9}), C.inequality(residuals))
    optimizer = cx.constrain(ADAM, family, prox=cx.prox.l1(0.1))

    def step(params, state):
        evaluation, grads = cx.value_and_grad(loss)(params, state=state)
        updates, state = optimizer.update(grads, state, params, evaluation=evaluation)
        return optax.apply_updates(params, updates), state

    with jax.set_mesh(mesh):
        params = {name: jax.device_put(jnp.ones((256, 64)), jax.P("d")) for name in "ab"}
        state = optimizer.init(params)
        program = jax.jit(step).lower(params, state).compile()
        assert not (
            found := re.findall(r".*(?:all-gather|all-to-all|f32\[256,64\]).*", program.as_text())
        ), found[:3]
        moved, state = program(params, state)
        assert cx.solution(state, moved)["a"].sharding.spec[0] == "d"


def rows_for_each_example_may_be_sharded():
    def loss(w, x):
        return jnp.mean((x @ w - 3) ** 2), {"each": x @ w - 1}

    optimizer = cx.constrain(ADAM, C.returned({"each": None}))
    with jax.set_mesh(jax.make_mesh((DEVICES,), ("d",), (jax.sharding.AxisType.Explicit,))):
        w, x = jnp.zeros(3), jax.device_put(jnp.ones((8, 3)), jax.P("d"))
        found, _ = jax.jit(cx.value_and_grad(loss))(w, x, state=optimizer.init(w))
        # The largest eigenvalue of x xᵀ.
        np.testing.assert_allclose(found.measurements["each"].curvature, 24, rtol=1e-5)


if __name__ == "__main__":
    with compiling_quickly():
        for axis_type in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
            sharded_parameters_are_never_gathered(axis_type)
        rows_for_each_example_may_be_sharded()
        replicas_with_bounds_of_their_own_stay_apart()
        for name, case in CASES.items():
            replicas_stay_identical_and_find_the_answer_of_one_device(name, *case)
