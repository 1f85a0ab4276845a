"""The violation, the loss and `feasible` of a run, at a point that the optimizer leaves alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax import constraints as C

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY, STILL = jax.random.key(0), optax.sgd(0.0)
X = np.random.default_rng(0).permutation(np.linspace(0, 1, 24, dtype=np.float32))
UNITS = 1e-6, 1.0, 1e6


def at(params, family, **options):
    options = {"steps": 1} | options
    return cx.run(STILL, lambda *_: 0.0, params, constraints=family, **options)


def each(w, x):
    return w * x - 0.75


def mean(w, x):
    return w * jnp.mean(x) - 0.4


def in_batches(rows, *ends):
    return iter(np.split(rows, ends))


def uniform_rows(key):
    return jax.random.uniform(key, (4,))


SOURCES = {
    "arrays": lambda: {"data": X, "batch_size": 4},
    "single rows": lambda: {"data": X, "batch_size": 1},
    "stacked draws": lambda: {"data": jax.random.uniform, "batch_size": 4, "key": KEY},
    "a stack of one": lambda: {"data": jax.random.uniform, "batch_size": 1, "key": KEY},
    "single draws": lambda: {"data": jax.random.uniform, "key": KEY},
    "drawn batches": lambda: {"data": uniform_rows, "key": KEY},
    "an iterator": lambda: {"data": in_batches(X, 1, 5, 9, 13, 17, 21), "steps": 7},
}


@pytest.mark.parametrize("source", SOURCES)
def test_examples_count_by_their_worst_and_means_by_their_mean(source):
    family = C.concatenate(
        each=C.per_batch(each),
        mean=C.per_batch(mean, size=1),
        # As many means as a batch has rows.
        four=C.per_batch(lambda w, x: jnp.full(4, mean(w, x)), size=4),
        both=C.per_batch(lambda w, x: (each(w, x) - 1, mean(w, x))),
        grouped=C.aggregate(C.per_batch(each)),
    )
    options = SOURCES[source]()
    result = at(1.0, family, **options)
    expected = {"each": 0.25, "mean": 0.1, "four": 0.1, "both": 0.1, "grouped": 0.25}
    # The mean of 64 uniform draws has a standard error of 0.036.
    assert result.violations == pytest.approx(expected, abs=0.09 if "key" in options else 1e-6)
    assert (result.violation, result.feasible) == (result.violations["each"], False)


@pytest.mark.parametrize(("size", "expected"), [(None, 0.25), (1, 0)])
def test_a_function_of_one_example_holds_on_average_only_if_it_has_a_size(size, expected):
    family = C.per_batch(lambda w, x: w @ x - 0.75, size=size)
    batches = iter(np.c_[X, X] / 2)
    assert at(jnp.ones(2), family, data=batches, steps=24).violation == pytest.approx(expected)


def test_a_batch_may_hold_more_than_examples():
    family = C.concatenate(
        each=C.per_batch(lambda w, b: each(w, b[0]) * (b[1] @ jnp.ones(2))),
        mean=C.per_batch(lambda w, b: mean(w, b[0]) * (b[1] @ jnp.ones(2))),
    )
    batches = ((x, np.float32([0.5, 0.5])) for x in X.reshape(6, 4))
    found = at(1.0, family, data=batches, steps=6).violations
    assert found == pytest.approx({"each": 0.25, "mean": 0.1}, abs=1e-6)


@pytest.mark.parametrize("stream", [False, True])
def test_rows_with_ids_count_by_their_worst_and_padding_not_at_all(stream):
    family = C.per_batch(lambda w, b: each(w, b[0]), size=24, index=lambda b: b[1])
    data = np.r_[X, np.full(4, 9, np.float32)], np.r_[np.arange(24), np.full(4, -1)]
    batches = zip(*(part.reshape(7, 4) for part in data), strict=True)
    options = {"data": batches} if stream else {"data": data, "batch_size": 4}
    assert at(1.0, family, steps=7, **options).violation == pytest.approx(0.25)


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("stream", [False, True])
def test_returned_rows_are_told_apart_too(stream, size):
    def loss(w, x):
        means = jnp.full(size, mean(w, x))
        return 0.0 * w, {"sized": each(w, x), "unsized": each(w, x), "means": means}

    family = C.returned({"sized": size, "unsized": None, "means": size})
    options = {"data": iter(X.reshape(-1, size))} if stream else {"data": X, "batch_size": size}
    result = cx.run(cx.constrain(STILL, family), loss, 1.0, steps=24, **options)
    expected = {"sized": 0.25, "unsized": 0.25, "means": 0.1}
    assert result.violations == pytest.approx(expected, abs=1e-6)
    assert not result.feasible


def test_recent_batches_of_every_shape_count_by_their_size():
    def loss(w, x):
        return jnp.mean((w - x) ** 2)

    rows = np.linspace(0, 1, 1 + 4 * 70, dtype=np.float32)
    for count in (4, 71):
        batches = [*np.split(rows, range(1, len(rows), 4))[:count], rows[-2:]]
        options = {"data": iter(batches), "steps": 99, "constraints": C.per_batch(mean)}
        result, recent = cx.run(STILL, loss, 20.0, **options), np.concatenate(batches[-64:])
        assert result.loss == pytest.approx(np.mean((20 - recent) ** 2), rel=1e-5)
        assert result.violation == pytest.approx(20 * recent.mean() - 0.4, rel=1e-5)


@pytest.mark.parametrize("stream", [False, True])
def test_a_precision_just_under_its_floor_is_infeasible(stream):
    # Of 28 positive predictions 25 are right, and some batches hold none.
    data = np.r_[np.ones(28), -np.ones(12)], np.arange(40) < 25
    for floor, feasible in ((0.9, False), (25 / 28, True)):
        family = cx.rates.precision(lambda w, b: w * b[0], label=lambda b: b[1], at_least=floor)
        batches = zip(*(np.split(part, [2, 14, 26, 38]) for part in data), strict=True)
        options = {"data": batches} if stream else {"data": data, "batch_size": 4}
        result = at({"w": 1.0}, family.on("w"), steps=5, **options)
        assert result.violation == pytest.approx(floor - 25 / 28, abs=1e-6)
        assert result.feasible == feasible


RETURNS = np.array([4e-4, 9e-4, 6e-4], np.float32)
# The parameters, a row's value, and an excess that is negligible and one that is not.
ROWS = {
    "a daily return": ([0.2, 0.5, 0.3], lambda w: w @ RETURNS, 1e-7, 2e-4),
    "a yearly return": ([0.2, 0.5, 0.3], lambda w: w @ (100 * RETURNS), 1e-5, 2e-4),
    "a sum of many": (np.full(1000, 1e-3), jnp.sum, 5e-4, 5e-3),
    "tiny parameters": ([1e-8, 2e-8], jnp.sum, 1e-11, 1e-9),
    "a small entry beside a large one": ([1e4, 0.01], lambda w: w[1], 1e-6, 1e-3),
}


@pytest.mark.parametrize("row", ROWS)
def test_the_verdict_does_not_depend_on_a_rows_unit(row):
    params, fn, slight, real = ROWS[row]
    params = np.float32(params)
    for unit, excess in itertools.product(UNITS, (slight, real)):
        bound = float(fn(params)) - excess
        # The second row is slack, and has a unit of its own.
        family = C.inequality(lambda w, u=unit, b=bound: (u * (fn(w) - b), -1e3 * (w @ w + 1)))
        assert at(params, family).feasible == (excess == slight)


def test_a_given_tolerance_is_in_the_constraints_units():
    for unit in UNITS:
        family = C.inequality(lambda w, unit=unit: unit * (w - 0.5))
        assert at(1.0, family, tol=0.6).feasible == (unit <= 1)


def test_a_count_may_miss_its_bound_by_rounding_alone():
    heights = np.linspace(0, 1, 1000)
    for bound, feasible in ((0.3, True), (0.3 - 1e-7, True), (0.298, False)):
        family = C.inequality(lambda x, bound=bound: jnp.mean(heights < x) - bound)
        assert at(0.2998, family).feasible == feasible


def test_a_bound_of_zero_is_judged_by_the_size_of_the_leaf():
    floor = C.inequality(lambda w: -w)
    points = [2, -1e-5], [2, -0.01], [0, -1e-8], [0, -1e-4], [2, np.nan]
    assert [at(np.float32(w), floor).feasible for w in points] == [1, 0, 1, 0, 0]


@pytest.mark.parametrize("gain", [1.0, 30.0])
def test_a_large_gradient_excuses_no_real_violation(gain):
    layers = list(gain * np.random.default_rng(0).normal(size=(4, 128, 128)) / np.sqrt(128))

    def output(layers):
        x = jnp.ones(128)
        for layer in layers:
            x = jnp.tanh(layer @ x)
        return jnp.mean(x**2)

    slopes = jax.grad(output)(layers)
    assert optax.tree.norm(slopes) * optax.tree.norm(layers) > 20 * output(layers)
    bound = 0.98 * float(output(layers))
    assert not at(layers, C.inequality(lambda w: output(w) - bound)).feasible


def test_a_sampled_mean_may_be_off_by_its_sampling_error():
    def feasible(seed, bound):
        def draw(key):
            return jax.random.normal(jax.random.fold_in(key, seed))

        family = C.per_batch(lambda w, x: w + jnp.mean(x) - bound)
        return at(1.0, family, data=draw, batch_size=16, key=KEY).feasible

    # The standard error is 1/32. Two of them are exceeded by chance in one run of forty.
    shares = jax.vmap(jax.vmap(feasible, (0, None)), (None, 0))(
        jnp.arange(200), jnp.array([1, 1 - 2 / 32, 1 - 5 / 32])
    ).mean(axis=1)
    np.testing.assert_allclose(shares, [0.975, 0.5, 0], atol=0.1)


@pytest.mark.long
def test_each_row_of_a_grid_has_its_own_tolerance():
    def feasible(excess):
        def row(x, i, j):
            is_odd = (i == 2000) & (j == 7)
            return jnp.where(is_odd, 1e-6 * (x[i] - 1 + excess), x[i] + x[j] - 2 + 1e-4)

        return at(np.ones(2048), C.indexed(row, (2048, 1024))).feasible

    assert (feasible(1e-4), feasible(0.1)) == (True, False)


def test_a_sweep_and_a_run_without_batches_judge_as_a_run_does():
    family = C.inequality(lambda w: 1e-4 * (w - 1))
    # One step at rate r takes w from 0 to r.
    grid = {"learning_rate": [0.5, 1.0001, 1.1]}
    found = cx.sweep(optax.sgd, jnp.negative, 0.0, grid=grid, steps=1, constraints=family)
    assert found.feasible.ravel().tolist() == [True, True, False]
    assert [at(w, family, data=iter([])).feasible for w in (1.0001, 1.1)] == [True, False]


@pytest.mark.long
def test_a_returned_constraint_is_judged_by_the_bound_in_force():
    def within(bound):
        return C.with_bound(C.returned({"w": 1}), bound)

    def run(trained, **options):
        optimizer = cx.constrain(STILL, within(trained))
        return cx.run(optimizer, lambda w: (w, {"w": w}), 1.4, steps=2, **options)

    loose = run(1.5)
    assert loose.feasible
    for result in run(1.0, state=loose.state), run(1.5, constraints=within(1.0)):
        assert not result.feasible and result.violation == pytest.approx(0.4)


@pytest.mark.long
def test_rows_that_alternate_between_groups_are_measured_in_mixed_batches():
    def loss(w, group):
        # It is 0 on a batch of one group.
        return 0.0 * w, {"spread": w * jnp.ptp(group) - 0.6}

    optimizer = cx.constrain(STILL, C.returned({"spread": 1}))
    for key in None, KEY:
        options = {"data": np.arange(512.0) % 2, "batch_size": 32, "key": key}
        assert cx.run(optimizer, loss, 1.0, steps=1, **options).violation == pytest.approx(0.4)


@pytest.mark.long
def test_measured_batches_repeat_no_row_and_keep_an_order_that_training_kept():
    def loss(w, x):
        value = jnp.mean(x) + 1000 * (jnp.mean(jnp.diff(x)) - 1)
        return w * value, {"repeats": w * jnp.sum(x[None] == x[:, None]) - len(x)}

    optimizer = cx.constrain(STILL, C.returned({"repeats": 1}))
    options = {"steps": 2, "data": np.arange(130.0), "batch_size": 64}
    ordered, shuffled = (cx.run(optimizer, loss, 1.0, key=key, **options) for key in (None, KEY))
    assert (ordered.violation, shuffled.violation) == (0, 0)
    assert ordered.loss == pytest.approx(64.5, abs=1)


@pytest.mark.long
def test_an_outlier_does_not_excuse_itself_by_the_variance_that_it_adds():
    batches = np.full((100, 4), 0.1, np.float32)
    batches[[70, 80, 90], 0] = 1e6, 1, 1
    families = (
        C.per_batch(mean, size=1),
        cx.rates.mean(lambda w, x: w * x, at_most=2),
        cx.rates.chance(each, at_most=1e-4),
        cx.rates.positive_rate(lambda w, x: -each(w, x), at_least=1),
    )
    for family in families:
        assert not at(1.0, family, data=iter(batches), steps=100).feasible


@pytest.mark.long
def test_a_mean_whose_square_overflows_has_no_tolerance():
    family = cx.rates.mean(lambda w, x: jnp.exp(w * x), at_most=2)
    assert not at(1.0, family, data=np.float32([0, 0, 50])).feasible


@pytest.mark.long
def test_the_rows_of_an_aggregate_keep_their_own_tolerances_and_means():
    rows = C.aggregate(C.linear(np.eye(2), upper=[1e4, 1]))
    assert [at(np.float32([1e4, x]), rows).feasible for x in (1.0001, 1.5)] == [True, False]
    means = C.aggregate(C.per_batch(lambda w, x: w * x.mean(axis=0) - 0.1, size=8))
    assert at(1.0, means, data=lambda key: jax.random.normal(key, (16, 8)), key=KEY).feasible


@pytest.mark.long
def test_examples_may_lie_along_the_second_axis():
    family = C.per_batch(lambda w, x: each(w, x[-1]))
    batches = np.tile(X.reshape(6, 1, 4), (1, 3, 1))
    assert at(1.0, family, data=iter(batches), steps=6).violation == pytest.approx(0.25)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["logged", "on the host", "guarded"])
def test_a_callback_changes_no_verdict(kind):
    def negated(x):
        if kind == "on the host":
            return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
        if kind == "guarded":
            return -pytest.importorskip("equinox").error_if(x, x.max() > 1, "above 1")
        jax.debug.callback(lambda x: 1 / float(x[0]), x)
        return -x

    found = [at(np.float32([1, 1, -miss]), C.inequality(negated)).feasible for miss in (1e-5, 0.1)]
    assert found == [True, False]


@pytest.mark.long
def test_a_proxy_lends_no_tolerance():
    def excess(x):
        return jax.pure_callback(np.asarray, jax.ShapeDtypeStruct((), x.dtype), x) - 1

    family = C.with_proxy(C.inequality(excess), C.inequality(lambda x: 1e3 * x))
    assert [at(x, family).feasible for x in (1.0001, 1.5)] == [True, False]
