"""`constrain` among the usual parts of a training stack."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax.algorithms.constrain.response import Response
from tests.algorithms.test_constrain import KEY, TARGET, A, adam, bowl, least_bowl, train

pytestmark = pytest.mark.usefixtures("quick_compilation")

C = cx.constraints
MEAN_SLOPE = C.per_batch(lambda w, a: a[0] * w - 1, size=1)


@pytest.mark.long
def test_accumulating_one_gradient_changes_nothing():
    family, box = C.linear(A, upper=1), cx.sets.box(-0.5, 0.5)
    plain = train(cx.constrain(optax.adam(0.01), family, domain=box), steps=100)
    inner = optax.MultiSteps(optax.adam(0.01), 32)
    accumulated = train(cx.constrain(inner, family, domain=box), steps=32 * 100)
    # Only the calls that measure the curvature differ.
    np.testing.assert_allclose(accumulated.params, plain.params, atol=0.02)
    first, second = (Response.unpack(r.state.optimizer.response) for r in (plain, accumulated))
    np.testing.assert_allclose(second[:5], first[:5], rtol=1e-4)

    found = train(cx.constrain(inner, family), steps=32 * 4000).solution
    np.testing.assert_allclose(found, least_bowl(lambda x: [A @ x <= 1])[0], atol=2e-3)


@pytest.mark.parametrize(
    "family", [MEAN_SLOPE, C.returned({"slope": 1})], ids=["batch", "returned"]
)
def test_accumulation_counts_the_constraints_of_every_batch(family):
    def loss(w, a):
        return (w - 3) ** 2 if family is MEAN_SLOPE else ((w - 3) ** 2, {"slope": a[0] * w - 1})

    def answer(optimizer, slopes):
        return cx.run(optimizer, loss, 0.0, steps=4000, data=slopes, batch_size=1).solution

    inside = cx.constrain(optax.MultiSteps(adam(0.02, 2000), 2), family)
    found = jax.vmap(lambda slopes: answer(inside, slopes))(2 * jnp.eye(2))
    np.testing.assert_allclose(found, 1, atol=5e-3)
    with pytest.raises(ValueError, match=r"constrain\(optax.MultiSteps"):
        answer(optax.MultiSteps(cx.constrain(adam(), family), 2), jnp.ones(2))


@pytest.mark.parametrize(("family", "calls"), [(MEAN_SLOPE, 1), (C.linear([1.0], upper=1), 2)])
def test_accumulation_may_be_outside_where_no_batch_is_lost(family, calls):
    optimizer = optax.MultiSteps(cx.constrain(adam(0.02, 1000), family), calls)
    options = {"data": jnp.ones(2), "batch_size": 1}
    result = train(optimizer, lambda w, _: (w - 3) ** 2, jnp.zeros(()), 1000 * calls, **options)
    assert result.solution == pytest.approx(1, abs=5e-3)


def head_only(optimizer):
    return optax.partition({"body": optax.set_to_zero(), "head": optimizer}, {k: k for k in BODY})


BODY = {"body": jnp.array([0.01, -0.02, 0.03]), "head": jnp.zeros(6)}
# Nearly all of each row's gradient is in the frozen leaf.
MATRIX = np.hstack([1e3 * np.outer(np.ones(12), [1, 2, 1]), A])


@pytest.mark.parametrize("form", ["linear", "per_row", "returned"])
def test_frozen_leaves_count_as_constants(form):
    def rows(params, row):
        return row[..., :3] @ params["body"] + row[..., 3:] @ params["head"] - 1

    def loss(params):
        value = bowl(params["head"]) + 1e3 * params["body"].sum()
        return (value, {"rows": rows(params, MATRIX)}) if form == "returned" else value

    family = {
        "linear": C.linear(MATRIX, upper=1),
        "per_row": C.per_row(rows, MATRIX),
        "returned": C.returned({"rows": 12}),
    }[form]
    inner = optax.apply_if_finite(head_only(adam()), 3)
    found = train(cx.constrain(inner, family), loss, BODY).solution
    np.testing.assert_array_equal(found["body"], BODY["body"])
    np.testing.assert_allclose(found["head"], least_bowl(lambda x: [A @ x <= 1])[0], atol=2e-3)


def test_a_proximal_term_and_a_domain_leave_frozen_leaves_alone():
    start = BODY | {"body": jnp.array([0.6, 0.0, 0.0])}
    optimizer = cx.constrain(head_only(adam()), domain=cx.sets.l2_ball(), prox=cx.prox.l1(0.5))
    result = train(optimizer, lambda params: bowl(params["head"]), start)
    x, _ = least_bowl(lambda x: [cp.norm(x) <= 0.8], lambda x: cp.norm1(x) / 2)
    for point in (result.params, result.solution):
        np.testing.assert_array_equal(point["body"], start["body"])
        np.testing.assert_allclose(point["head"], x, atol=2e-3)


def test_without_the_average_returned_constraints_add_nothing_of_the_parameters_size():
    params, inner = {"w": jnp.zeros((100, 100))}, optax.adam(0.1)
    optimizer = cx.constrain(inner, C.returned({"a": 1, "b": 3}), average=False)
    state = optimizer.init(params)
    assert optax.tree.size(state) - optax.tree.size(inner.init(params)) < 100
    assert cx.solution(state, {"w": params["w"] + 1})["w"].min() == 1


def test_bfloat16_parameters_keep_float32_multipliers():
    def loss(x):
        return jnp.sum((x - 2) ** 2), {"budget": x.sum() - 1}

    optimizer = cx.constrain(adam(0.05, 1000), C.returned({"budget": 1}))
    result = train(optimizer, loss, jnp.zeros(2, "bfloat16"), 1000)
    assert (result.solution.dtype, result.multipliers["budget"].dtype) == ("bfloat16", "float32")
    np.testing.assert_allclose(result.solution.astype("float32"), 0.5, atol=0.02)


def test_init_takes_shapes_and_calls_no_callback():
    calls = []

    def update(updates, state, params=None):
        jax.debug.callback(calls.append, updates[0])
        return updates, state

    def response(*parts):
        inner = optax.apply_if_finite(optax.chain(*parts, optax.sgd(0.1, momentum=0.9)), 1)
        optimizer = cx.constrain(inner, C.linear(A, upper=1))
        return optimizer.init(jax.ShapeDtypeStruct((6,), "float32")).response

    logged = response(optax.GradientTransformation(lambda _: (), update))
    jax.effects_barrier()
    assert not calls
    np.testing.assert_array_equal(logged, response())


def test_the_test_of_the_optimizer_does_not_grow_with_the_leaves():
    def operations(leaves):
        optimizer = cx.constrain(optax.adam(0.1))
        lowered = jax.jit(lambda x: optimizer.init(x).response).lower([jnp.zeros(3)] * leaves)
        return lowered.as_text().count("\n")

    assert operations(100) < 1.5 * operations(5)


def test_lookahead_goes_outside():
    params = optax.LookaheadParams.init_synced(jnp.zeros(6))
    with pytest.raises(TypeError, match=r"optax.lookahead\(constrain"):
        cx.constrain(optax.lookahead(adam(), 5, 0.5), C.linear(A, upper=1)).init(params)

    optimizer = optax.lookahead(cx.constrain(adam(), C.linear(A, upper=1)), 5, 0.5)

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(bowl)(carry[0].fast), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=3000)
    np.testing.assert_allclose(params.slow, least_bowl(lambda x: [A @ x <= 1])[0], atol=2e-3)


@pytest.mark.parametrize("form", ["per_batch", "returned"])
def test_a_constraint_with_no_gradient_is_warned_of(form):
    def share(x, batch):
        return jnp.mean(batch @ x > 0) - 0.1

    def loss(x, batch):
        return (bowl(x), {"share": share(x, batch)}) if form == "returned" else bowl(x)

    family = C.returned({"share": 1}) if form == "returned" else C.per_batch(share, size=1)
    with pytest.warns(UserWarning, match="no gradient.*rates.*with_proxy"):
        cx.run(cx.constrain(adam(), family), loss, TARGET, steps=1, data=A, key=KEY, batch_size=4)


@pytest.mark.long
def test_an_accumulator_that_sums_is_as_one_with_a_larger_rate():
    def run(rate, **mode):
        inner = optax.MultiSteps(optax.sgd(rate), 16, **mode)
        optimizer = cx.constrain(inner, C.linear([1.0], upper=1))
        return cx.run(optimizer, lambda w: jnp.sum((w - 2) ** 2), jnp.zeros(1), steps=16 * 200)

    for result in run(0.16), run(0.01, use_grad_mean=False):
        assert Response.unpack(result.state.optimizer.response).step_size == pytest.approx(
            0.16, 0.01
        )
        np.testing.assert_allclose(result.params, 1, atol=1e-3)


@pytest.mark.long
def test_a_batch_that_is_skipped_leaves_no_nan_among_the_violations_by_id():
    x = np.linspace(0, 1, 256, dtype=np.float32)
    x[43] = np.nan

    def loss(w, batch):
        return jnp.mean((w * batch[0] - 2) ** 2), {"each": (w * batch[0] - 0.75, batch[1])}

    inner = optax.apply_if_finite(optax.adam(0.01), 5)
    optimizer = cx.constrain(inner, C.returned({"each": 256}, by_id=True))
    batches = zip(x.reshape(-1, 8), np.arange(256).reshape(-1, 8), strict=True)
    assert cx.run(optimizer, loss, 0.0, steps=32, data=batches).status_name == "FINISHED"


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate", "start"),
    [
        (optax.warmup_cosine_decay_schedule(0.0, 0.01, 100, 1000), 0.5),
        (optax.cosine_decay_schedule(0.01, 1000), 1.0),
    ],
    ids=["warm-up", "fitted"],
)
def test_a_proximal_term_does_not_wipe_a_model_whose_first_step_is_zero(rate, start):
    """The least of (ab − 1)² + 0.01 (|a| + |b|) has 2a (a² − 1) = −0.01."""
    optimizer = cx.constrain(optax.adam(rate), prox=cx.prox.l1(0.01).on("w"))
    params = {"w": jnp.full(2, start), "free": 100.0}
    result = cx.run(optimizer, lambda p: (jnp.prod(p["w"]) - 1) ** 2, params, steps=1000)
    np.testing.assert_allclose(result.solution["w"], 0.9975, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("is_returned", [False, True])
def test_nans_that_the_optimizer_drops_spoil_no_other_leaf(is_returned):
    def loss(p):
        value = (p["w"] - 2) ** 2 + jnp.linalg.norm(p["b"])
        return (value, {"cap": p["w"] - 1}) if is_returned else value

    family = C.returned({"cap": 1}) if is_returned else C.inequality(lambda p: p["w"] - 1)
    inner = optax.chain(optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(0.02, 1000)))
    result = cx.run(cx.constrain(inner, family), loss, {"w": 0.0, "b": jnp.zeros(2)}, steps=1000)
    assert result.solution["w"] == pytest.approx(1, abs=0.01)


def test_the_optimizer_is_still_handed_the_nans_that_it_drops():
    inner = optax.chain(optax.zero_nans(), optax.sgd(0.1))
    optimizer, x = cx.constrain(inner, C.inequality(lambda x: x[1] - 1)), [jnp.zeros(())] * 2
    _, state = jax.jit(lambda g: optimizer.update(g, optimizer.init(x), x))([jnp.nan, 1.0])
    assert optax.tree.get(state, "found_nan") == [True, False]


@pytest.mark.long
def test_a_stiff_proximal_term_is_stable_under_plain_descent():
    optimizer = cx.constrain(optax.sgd(0.1), prox=cx.prox.squared_l2(1000.0))
    result = cx.run(optimizer, lambda x: (x - 2) ** 2, 1.0, steps=500)
    assert result.solution == pytest.approx(4 / 1002, rel=1e-3)
