"""Rates against scikit-learn's metrics, and their estimates on batches."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn import metrics

import constrax as cx
from constrax import rates

rng = np.random.default_rng(0)
N = 600
X, GROUPS, WEIGHTS = rng.normal(size=(N, 2)), rng.integers(3, size=N), rng.uniform(0.5, 2, N)
Y, EARLIER = X[:, 0] + rng.normal(size=N) > 0.3 * GROUPS, X[:, 1] > 0
DATA = {"x": X, "y": Y, "group": GROUPS, "weight": WEIGHTS, "earlier": EARLIER}
W = np.array([1.0, 0.5])
LABEL, WEIGHT = {"label": lambda b: b["y"]}, {"weight": lambda b: b["weight"]}
BY_GROUP = {"group": lambda b: b["group"], "num_groups": 3}
BOTH = BY_GROUP | WEIGHT


def score(w, batch):
    return batch["x"] @ w


def measured(metric, truth=Y):
    """In each group, and then in all."""
    parts = [*(group == GROUPS for group in range(3)), slice(None)]
    return np.array([metric(truth[p], (X @ W > 0)[p], sample_weight=WEIGHTS[p]) for p in parts])


EXPECTED = {
    "positive_rate": measured(metrics.accuracy_score, np.ones(N, bool)),
    "recall": measured(metrics.recall_score),
    "false_positive_rate": 1 - measured(lambda y, p, **w: metrics.recall_score(~y, ~p, **w)),
    "precision": measured(metrics.precision_score),
    "error_rate": measured(metrics.zero_one_loss),
    "churn": measured(metrics.zero_one_loss, EARLIER),
}


def gaps(*names):
    return np.concatenate([np.abs(EXPECTED[n][:3] - EXPECTED[n][3]) for n in names]) - 0.02


TERMS = [
    rates.Term(1, among=lambda b: b["group"] == 0),
    rates.Term(-0.8, among=lambda b: b["group"] == 2, differs_from=lambda b: b["y"]),
]
FAMILIES = {
    "recall": (
        rates.recall(score, **LABEL, at_least=[0.5, 0.7, 0.9], **BOTH),
        [0.5, 0.7, 0.9] - EXPECTED["recall"][:3],
    ),
    "precision": (
        rates.precision(score, **LABEL, at_least=0.8, **WEIGHT),
        0.8 - EXPECTED["precision"][3:],
    ),
    "false_positive_rate": (
        rates.false_positive_rate(score, **LABEL, at_most=0.1, **BOTH),
        EXPECTED["false_positive_rate"][:3] - 0.1,
    ),
    "positive_rate": (
        rates.positive_rate(score, at_least=0.7, at_most=0.9, **WEIGHT),
        0.7 - EXPECTED["positive_rate"][3:],
    ),
    "error_rate": (
        rates.error_rate(score, **LABEL, at_most=0.3, **BOTH),
        EXPECTED["error_rate"][:3] - 0.3,
    ),
    "churn": (
        rates.churn(score, earlier=lambda b: b["earlier"], at_most=0.1, **WEIGHT),
        EXPECTED["churn"][3:] - 0.1,
    ),
    "parity": (rates.demographic_parity(score, slack=0.02, **BOTH), gaps("positive_rate")),
    "opportunity": (rates.equal_opportunity(score, **LABEL, slack=0.02, **BOTH), gaps("recall")),
    "odds": (
        rates.equalized_odds(score, **LABEL, slack=0.02, **BOTH),
        gaps("recall", "false_positive_rate"),
    ),
    "ratio": (
        rates.equal_opportunity(score, **LABEL, ratio=0.8, **BOTH),
        [0.8 * other - own for own, other in itertools.permutations(EXPECTED["recall"][:3], 2)],
    ),
    "joint chance": (
        rates.chance(lambda w, b: b["x"] * w[None] - 1, at_most=0.1),
        [np.mean((X * W > 1).any(axis=1)) - 0.1],
    ),
    "mean": (
        rates.mean(lambda w, b: score(w, b) ** 2, at_most=1, **BOTH),
        [np.average((X @ W) ** 2, weights=WEIGHTS * (g == GROUPS)) - 1 for g in range(3)],
    ),
    "combination": (
        rates.combination(score, TERMS, at_most=0.1, **WEIGHT),
        [EXPECTED["positive_rate"][0] - 0.8 * EXPECTED["error_rate"][2] - 0.1],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_values_on_the_whole_data_are_the_true_rates(name):
    family, expected = FAMILIES[name]
    found = jax.jit(lambda family, data: family.given(data).values(W))(family, DATA)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert family.size(W) == len(expected)


def test_a_multiclass_model_has_the_rates_of_each_class_against_the_rest():
    def logits(w, batch):
        return jnp.c_[batch["x"] * w[None], jnp.zeros(N)]

    predicted, classes = np.argmax(logits(W, DATA), axis=1), {"num_classes": 3} | WEIGHT
    options, weighted = classes | {"label": lambda b: b["group"]}, {"sample_weight": WEIGHTS}
    precisions, recalls, *_ = metrics.precision_recall_fscore_support(GROUPS, predicted, **weighted)
    family = cx.constraints.concatenate(
        rates.recall(logits, **options, at_least=[0.1, 0.2, 0.3]),
        rates.precision(logits, **options, at_least=0.5, classes=[2, 0]),
        rates.error_rate(logits, **options, at_most=0),
        rates.positive_rate(logits, **classes, at_most=0, group=LABEL["label"], num_groups=2),
    )
    shares = metrics.confusion_matrix(Y, predicted, normalize="true", **weighted)[:2].T
    error = metrics.zero_one_loss(GROUPS, predicted, **weighted)
    expected = np.r_[[0.1, 0.2, 0.3] - recalls, 0.5 - precisions[[2, 0]], error, shares.ravel()]
    found = jax.jit(lambda data: family.given(data).values(W))(DATA)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    table = pd.DataFrame(rates.table(logits, W, DATA, **options))
    np.testing.assert_allclose(table["recall"][:, "all"], recalls, atol=1e-6)


def test_pandas_takes_the_table():
    options = LABEL | BOTH | {"earlier": lambda b: b["earlier"]}
    table = pd.DataFrame(rates.table(score, W, DATA, **options))
    assert table.index.tolist() == [0, 1, 2, "all"]
    np.testing.assert_allclose(table[list(EXPECTED)], pd.DataFrame(EXPECTED), atol=1e-6)
    counts = table.loc["all", ["examples", "positives"]]
    np.testing.assert_allclose(counts, [WEIGHTS.sum(), WEIGHTS @ Y], rtol=1e-5)
    empty = rates.table(score, W, DATA, **BY_GROUP | {"num_groups": 4})
    assert empty["examples"][3] == 0
    assert np.isnan(empty["positive_rate"][3])


@pytest.mark.parametrize("name", ["odds", "precision"])
def test_estimates_on_batches_of_two_are_unbiased_in_value_and_gradient(name):
    family, data = FAMILIES[name][0], jax.tree.map(jnp.asarray, DATA)

    def step(running, rows):
        batch = jax.tree.map(lambda column: column[rows], data)
        near, running = family.given(batch).near(W, running)
        return running, (near.evaluate(W).output, jax.jacrev(lambda w: near.evaluate(w).output)(W))

    shuffles = np.random.default_rng(1).permuted(np.tile(np.arange(N), (40, 1)), axis=1)
    _, found = jax.lax.scan(step, family.warm_start(W), shuffles.reshape(-1, 2))
    values, gradients = (each[-10 * N :].mean(axis=0) for each in found)
    whole = jax.jit(lambda w: family.given(data).evaluate(w).output)
    np.testing.assert_allclose(values, whole(W), atol=2e-3)
    np.testing.assert_allclose(gradients, jax.jacrev(whole)(W), atol=2e-3)


def test_a_group_that_the_data_lacks_asks_for_nothing():
    family = rates.recall(score, **LABEL, at_least=0.99, **BY_GROUP | {"num_groups": 4})
    assert (family.given(DATA).values(W) > 0).tolist() == [True, True, True, False]


def train(family, data):
    optimizer = optax.chain(optax.clip(1.0), cx.constrain(optax.sgd(0.1), family))
    return cx.run(optimizer, lambda w, _: w @ w, W, steps=1, data=data, batch_size=8)


BAD_DATA = [
    ({"y": 2 * Y - 1}, "label must give booleans, but it gives -1"),
    ({"y": Y / 2}, "label must give booleans, but it gives 0.5"),
    ({"y": np.zeros(N, bool)}, "no positives at all"),
    ({"group": GROUPS + 1}, "num_groups=3, must lie from 0 to 2, but its range is 1 to 3"),
    ({"weight": -WEIGHTS}, "weight must not be negative"),
]


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(("change", "message"), BAD_DATA)
def test_bad_data_is_named_and_is_never_feasible_under_jit(change, message):
    family, data = FAMILIES["opportunity"][0], DATA | change
    with pytest.raises(ValueError, match=message):
        family.given(data).violation(W)
    with pytest.raises(ValueError, match=message):
        train(family, data)
    assert np.isnan(jax.jit(lambda data: family.given(data).violation(W))(data))


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(("kept", "message"), [(0, "no positives"), (7, "only 7 positives.*0.02")])
def test_a_small_group_is_pointed_out(kept, message):
    chosen = (GROUPS == 2) & Y
    data = DATA | {"y": Y & ~(chosen & (chosen.cumsum() > kept)), "weight": np.ones(N)}
    with pytest.warns(UserWarning, match=f"group 2 has {message}") as caught:
        train(FAMILIES["opportunity"][0], data)
    assert [warning.filename for warning in caught] == [__file__]


def recall_of(score, **options):
    return rates.recall(score, **LABEL | {"at_least": 0.5} | options).given(DATA).values(W)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: recall_of(score, at_least=80), "not a percentage"),
        (lambda: recall_of(score, at_least=[0.1, 0.2], **BY_GROUP), "one a group"),
        (lambda: recall_of(score, label=Y), "label must be a function of the batch"),
        (lambda: recall_of(score, label=None), "label must be a function"),
        (lambda: recall_of(score, label=lambda b: b["x"]), r"label has shape \(600, 2\)"),
        (lambda: recall_of(score, num_groups=3), "go together"),
        (lambda: recall_of(score, group=lambda b: b["weight"], num_groups=3), "must be integers"),
        (lambda: recall_of(lambda w, b: score(w, b) > 0), "return the logits"),
        (lambda: recall_of(lambda w, b: b["x"]), "return their difference"),
        (lambda: rates.positive_rate(score), "at_least, at_most or both"),
        (lambda: rates.positive_rate(score, at_least=0.5, at_most=0.4), "nothing is feasible"),
        (lambda: rates.demographic_parity(score, **BY_GROUP, slack=2), "slack"),
        (lambda: rates.demographic_parity(score, **BY_GROUP), "either slack"),
        (lambda: recall_of(score, num_classes=3), "a row of that many logits"),
        (lambda: recall_of(score, classes=[1]), "classes needs num_classes"),
        (lambda: recall_of(score, classes=[3], num_classes=3), "classes must lie from 0 to 2"),
        (lambda: rates.chance(lambda w, b: w[0], at_most=0).given(DATA).values(W), "their mean"),
        (lambda: rates.mean(score, at_most=0, within=(1, 0)), "the smaller first"),
        (lambda: rates.combination(score, TERMS[0], at_most=0), "list of"),
        (lambda: rates.combination(score, [(1, None)], at_most=0), r"rates\.Term"),
        (lambda: cx.project(W, FAMILIES["recall"][0].given(DATA)), "train with constrain"),
        (lambda: jax.jit(lambda w: rates.table(score, w, DATA))(W), "Python numbers"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_joint_chance_with_its_examples_along_the_last_axis_is_refused():
    family = rates.chance(lambda w, b: jnp.stack([score(w, b), -score(w, b)]), at_most=0.1)
    with pytest.raises(ValueError, match="axis=-1"):
        family.given(DATA).values(W)


def test_the_only_class_that_is_bounded_must_have_an_example():
    options = {"at_least": 0.9, "num_classes": 3, "classes": [2]}
    family = rates.recall(lambda w, b: w * jnp.ones((4, 3)), label=lambda b: b, **options)
    with pytest.raises(ValueError, match="no positives"):
        family.given(np.arange(4) % 2).violation(1.0)


@pytest.mark.long
def test_the_margin_of_a_mean_does_not_depend_on_its_origin():
    def violation(offset):
        family = rates.mean(jnp.add, at_most=offset)
        return rates.on_new_data(family, offset + X[:100, 0] - X[:100, 0].mean()).violation(0.0)

    assert violation(0.0) > 1.6 * X[:100, 0].std() / 10
    assert violation(1e4) == pytest.approx(float(violation(0.0)), abs=0.01)


@pytest.mark.long
def test_a_mean_whose_cubes_overflow_is_still_enforced():
    family = rates.mean(lambda w, y: 1e13 * (w - y) ** 2, at_most=2e13)
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(0.05, 2000)), family)
    y = 3 + X[:, 0]
    result = cx.run(optimizer, lambda w, _: w**2, 0.0, steps=2000, data=y)
    assert result.solution == pytest.approx(y.mean() - np.sqrt(2 - y.var()), abs=0.02)
