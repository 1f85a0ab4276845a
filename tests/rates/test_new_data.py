"""`on_new_data`: its margins against exact ones, and its answers on known populations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.io
import scipy.stats

import constrax as cx
from constrax import rates
from constrax.rates import predictors

pytestmark = pytest.mark.usefixtures("quick_compilation")


def excess(threshold, batch):
    return batch - threshold


@pytest.mark.parametrize("size", [150, 2000, 100_000])
def test_the_margin_allows_the_count_that_the_exact_limit_does(size):
    rows = np.arange(size, dtype=np.float32)

    @jax.jit
    def value(count, bound, confidence):
        family = rates.chance(excess, at_most=bound)
        return rates.on_new_data(family, rows, confidence=confidence).values(size - count - 0.5)

    for bound in 0.05, 0.5, 0.97:
        for confidence in 0.9, 0.95, 0.999:
            allowed = scipy.stats.binom.ppf(1 - confidence, size, bound) - 1
            assert value(max(allowed - 1, 0), bound, confidence) < 0
            assert value(allowed + 2, bound, confidence) > 0


@pytest.mark.long
def test_the_margin_of_a_gap_is_its_normal_one_in_a_large_sample():
    rng = np.random.default_rng(0)
    data = rng.normal(size=20_000), (rng.random(20_000) < 0.25).astype(int)
    groups = {"group": lambda b: b[1], "num_groups": 2}
    family = rates.demographic_parity(lambda t, b: b[0] - t, slack=0.05, **groups)
    margins = rates.on_new_data(family, data).values(0.0) - family.given(data).values(0.0)
    difference = 1.96 * np.sqrt(0.25 / 15_000 + 0.25 / 5000)
    np.testing.assert_allclose(margins, [0.25 * difference, 0.75 * difference], rtol=0.03)


def test_easy_negatives_carry_no_more_gradient_as_they_get_more_numerous():
    def slope(odds):
        """Of all the negatives at the scores' magnitude, for each positive."""
        magnitude = predictors.narrowing(odds)
        return odds * jax.grad(lambda s: predictors.Binary(None).predicted(s, magnitude)[0])(-1.0)

    assert predictors.narrowing(1.0) == 1
    assert slope(4.0) < slope(400.0) < 3 * slope(4.0)


def test_a_step_costs_no_more_with_more_held_out_rows():
    def flops(rows):
        family = rates.on_new_data(rates.chance(excess, at_most=0.1), jnp.arange(float(rows)))

        def update(family, state):
            return cx.constrain(optax.sgd(0.1), family).update(1.0, state, 0.0, batch=jnp.ones(32))

        state = cx.constrain(optax.sgd(0.1), family).init(0.0)
        return jax.jit(update).lower(family, state).cost_analysis()["flops"]

    assert flops(1_000_000) < 1.2 * flops(1000)


def trained(family, loss, start, data, steps=2000, rate=0.02, **options):
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(rate, steps)), family)
    options |= {"data": data, "batch_size": 128, "key": jax.random.key(0), "constraints": family}
    return cx.run(optimizer, loss, start, steps=steps, **options)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["chance", "audit", "mean"])
def test_the_least_threshold_holds_on_the_population_as_often_as_stated(kind):
    family, truth = rates.chance(excess, at_most=0.1), lambda t: np.exp(-t) - 0.1
    if kind == "mean":
        family, truth = rates.mean(excess, at_most=0), lambda t: 1 - t
    audit_rows = 1000 if kind == "audit" else None

    def threshold(key):
        training, held_out = jax.random.exponential(key, (2, 500))
        # The training rows are far too hopeful, and the held-out ones come sorted.
        options = {"confidence": 0.8, "audit_rows": audit_rows}
        sure = rates.on_new_data(family, jnp.sort(held_out), **options)
        return trained(sure, lambda t, _: t, jnp.zeros(()), 0.8 * training).solution

    found = np.asarray(jax.jit(jax.vmap(threshold))(jax.random.split(jax.random.key(1), 200)))
    share = np.mean(truth(found) <= 0)
    if audit_rows:
        allowed = scipy.stats.binom.ppf(0.2, audit_rows, 0.1) - 1
        share = scipy.stats.binom.cdf(allowed, audit_rows, np.exp(-found)).mean()
    # Three standard errors below, and not so far above that the margin would be wasteful.
    assert 0.72 < share < 0.95


@pytest.mark.long
def test_a_network_that_memorises_its_rows_is_held_to_the_bound_on_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24_000, 20)).astype(np.float32)
    y = x[:, 0] + rng.normal(size=len(x)) > 0
    training, held_out, new = zip(*(np.split(c, [500, 4000]) for c in (x, y)), strict=True)

    def score(params, batch):
        return jnp.tanh(batch[0] @ params["hidden"]) @ params["out"] + params["bias"]

    def loss(params, batch):
        return optax.sigmoid_binary_cross_entropy(score(params, batch), batch[1]).mean()

    start = {"hidden": rng.normal(size=(20, 32)) / 5, "out": rng.normal(size=32) / 6, "bias": 0.0}
    plain = rates.false_positive_rate(score, label=lambda b: b[1], at_most=0.15)
    sure = cx.constraints.concatenate(alarms=rates.on_new_data(plain, held_out, confidence=0.999))
    before, after = (trained(family, loss, start, training) for family in (plain, sure))
    assert before.feasible and rates.audit(plain, before.solution, new).verdict == "fails"
    assert 0.1 < rates.audit(sure, after.solution, new)["alarms"].estimate < 0.15
    # The verdict is the held-out rows', although the training rows meet the bound.
    optimizer, options = optax.sgd(0.0), {"data": training, "batch_size": 128, "steps": 1}
    assert not cx.run(optimizer, loss, before.solution, constraints=sure, **options).feasible


@pytest.mark.long
def test_a_chance_on_market_scenarios_holds_on_fresh_ones(data_dir):
    days = np.log(scipy.io.loadmat(data_dir / "portfolio" / "nyse-o.mat")["data"]).astype("float32")
    rng = np.random.default_rng(0)

    def weeks(count):
        return np.expm1(sum(days[rng.integers(len(days), size=count)] for _ in range(5)))

    known, fresh = weeks(100_000), weeks(500_000)
    risk = rates.chance(lambda logits, r: -r @ jax.nn.softmax(logits) - 0.03, at_most=0.05)
    sure = rates.on_new_data(risk, known[50_000:], confidence=0.99)
    gain = lambda logits, r: -jnp.mean(r @ jax.nn.softmax(logits))  # noqa: E731
    answer = trained(sure, gain, np.zeros(36), known[:50_000], steps=10_000).solution
    assert 0.045 < rates.audit(risk, answer, fresh)[0].estimate <= 0.05


SMALL = np.ones(700), np.arange(700) % 2 == 0, (np.arange(700) >= 660).astype(int)
LABEL, GROUPS = {"label": lambda b: b[1]}, {"group": lambda b: b[2], "num_groups": 2}


def score(threshold, batch):
    return batch[0] - threshold


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        # 0.025 ** (1 / 20) is 0.832.
        (rates.recall(score, **LABEL, at_least=0.9, **GROUPS), {}, "group 1 has 20 pos.* 0.83"),
        (rates.false_positive_rate(score, **LABEL, at_most=0.005), {}, "350 negatives.* 0.008"),
        (rates.precision(score, **LABEL, at_least=0.999), {}, "350 positives.* 0.99"),
        (rates.chance(score, at_most=0.01), {"audit_rows": 100}, "an audit of 100 rows"),
        (rates.mean(score, at_most=1, **GROUPS | {"num_groups": 3}), {}, "group 2 has 0 examples"),
        (rates.chance(score, at_most=0.5), {"confidence": 0.05}, "confidence"),
        (cx.constraints.monotonic(3), {}, "families from constrax.rates"),
    ],
)
def test_a_bound_that_the_rows_cannot_show_is_refused(family, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rates.on_new_data(family, SMALL, **options)


def test_a_slack_that_is_too_small_for_a_group_is_pointed_out():
    family = rates.equal_opportunity(score, **LABEL, **GROUPS, slack=0.05)
    with pytest.warns(
        UserWarning, match=r"group 1 has 20 positives.*least slack.* 0\.22"
    ) as caught:
        rates.on_new_data(family, SMALL)
    assert [warning.filename for warning in caught] == [__file__]
