"""How often a bound holds on new data, and at what price in error, over many splits of real data.

`python -m benchmarks.new_data [data set ...] [--splits 100]` prints a table, and fails if a bound
that was trained at 95% is missed too often to be chance.
"""

import argparse
import collections
import functools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats
import tqdm
from fairlearn.postprocessing import ThresholdOptimizer
from mapie.risk_control import BinaryClassificationController
from sklearn.base import BaseEstimator

import constrax as cx
from benchmarks.rates import LABEL, loss, score
from benchmarks.training_problems import datasets, layers

# With these the network fits its training rows far better than new ones.
TRAINING, WIDTH, STEPS, BATCH, RATE = 4000, 32, 1500, 128, 0.02
CONFIDENCE = 0.95
# Fairlearn states no confidence, so it is run at each of these shares of the slack.
SHARES_OF_SLACK = 0.25, 0.5, 0.75
# A count of misses is too high if a true coverage of 95% would give it this seldom.
SURPRISE = 0.01


class Setting(NamedTuple):
    """The rows to hold out, the indicator that makes two groups, and each bound."""

    held_out: int
    group: int
    bounds: dict[str, float]


SETTINGS = {
    # The groups are by sex.
    "a9a": Setting(2000, 71, {"fpr": 0.05, "recall": 0.8, "precision": 0.7, "parity": 0.05}),
    # The groups are by the commonest word.
    "w8a": Setting(4000, 116, {"fpr": 0.003, "recall": 0.7, "precision": 0.8, "parity": 0.008}),
}


@functools.cache
def family_of(kind, bound):
    if kind == "parity":
        return cx.rates.demographic_parity(score, group=lambda b: b[2], num_groups=2, slack=bound)
    if kind == "fpr":
        return cx.rates.false_positive_rate(score, **LABEL, at_most=bound)
    return getattr(cx.rates, kind)(score, **LABEL, at_least=bound)


@jax.jit
def trained(family, key, training, held_out=None):
    if held_out is not None:
        family = cx.rates.on_new_data(family, held_out, confidence=CONFIDENCE)
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(RATE, STEPS)), family)
    for_start, for_data = jax.random.split(key)
    start = layers(for_start, (training[0].shape[1], WIDTH, 1))
    options = {"steps": STEPS, "data": training, "batch_size": BATCH, "key": for_data}
    return cx.run(optimizer, loss, start, **options).solution


def counts(kind, positive, labels):
    """The examples that go against a bound, and all that it is taken over."""
    among = {"fpr": ~labels, "recall": labels, "precision": positive}[kind]
    return np.sum(among & (positive != labels), axis=-1), np.sum(among, axis=-1)


def graded(kind, bound, positive, labels, groups):
    """Whether predictions miss the bound, and their error. NumPy alone decides."""
    if kind == "parity":
        excess = max(abs(positive[groups == g].mean() - positive.mean()) for g in (0, 1)) - bound
    else:
        wrong, total = counts(kind, positive, labels)
        excess = wrong - total * (bound if kind == "fpr" else 1 - bound)
    return excess > 0, np.mean(positive != labels)


def exact_threshold(kind, bound, scores, labels):
    """That of least error among those whose exact binomial limit meets the bound."""
    thresholds = np.unique(np.quantile(scores, np.linspace(0, 1, 1001)))
    positive = scores > thresholds[:, None]
    wrong, total = counts(kind, positive, labels)
    p_values = scipy.stats.binom.cdf(wrong, total, bound if kind == "fpr" else 1 - bound)
    errors = np.where(p_values <= 1 - CONFIDENCE, np.mean(positive != labels, axis=1), np.inf)
    return thresholds[errors.argmin()] if errors.min() < np.inf else np.inf


def mapie_threshold(kind, bound, scores, labels):
    """Its grid is of ranks among the held-out scores, since the probabilities crowd at 0 and 1."""
    ordered = np.sort(scores)

    def ranks(scores):
        shares = np.searchsorted(ordered, np.ravel(scores)) / len(ordered)
        return np.c_[1 - shares, shares]

    grid = 1 - np.geomspace(0.002, 0.99, 100)
    controller = BinaryClassificationController(
        ranks, kind, bound, CONFIDENCE, "accuracy", list_predict_params=grid[::-1]
    )
    with warnings.catch_warnings(action="ignore"):  # It warns when no threshold can be shown.
        best = controller.calibrate(scores[:, None], labels.astype(int)).best_predict_param
    return np.inf if best is None else ordered[int(np.ceil(best * len(ordered))) - 1]


class Given(BaseEstimator):
    """A fitted model whose scores are its input."""

    def __sklearn_is_fitted__(self):
        return True

    def fit(self, scores, labels):
        return self

    def decision_function(self, scores):
        return np.ravel(scores)


def by_fairlearn(gap, held_out, scores, groups):
    method = ThresholdOptimizer(
        estimator=Given(), prefit=True, predict_method="decision_function", tol=gap, grid_size=500
    )
    method.fit(held_out[0][:, None], held_out[1].astype(int), sensitive_features=held_out[2])
    return method.predict(scores[:, None], sensitive_features=groups, random_state=0) > 0


def one_split(data, setting, seed):
    """For each bound and method, whether the rest of the data misses the bound, and the error."""
    _, labels, groups = jax.device_get(data)
    order, key = np.random.default_rng(seed).permutation(len(labels)), jax.random.key(seed)
    own, held, rest = np.split(order, [TRAINING, TRAINING + setting.held_out])
    training, held_out, both = (
        jax.tree.map(lambda column, rows=rows: column[rows], data)
        for rows in (own, held, np.r_[own, held])
    )

    def scores_of(*args):
        return np.asarray(jax.jit(score)(trained(*args), data), float)

    free = scores_of(None, key, training)
    errors = [np.mean((free[rows] > 0) != labels[rows]) for rows in (own, rest)]
    found = {("none", "training rows"): (0, errors[0]), ("none", "new rows"): (0, errors[1])}
    for kind, bound in setting.bounds.items():
        family = family_of(kind, bound)
        answers = {
            "on_new_data": scores_of(family, key, training, held_out)[rest] > 0,
            "plain family": scores_of(family, key, both)[rest] > 0,
        }
        if kind == "parity":
            # It bounds the difference between the groups, which is the smaller one's from everyone
            # over the larger one's share.
            gap = bound / max(groups.mean(), 1 - groups.mean())
            known = free[held], labels[held], groups[held]
            for share in SHARES_OF_SLACK:
                answer = by_fairlearn(share * gap, known, free[rest], groups[rest])
                answers[f"Fairlearn at {share:g} of the slack"] = answer
        else:
            for name, choose in {"threshold": exact_threshold, "MAPIE": mapie_threshold}.items():
                answers[name] = free[rest] > choose(kind, bound, free[held], labels[held])
        for name, positive in answers.items():
            found[kind, name] = graded(kind, bound, positive, labels[rest], groups[rest])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETTINGS))
    parser.add_argument("--splits", type=int, default=100)
    options = parser.parse_args()
    print("| Data | Bound | Method | Misses | Error | Less ours |\n|---|---|---|---|---|---|")
    most_misses, failed = scipy.stats.binom.isf(SURPRISE, options.splits, 1 - CONFIDENCE), False
    for name in options.names:
        table, setting, results = (
            getattr(datasets(), name)(),
            SETTINGS[name],
            collections.defaultdict(list),
        )
        groups = jnp.int32(table.features[:, setting.group] > 0)
        data = jax.device_put((table.features, table.labels > 0, groups))
        for seed in tqdm.trange(options.splits, desc=name, leave=False):
            for place, figures in one_split(data, setting, seed).items():
                results[place].append(figures)
        for (kind, method), figures in results.items():
            misses, errors = np.transpose(figures)
            more = 100 * (errors - np.transpose(results.get((kind, "on_new_data"), figures))[1])
            cells = f"{misses.sum():.0f} | {errors.mean():.2%} | "
            cells += f"{more.mean():+.2f} ± {scipy.stats.sem(more):.2f}"
            print(f"| {name} | {kind} | {method} | {cells} |", flush=True)
            failed |= method == "on_new_data" and misses.sum() > most_misses
    sys.exit("a bound was missed too often" if failed else 0)


if __name__ == "__main__":
    main()
