"""Training under rates, against a search over thresholds on the whole data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import constrax as cx
from constrax import rates

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
N = 20_000
# One example in ten is in the second group, so a fifth of the batches of 16 hold none of it.
RARE = rng.random(N) < 0.1
X = rng.normal(size=N) - 0.7 * RARE
Y = rng.random(N) < scipy.special.expit(2 * X)
DATA = X, Y, RARE


def score(offsets, batch):
    return 2 * batch[0] + offsets[batch[2].astype(int)]


def loss(offsets, batch):
    return optax.sigmoid_binary_cross_entropy(score(offsets, batch), batch[1]).mean()


def train(family, steps, batch_size):
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(0.01, steps)), family)
    options = {"data": DATA, "batch_size": batch_size, "key": jax.random.key(0)}
    result = cx.run(optimizer, loss, jnp.zeros(2), steps=steps, constraints=family, **options)
    assert result.status == cx.Status.FINISHED
    return result


def on_grid(fn):
    """The sum of `fn(scores, labels)` in each group, for every pair of offsets on a grid."""
    grid = np.linspace(-1.5, 1.5, 301)[:, None]
    sums = [fn(2 * X[part] + grid, Y[part]).sum(axis=1) for part in (~RARE, RARE)]
    return np.broadcast_arrays(sums[0][:, None], sums[1][None])


LOSSES = sum(on_grid(lambda s, y: np.logaddexp(0, s) - y * s)) / N
PREDICTED = on_grid(lambda s, y: s > 0)


def excess(result, feasible):
    """Over the least feasible loss, as a share of what the constraint costs."""
    best = LOSSES[feasible].min()
    return (loss(result.solution, DATA) - best) / (best - LOSSES.min())


@pytest.mark.long
def test_parity_reaches_the_optimum_although_batches_lack_a_group():
    family = rates.demographic_parity(score, group=lambda b: b[2], num_groups=2, slack=0.02)
    result = train(family, steps=100_000, batch_size=16)
    gap = PREDICTED[1] / RARE.sum() - sum(PREDICTED) / N
    assert result.violation == 0
    assert abs(excess(result, np.abs(gap) <= 0.02)) < 0.1


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.long
def test_precision_is_met_at_the_least_loss_in_any_unit_of_the_score(unit):
    family = rates.precision(lambda *args: unit * score(*args), label=lambda b: b[1], at_least=0.85)
    result = train(family, steps=20_000, batch_size=256)
    precision = sum(on_grid(lambda s, y: (s > 0) & y)) / sum(PREDICTED)
    assert result.violation == 0
    assert abs(excess(result, precision >= 0.85)) < 0.1


@pytest.mark.long
def test_rates_join_other_families():
    coverage = rates.positive_rate(score, at_most=0.3)
    family = cx.constraints.concatenate(coverage, cx.constraints.linear([1, -1], 0, 0))
    found = train(family, steps=5000, batch_size=256).solution
    np.testing.assert_allclose(found, -2 * np.quantile(X, [0.7, 0.7]), atol=0.02)


def answer(family, loss, start, data, steps=5000, batch_size=512):
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(0.02, steps)), family)
    options = {"data": data, "batch_size": batch_size, "key": jax.random.key(0)}
    result = cx.run(optimizer, loss, start, steps=steps, constraints=family, **options)
    assert result.feasible
    return np.asarray(result.solution)


@pytest.mark.long
def test_a_gaussian_chance_constraint_has_the_answer_of_its_cone():
    means, deviations, gains = np.linspace([1, 0.2, 1], [2, 0.8, 1.8], 5).T
    scenarios = means + deviations * np.random.default_rng(1).normal(size=(6, 500_000, 5))

    def room(x):
        return 1 - means @ x - scipy.stats.norm.isf(0.05) * np.linalg.norm(deviations * x)

    cone = {"type": "ineq", "fun": room}
    best = scipy.optimize.minimize(
        lambda x: -gains @ x, np.full(5, 0.1), constraints=cone, tol=1e-12
    )
    family = rates.chance(lambda x, a: a @ x - 1, at_most=0.05)
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(0.02, 10_000)), family)
    options = {"steps": 10_000, "batch_size": 512, "key": jax.random.key(0)}
    runs = (
        cx.run(optimizer, lambda x, _: -gains @ x, np.zeros(5), data=a, **options)
        for a in scenarios
    )
    found = np.array([run.solution for run in runs])
    np.testing.assert_allclose(found @ gains, -best.fun, rtol=0.01)
    np.testing.assert_allclose([1 - room(x) for x in found], 1, rtol=0.01)
    # The loss is so flat along the cone that one sample's own answer is up to 1% from the true one.
    assert np.linalg.norm(found.mean(axis=0) - best.x) < 0.01 * np.linalg.norm(best.x)


@pytest.mark.long
@pytest.mark.parametrize("objective", ["cross-entropy", "recall"])
def test_a_floor_that_few_rows_allow_is_met_with_most_of_the_best_recall(objective):
    rng = np.random.default_rng(2)
    x = np.c_[rng.normal(size=(40_000, 4)), np.ones(40_000)]
    logits = x @ [1.5, 1, 0, 0, -2]
    y, label = rng.random(len(x)) < scipy.special.expit(logits), {"label": lambda b: b[1]}
    true = y[np.argsort(-logits)].cumsum()
    best = true[true >= 0.9 * np.arange(1, len(x) + 1)].max()
    assert best < 0.04 * len(x)

    def linear(w, batch):
        return batch[0] @ w

    def cross_entropy(w, batch):
        return optax.sigmoid_binary_cross_entropy(linear(w, batch), batch[1]).mean()

    missed = rates.shortfall(rates.recall(linear, **label, at_least=1))
    family = rates.precision(linear, **label, at_least=0.9)
    start, loss = rng.normal(size=5) / 2, missed if objective == "recall" else cross_entropy
    assert y[x @ answer(family, loss, start, (x, y)) > 0].sum() > 0.85 * best


@pytest.mark.long
def test_a_group_has_its_squared_error_held_at_the_bound():
    # The constant nearest to the mean whose squared error on the rare group is within the bound.
    bound, groups = X[RARE].var() + 0.3**2, {"group": lambda b: b[2], "num_groups": 2}
    family = rates.mean(lambda c, b: (c - b[0]) ** 2, at_most=[10, bound], **groups)
    found = answer(family, lambda c, b: jnp.mean((c - b[0]) ** 2), 0.0, DATA)
    assert found == pytest.approx(X[RARE].mean() + 0.3, abs=0.02)


@pytest.mark.long
def test_one_class_of_three_is_found_often_enough():
    labels = np.digitize(X + np.random.default_rng(3).normal(size=N), [-0.5, 0.5])

    def logits(w, batch):
        return batch[0][:, None] * w[:1] + w[1:]

    def loss(w, batch):
        return optax.softmax_cross_entropy_with_integer_labels(logits(w, batch), batch[1]).mean()

    family = rates.recall(logits, label=lambda b: b[1], at_least=0.6, num_classes=3, classes=[1])
    found = answer(family, loss, np.zeros((2, 3)), (X, labels))
    assert 0.6 <= np.mean(np.argmax(logits(found, (X,)), axis=1)[labels == 1] == 1) < 0.61
