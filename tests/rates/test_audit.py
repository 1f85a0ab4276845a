"""`audit` against SciPy's exact interval, and against populations whose rates are known."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.linear_model import LogisticRegression

import constrax as cx
from constrax import rates
from constrax.rates import intervals
from constrax.rates.intervals import Binomial, Bounded, Multiple

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
N = 2000
DATA = {"y": rng.random(N) < 0.3, "group": rng.choice(3, N, p=[0.6, 0.35, 0.05])}
DATA |= {"score": rng.normal(size=N) + 2 * DATA["y"] - 1, "weight": rng.uniform(0.5, 2, N)}
LABEL, WEIGHT = {"label": lambda b: b["y"]}, {"weight": lambda b: b["weight"]}
BY_GROUP = {"group": lambda b: b["group"], "num_groups": 3}


def score(shift, batch):
    return batch["score"] + shift


def test_each_bound_gets_the_exact_interval_at_its_share_of_the_risk():
    family = cx.constraints.concatenate(
        alarms=rates.false_positive_rate(score, **LABEL, at_most=0.1),
        found=rates.recall(score, **LABEL, at_least=0.78, **BY_GROUP),
    )
    found = rates.audit(family, 0.0, DATA, confidence=0.9)
    names = ["alarms", *(f"found: recall, group {group}" for group in range(3))]
    subsets = [~DATA["y"], *(DATA["y"] & (DATA["group"] == group) for group in range(3))]
    for name, subset in zip(names, subsets, strict=True):
        test = scipy.stats.binomtest(np.sum(DATA["score"][subset] > 0), subset.sum())
        expected = test.n, test.statistic, *test.proportion_ci(1 - 2 * 0.1 / 4)
        np.testing.assert_allclose(found[name][3:7], expected, rtol=1e-8)
    assert [found[place].verdict for place in (0, 1, 3)] == ["fails", "holds", "undecided"]
    assert (found.verdict, found.holds, bool(found)) == ("fails", False, False)


def test_the_rows_needed_decide_and_a_fifth_fewer_do_not():
    family = rates.demographic_parity(score, **BY_GROUP, slack=0.05)
    few = jax.tree.map(lambda column: column[:200], DATA)
    needed = rates.audit(family, 0.0, few)[1].rows_needed

    def verdict(copies):
        return rates.audit(family, 0.0, jax.tree.map(lambda x: np.tile(x, copies), few))[1].verdict

    assert verdict(-(-needed // 200)) != verdict(int(0.8 * needed / 200)) == "undecided"


def test_wrappers_are_part_of_the_bound():
    family = cx.constraints.with_bound(rates.positive_rate(score, at_most=0.5), -0.2).on("shift")
    (row,) = rates.audit(family, {"shift": 0.0}, DATA).rows
    assert (row.at_most, row.verdict) == (pytest.approx(0.3), "fails")


def test_any_model_is_audited_and_the_answer_is_shown():
    frame = pd.DataFrame(DATA).assign(town="north")
    model = LogisticRegression().fit(frame[["score"]], frame.y)
    family = rates.equalized_odds(
        lambda model, b: model.predict(b[["score"]]), **LABEL, **BY_GROUP, ratio=0.5
    )
    found = rates.audit(family, model, frame)
    recalls = frame.assign(found=model.predict(frame[["score"]]))[frame.y].groupby("group").found
    name = "recall, group 0 − ratio × group 1"
    table = found.to_frame()
    assert table.estimate[name] == pytest.approx(recalls.mean()[0] - recalls.mean()[1] / 2)
    assert table["count"][name] == recalls.count()[1]
    assert name in str(found) and name in found._repr_html_()
    assert [tick.get_text() for tick in found.plot().axes[0].get_yticklabels()] == [*table.index]
    with pytest.raises(KeyError, match="the names are"):
        found["recall"]


def test_a_rate_with_no_example_is_undecided():
    lacking = rates.recall(score, **LABEL, at_least=0.1, **BY_GROUP | {"num_groups": 4})
    silent = rates.precision(score, **LABEL, at_least=0.1)
    for row in rates.audit(lacking, 0.0, DATA)[3], rates.audit(silent, -100.0, DATA)[0]:
        assert (row.count, row.verdict, row.rows_needed) == (0, "undecided", None)


@pytest.mark.parametrize("sizes", [(3, 40), (25, 25)])
@pytest.mark.parametrize("factor", [-1, -0.8, 1])
def test_the_limit_of_two_groups_is_missed_within_its_risk_at_any_rates(sizes, factor):
    counts = [np.arange(size + 1) for size in sizes]
    limits = np.array(
        [
            intervals.of_pair([*map(Multiple, (1, factor), map(Binomial, sizes, hits))], 0.1)
            for hits in itertools.product(*counts)
        ]
    )
    risks = []
    for truth in itertools.product(np.linspace(0, 1, 21), repeat=2):
        chances = np.outer(*map(scipy.stats.binom.pmf, counts, sizes, truth)).ravel()
        risks.append(chances @ (limits < truth[0] + factor * truth[1] - 1e-12))
    assert 0.01 < max(risks) <= 0.1


@pytest.mark.parametrize("heavy", [0.002, 0.02, 0.5])
def test_the_limit_with_weights_is_missed_within_its_risk(heavy):
    # Every heavy example is a hit, so a sample that lacks them is far too low.
    rng, light, risk = np.random.default_rng(1), 0.01, 0.1
    truth = (heavy + (1 - heavy) * light * 0.1) / (heavy + (1 - heavy) * light)
    limits = []
    for is_heavy, is_hit in zip(*rng.random((2, 200, 300)), strict=True):
        values = np.maximum(is_heavy < heavy, is_hit < 0.1).astype(float)
        limits.append(Bounded.of(values, np.where(is_heavy < heavy, 1, light)).limit(risk))
    assert np.mean(np.array(limits) < truth) <= risk


def test_a_bounded_mean_is_less_uncertain_than_hoeffding_makes_it():
    values = np.random.default_rng(2).beta(2, 5, 10_000)
    family = rates.mean(lambda _, b: 10 * b - 3, at_most=0, within=(-3, 7))
    (row,) = rates.audit(family, None, values).rows
    normal, hoeffding = 1.645 * 10 * values.std() / 100, 10 * np.sqrt(np.log(20) / 20_000)
    assert row.estimate == pytest.approx(10 * values.mean() - 3, abs=1e-6)
    assert normal < row.high - row.estimate < hoeffding
    assert normal < row.estimate - row.low < hoeffding


SHARES = np.array([0.49, 0.49, 0.02])
TERMS = [rates.Term(1, among=lambda b: b["group"] < 2), rates.Term(-1, lambda b: b["group"] > 0)]
# The positive rate of each group, and a family whose bounds those rates just miss.
JUST_MISSED = {
    "groups": ([0.3] * 3, rates.positive_rate(score, at_most=0.2999, **BY_GROUP), [0, 1, 2]),
    "weights": ([0.3] * 3, rates.positive_rate(score, at_most=0.2999, **WEIGHT), [0]),
    "gap": ([0.6, 0.2, 0.4], rates.demographic_parity(score, slack=0.1999, **BY_GROUP), [0, 1]),
    "ratio": ([0.6, 0.3, 0.3], rates.demographic_parity(score, ratio=0.5001, **BY_GROUP), [2, 4]),
    "overlap": ([0.3] * 3, rates.combination(score, TERMS, at_most=-1e-4), [0]),
}


@pytest.mark.long
@pytest.mark.parametrize("name", JUST_MISSED)
def test_a_bound_that_is_just_missed_is_seldom_said_to_hold(name):
    (chances, family, missed), rng, wrong = JUST_MISSED[name], np.random.default_rng(3), []
    for _ in range(100):
        groups = rng.choice(3, 400, p=SHARES)
        data = {"group": groups, "score": rng.random(400) < np.take(chances, groups)}
        data["weight"] = rng.uniform(0, 1, 400)
        found = rates.audit(family, 0, data, confidence=0.7, max_weight=1)
        wrong.append(any(found[place].verdict == "holds" for place in missed))
    assert np.mean(wrong) <= 0.3


WEIGHTED = rates.error_rate(score, **LABEL, at_most=0.3, **WEIGHT)
PLAIN = rates.error_rate(score, **LABEL, at_most=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rates.audit(WEIGHTED, 0.0, DATA), "no valid interval.*max_weight="),
        (lambda: rates.audit(WEIGHTED, 0.0, DATA, max_weight=1.5), "an example weighs"),
        (lambda: rates.audit(rates.mean(score, at_most=0), 0.0, DATA), "no valid interval.*within"),
        (lambda: rates.audit(rates.mean(score, at_most=0, within=(0, 1)), 0.0, DATA), "run from"),
        (lambda: rates.audit(PLAIN, np.nan, DATA), "not finite on 2,000"),
        (lambda: rates.audit(PLAIN, 0.0, DATA, confidence=95), "for 95%, pass 0.95"),
        (lambda: rates.audit(PLAIN, 0.0, jax.tree.map(lambda x: x[:0], DATA)), "no rows"),
        (lambda: rates.audit(cx.constraints.per_batch(score), 0.0, DATA), "rates.mean"),
        (lambda: jax.jit(lambda shift: rates.audit(PLAIN, shift, DATA))(0.0), "Python numbers"),
    ],
)
def test_it_refuses_with_the_reason(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_probabilities_and_the_rows_that_steered_training_are_pointed_out():
    with pytest.warns(UserWarning, match="subtract the threshold"):
        rates.audit(PLAIN, 0.0, DATA | {"score": rng.random(N)})
    with pytest.warns(UserWarning, match="no guarantee"):
        rates.audit(rates.on_new_data(PLAIN, DATA), 0.0, DATA)


def test_a_models_float64_is_not_rounded():
    tiny = np.tile([1e-60, -1e-60], 500)
    positives = rates.positive_rate(lambda _, scores: scores, at_most=0.05)
    assert rates.audit(positives, None, tiny).rows[0].estimate == 0.5
    start = 1.7e9
    times = rates.mean(lambda _, t: t, at_most=start, within=(start - 128, start + 128))
    seen = start + np.tile([60.0] * 9 + [-70.0], 200)
    assert {rates.audit(times, None, t).verdict for t in (seen, seen.astype(int))} == {"fails"}
    clipped = rates.mean(lambda _, v: np.clip(v, 0, 0.7), at_most=0.6, within=(0, 0.7))
    assert rates.audit(clipped, None, np.linspace(0, 1, 1000)).verdict == "holds"
