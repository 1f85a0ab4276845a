"""Constraints that the loss returns, multipliers by id, names and scheduled bounds."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import constrax as cx
from constrax.constraints.examples import of_examples
from tests.algorithms.test_constrain import (
    CURVATURES,
    KEY,
    TARGET,
    A,
    adam,
    bowl,
    least_bowl,
    train,
)
from tests.tools import largest_intermediate

pytestmark = pytest.mark.usefixtures("quick_compilation")

C = cx.constraints
ROWS = np.random.default_rng(1).normal(size=(200, 6))
LAYER = {"kernel": np.ones((24, 1)), "bias": np.ones(1)}
EXAMPLES = {"data": {"row": ROWS, "id": np.arange(200)}, "batch_size": 20, "key": KEY}


@pytest.mark.long
def test_inequalities_an_equality_and_another_family_reach_the_kkt_point():
    samples = 1 + 0.3 * np.random.default_rng(1).normal(size=(256, 6))

    def loss(x, batch):
        residuals = {"rows": (A @ x - 1).reshape(3, 4), "mean": jnp.mean(batch @ x) - 0.5}
        return (bowl(x), residuals), x[0]

    returned = C.returned({"rows": (3, 4), "mean": 1}, equality="mean")
    family = C.concatenate(returned, ball=C.norm_bound(1.5))
    options = {"data": samples, "batch_size": 32, "key": KEY, "has_aux": True}
    result = train(cx.constrain(adam(), family), loss, constraints=family, **options)
    x, duals = least_bowl(
        lambda x: [A @ x <= 1, samples.mean(axis=0) @ x == 0.5, cp.norm(x) <= 1.5]
    )
    # Returned rows act a step late, and the noisy mean keeps them moving, which costs digits.
    np.testing.assert_allclose(result.solution, x, atol=0.03)
    for name, dual in zip(("rows", "mean", "ball"), duals, strict=True):
        np.testing.assert_allclose(result.multipliers[name].ravel(), dual, atol=0.2)
    assert result.multipliers["rows"].shape == cx.violations(result.state)["rows"].shape == (3, 4)
    expected = abs(samples.mean(axis=0) @ np.asarray(result.solution) - 0.5)
    assert result.violations["mean"] == pytest.approx(expected, abs=1e-5)
    # The answer averages 750 batches, so the mean is known no better than their standard error.
    assert expected < 3 * np.std(samples @ x) / np.sqrt(32 * 750)
    assert max(result.violations["rows"], result.violations["ball"]) < 2e-4
    lines = {line.split()[0]: line for line in repr(result).splitlines()}
    assert "of 12 active" in lines["rows:"]
    assert all("violation" in lines[name] for name in ("rows:", "mean:", "ball:"))


def test_the_gradient_is_the_lagrangians_and_most_steps_take_one_pass():
    passes, traces = [], []

    @jax.custom_vjp
    def counted(x):
        return x

    def backward(_, cotangent):
        jax.debug.callback(lambda: passes.append(1))
        return (cotangent,)

    counted.defvjp(lambda x: (x, None), backward)

    def loss(x):
        traces.append(1)
        return bowl(counted(x)), {"budget": x.sum() + 1}

    optimizer = cx.constrain(optax.sgd(0.05), C.returned({"budget": 1}))

    def step(carry, _):
        evaluation, grads = cx.value_and_grad(loss)(carry[0], state=carry[1])
        updates, state = optimizer.update(grads, carry[1], carry[0], evaluation=evaluation)
        return (carry[0] + updates, state), grads - jax.grad(bowl)(carry[0])

    _, added = jax.lax.scan(step, (jnp.zeros(6), optimizer.init(jnp.zeros(6))), length=2000)
    _, (dual,) = least_bowl(lambda x: [cp.sum(x) <= -1])
    np.testing.assert_allclose(added[-1], np.full(6, dual), rtol=1e-3)
    jax.effects_barrier()
    assert len(traces) == 1
    assert 2000 < len(passes) < 1.06 * 2000


def test_a_value_may_have_a_surrogates_gradient():
    heights = np.linspace(0, 1, 1000)

    def loss(x):
        share = jnp.mean(heights < x) + x - jax.lax.stop_gradient(x)
        return (x - 2) ** 2, {"share": share - 0.3}

    found = train(cx.constrain(adam(), C.returned({"share": 1})), loss, jnp.zeros(())).solution
    assert found == pytest.approx(0.3, abs=2e-3)


def excess(x, batch):
    return batch["row"] @ x - 1


@pytest.mark.parametrize("form", ["per_batch", "returned"])
def test_each_example_gets_its_multiplier_by_id(form):
    def loss(x, batch):
        pair = excess(x, batch), batch["id"]
        return (bowl(x), {"each": pair}) if form == "returned" else bowl(x)

    family = C.returned({"each": 200}, by_id=True)
    if form == "per_batch":
        family = C.concatenate(each=C.per_batch(excess, size=200, index=lambda b: b["id"]))
    optimizer = cx.constrain(adam(0.01, 20_000), family)
    result = train(optimizer, loss, steps=20_000, constraints=family, **EXAMPLES)
    x, (duals,) = least_bowl(lambda x: [ROWS @ x <= 1])
    np.testing.assert_allclose(result.solution, x, atol=2e-3)
    np.testing.assert_allclose(result.multipliers["each"], duals, atol=0.05 * duals.max())
    worst = max((ROWS @ np.asarray(result.solution)).max() - 1, 0)
    assert result.violation == pytest.approx(worst, abs=1e-5)


@pytest.mark.parametrize("size", [None, 20])
def test_examples_without_ids_hold_one_by_one_and_not_on_average(size):
    def loss(x, batch):
        return bowl(x), {"each": excess(x, batch)}

    optimizer = cx.constrain(adam(0.01, 10_000), C.returned({"each": size}))
    result = train(optimizer, loss, steps=10_000, **EXAMPLES)
    np.testing.assert_allclose(result.solution, least_bowl(lambda x: [ROWS @ x <= 1])[0], atol=0.02)
    assert (ROWS @ result.solution).max() < 1.02


def test_a_step_touches_only_its_batchs_multipliers_and_skips_padding():
    size = 10**6
    optimizer = cx.constrain(
        optax.sgd(0.1), C.per_batch(excess, size=size, index=lambda b: b["id"])
    )

    def step(state, ids):
        batch = {"row": jnp.ones((3, 6)), "id": ids}
        return optimizer.update(jnp.ones(6), state, jnp.ones(6), batch=batch)

    state, ids = optimizer.init(jnp.ones(6)), jnp.array([7, -1, 999])
    program = jax.make_jaxpr(step)(state, ids).jaxpr
    large = [e for e in program.eqns if any(v.aval.size >= size for v in e.outvars)]
    assert {equation.primitive.name for equation in large} == {"scatter"}
    assert largest_intermediate(program) == size
    step = jax.jit(step)
    np.testing.assert_array_equal(np.flatnonzero(cx.multipliers(step(state, ids)[1])), [7, 999])
    assert np.isnan(step(state, jnp.array([7, size, 8]))[0]).all()


def test_a_size_that_no_batch_has_names_index_but_a_short_last_batch_passes():
    def one_pass(size):
        batches = ({"row": ROWS[:count]} for count in (20, 20, 7))
        optimizer = cx.constrain(adam(), C.per_batch(excess, size=size))
        return cx.run(optimizer, lambda x, _: bowl(x), TARGET, steps=3, data=batches)

    with pytest.raises(ValueError, match=r"size=200.*20 constraints.*index="):
        one_pass(200)
    assert one_pass(20).steps == 3


def test_a_stream_of_examples_is_judged_by_its_worst():
    family = C.per_batch(excess)
    batches = ({"row": rows} for rows in ROWS[:40].reshape(4, 10, 6))
    options = {"steps": 4, "data": batches, "constraints": family}
    result = cx.run(optax.sgd(0.0), lambda x, _: bowl(x), TARGET, **options)
    assert result.violation == pytest.approx((ROWS[:40] @ TARGET).max() - 1, rel=1e-5)


@pytest.mark.long
def test_a_sweep_compares_bounds_that_the_loss_returns():
    def build(bound):
        return cx.constrain(adam(0.03, 2000), C.with_bound(C.returned({"sum": 1}), bound))

    def loss(x):
        return bowl(x), {"sum": x.sum()}

    found = cx.sweep(
        build, loss, jnp.zeros(6), grid={"bound": [-3.0, -2.0]}, steps=2000, constraints=None
    )
    gaps = TARGET.sum() - np.array([-3, -2])
    np.testing.assert_allclose(found.score[:, 0], gaps**2 / 2 / np.sum(1 / CURVATURES), rtol=1e-3)


@pytest.mark.parametrize("form", ["linear", "indexed", "returned"])
def test_a_bound_follows_its_schedule_in_steps_of_the_optimizer(form):
    def loss(x):
        value = jnp.sum((x - 5) ** 2)
        return (value, {"first": x[0]}) if form == "returned" else value

    family = {
        "linear": C.linear([1.0], upper=0),
        "indexed": C.indexed(lambda x, i: x[i], (1,)),
        "returned": C.returned({"first": 1}),
    }[form]
    family = C.with_bound(family, optax.piecewise_constant_schedule(2.0, {500: 0.5}))
    optimizer = cx.constrain(optax.MultiSteps(optax.sgd(0.05), 2), family)
    options = {"start": jnp.zeros(1), "constraints": family}
    early = train(optimizer, loss, steps=980, **options)
    late = train(optimizer, loss, steps=2000, **options)
    np.testing.assert_allclose([early.params[0], late.params[0]], [2, 1], atol=1e-2)
    # The verdict is on the last bound.
    assert early.violation == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_names_nest_and_give_each_kind_of_rule_its_shape():
    family = C.concatenate(
        C.norm_bound(10.0),
        shape=C.concatenate(C.monotonic(6), grid=C.inequality(lambda x: {"a": x.reshape(2, 3)})),
        many=C.per_row(lambda x, row: row * x - 1, ROWS),
    )
    values = C.by_name(family, family.values(TARGET), TARGET)
    assert list(values) == ["0", "shape/0", "shape/grid", "many"]
    np.testing.assert_allclose(values["many"], ROWS * TARGET - 1, atol=1e-5)

    def seen(x):
        # Nothing moves, and a pass over the rows takes fewer steps than these.
        optimizer = cx.constrain(optax.sgd(0.0), family, checks=400)
        return cx.run(optimizer, bowl, x, steps=20).state

    state = jax.vmap(seen)(np.stack([TARGET, TARGET]))
    violations, multipliers = cx.violations(state), cx.multipliers(state)
    assert (multipliers["shape/grid"]["a"].shape, multipliers["many"].shape) == (
        (2, 2, 3),
        (2, 200, 6),
    )
    np.testing.assert_allclose(violations["many"][0], np.maximum(values["many"], 0), atol=1e-5)
    np.testing.assert_allclose(
        violations["shape/grid"]["a"][1].ravel(), np.maximum(TARGET, 0), 1e-6
    )


@pytest.mark.long
def test_minimize_reports_by_name():
    family = C.concatenate(rows=C.linear(A, upper=1), ball=C.inequality(lambda x: x @ x - 9))
    result = cx.minimize(bowl, jnp.zeros(6), family)
    _, (duals,) = least_bowl(lambda x: [A @ x <= 1])
    np.testing.assert_allclose(
        C.by_name(family, result.multipliers, TARGET)["rows"], duals, atol=1e-2
    )
    assert {"rows:", "ball:"} <= set(repr(result).split())


@pytest.mark.parametrize(
    ("result", "family", "message"),
    [
        (lambda x: x[0], {}, r"\(value, residuals\)"),
        (lambda x: (x[0], {"b": x[0]}), {}, r"named \['b'\].*\['a'\]"),
        (lambda x: (x[0], {"a": x}), {}, "6 entries.*declared as 1.*by_id"),
        (lambda x: (x[0], {"a": x[0] > 0}), {}, "floating"),
        (lambda x: (x[0], {"a": x}), {"by_id": "a"}, r"\(residuals, ids\)"),
        (lambda x: (x[0], {"a": (x, x)}), {"by_id": "a"}, "integers"),
        (lambda x: (x[0], {"a": (x, jnp.arange(2))}), {"by_id": "a"}, "2 ids"),
        (lambda x: (x[0], {"a": x[0]}), {"equality": "b"}, "equality"),
    ],
)
def test_a_loss_that_does_not_match_its_declaration_is_refused(result, family, message):
    def evaluate(x):
        state = cx.constrain(optax.sgd(0.1), C.returned({"a": 1}, **family)).init(x)
        return cx.value_and_grad(result)(x, state=state)

    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(evaluate, jnp.ones(6))


def test_returned_constraints_are_never_dropped_in_silence():
    family, x = C.returned({"a": 1}), jnp.ones(6)
    optimizer = cx.constrain(optax.sgd(0.1), family)
    with pytest.raises(TypeError, match="evaluation=evaluation"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(TypeError, match=r"constraints\.returned"):
        cx.run(optax.sgd(0.1), lambda x: (x[0], {"a": x[1]}), x, steps=1)
    with pytest.raises(ValueError, match="holds 0"):
        cx.value_and_grad(bowl)(x, state=optax.adam(0.1).init(x))
    with pytest.raises(TypeError, match="only the loss"):
        cx.minimize(bowl, x, family)
    with pytest.raises(ValueError, match="all the parameters"):
        cx.constrain(optax.sgd(0.1), family.on("layer"))
    with pytest.raises(ValueError, match="two families"):
        C.concatenate(family, a=C.norm_bound(1.0))
    with pytest.raises(TypeError, match=r"nnx\.split"):
        cx.value_and_grad(bowl)(nnx.BatchNorm(2, rngs=nnx.Rngs(0)), state=optimizer.init(x))


@pytest.mark.long
@pytest.mark.parametrize("size", [16, None])
def test_rows_on_both_sides_of_each_example_hold_for_each(size):
    """w x stays within −1 and 0.75 for x up to 1. The gradients of the two sides cancel."""

    def loss(w, x):
        return (w - 2) ** 2, {"each": jnp.concatenate([w * x - 0.75, -1 - w * x])}

    optimizer = cx.constrain(
        optax.adam(optax.cosine_decay_schedule(0.02, 2000)), C.returned({"each": size})
    )
    result = cx.run(
        optimizer, loss, 0.0, steps=2000, data=jax.random.uniform, batch_size=8, key=KEY
    )
    assert result.solution == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        (lambda b: (b["x"].sum(axis=1), b["x"].mean(axis=0)), [True, False]),
        (lambda b: b["x"] + jax.random.normal(b["key"], b["x"].shape), [True]),
        (lambda b: b["weights"] * b["x"].mean(axis=0), [False]),
        (lambda b: b["x"][::2, 0] - b["pairs"], [True]),
        (lambda b: b["x"].reshape(8, 3)[:, 0], None),
        (lambda b: b["pairs"] * b["x"].reshape(24).sum(), [True]),
        (lambda b: b["x"][b["x"] > 0].mean(), None),
        (lambda b: linen.Dense(1).apply({"params": LAYER}, b["x"].reshape(-1)), None),
    ],
    ids=["mixed", "key", "class weights", "pairs", "fixed batch", "fixed matrix", "mask", "linen"],
)
def test_which_outputs_belong_to_examples(output, expected):
    batch = {
        "x": jnp.ones((8, 3)),
        "key": jax.random.PRNGKey(0),
        "weights": jnp.ones(3),
        "pairs": jnp.ones(4),
        "names": np.array(list("abcdefgh")),
    }
    found = of_examples(output, batch)
    assert (None if found is None else found.tolist()) == expected


def test_a_single_example_with_a_one_hot_group_is_no_batch():
    assert of_examples(lambda b: b[1] * (b[0] @ np.ones(3)), (np.ones(3), np.ones(2))) is None


@pytest.mark.long
def test_many_rows_need_no_derivative_of_the_losss_backward_pass_and_none_of_its_nans():
    @jax.custom_vjp
    def simulated(w):
        return w

    def on_host(_, g):
        return (jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(g.shape, g.dtype), g),)

    simulated.defvjp(lambda w: (w, None), on_host)

    def loss(p):
        return jnp.sum((simulated(p[0]) - 3) ** 2) + jnp.linalg.norm(p[1]), {"cap": p[0] - 1}

    inner = optax.chain(optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(0.02, 1000)))
    optimizer = cx.constrain(inner, C.returned({"cap": 6}))
    result = cx.run(optimizer, loss, (jnp.zeros(6), jnp.zeros(2)), steps=1000)
    np.testing.assert_allclose(result.solution[0], 1, atol=0.01)


def test_means_beside_examples_in_one_function_are_warned_of():
    optimizer = cx.constrain(optax.sgd(0.1), C.per_batch(lambda w, x: (w * x, w * x.mean())))
    state = jax.eval_shape(optimizer.init, w := jnp.ones(()))
    with pytest.warns(UserWarning, match="concatenate two families"):
        jax.eval_shape(lambda state: optimizer.update(w, state, w, batch=jnp.ones(4)), state)


def test_rows_as_many_as_those_of_a_batch_of_fixed_size_are_warned_of():
    state = jax.eval_shape(cx.constrain(optax.sgd(0.1), C.returned({"each": 8})).init, jnp.ones(2))
    both = cx.value_and_grad(lambda w, x: (w.sum(), {"each": x.reshape(8, 2) @ w}))
    with pytest.warns(UserWarning, match="declare its size as None"):
        jax.eval_shape(lambda state: both(jnp.ones(2), jnp.ones((8, 2)), state=state), state)


@pytest.mark.long
def test_a_pair_of_rows_that_cancel_while_idle_is_enforced_once_one_is_violated():
    def loss(w):
        return (w - 5) ** 2, {"band": jnp.stack([w - 1, -w - 1])}

    adam = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.03, 100, 300))
    result = cx.run(cx.constrain(adam, C.returned({"band": 2})), loss, 0.0, steps=300)
    assert result.solution == pytest.approx(1, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("by_id", [False, True])
def test_the_violation_of_an_example_is_not_averaged_away(by_id):
    """Neither with a repeat of its id, nor with the example in its place in the call before."""

    def loss(w, x):
        return w, {"each": (w * x - 1, jnp.zeros(2, int)) if by_id else w * x - 1}

    family = C.returned({"each": 2}, by_id=by_id)
    optimizer = cx.constrain(optax.MultiSteps(optax.sgd(0.1), 2), family)
    batches = iter(np.float32([[0, 0], [2, 0]]))
    state = cx.run(optimizer, loss, 1.0, steps=2, data=batches).state
    np.testing.assert_allclose(cx.violations(state)["each"], [1, 0])
