"""Bounds on one rate or mean, and on combinations of one's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax.constraints import Constraints
from constrax.rates import counting
from constrax.rates.columns import Column, Population, optional
from constrax.rates.counting import Rate
from constrax.rates.predictors import Event, Quantity, Score
from constrax.rates.tabulation import Subject, checked_bounds


def recall(
    score: Score,
    *,
    label: Column,
    at_least: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """The share of the positives that are predicted positive is at least some number.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> x, y = np.array([1.0, 2, 3, 4]), np.array([False, True, True, True])
        >>> family = cx.rates.recall(lambda t, b: b[0] - t, label=lambda b: b[1], at_least=0.5)
        >>> print(family.given((x, y)).values(3.5).round(3))  # one of three is found
        [0.167]

    Args:
        score: `score(params, batch)` gives a number for each example, such as a logit. The
            prediction is positive if it is above 0.
        label: `label(batch)` gives a boolean for each example.
        at_least: A number from 0 to 1, or one for each group.
        group: `group(batch)` gives an integer for each example. The bound then holds in each group.
        num_groups: The integers lie from 0 to one less than this.
        weight: `weight(batch)` gives how much each example counts.
        num_classes: For a model with several classes. `score` then gives a row of this many logits
            for each example, of which the highest is the prediction, and `label` gives integers.
            The bound holds for each class against the rest, and `at_least` may differ by class.
        classes: The classes for which it holds, if not for all.
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return subject.bounded(counting.true_positives(label), at_least, None)


def precision(
    score: Score,
    *,
    label: Column,
    at_least: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """The share of the positive predictions that are right is at least some number.

    A model that predicts no positive meets it. The arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "y": np.array([1, 1, 0, 1])}
        >>> family = cx.rates.precision(score, label=lambda b: b["y"], at_least=0.6)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # two of three are right
        0.00
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return subject.bounded(counting.right_positives(label), at_least, None)


def false_positive_rate(
    score: Score,
    *,
    label: Column,
    at_most: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """The share of the negatives that are predicted positive is at most some number.

    The arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "y": np.array([1, 1, 0, 1])}
        >>> family = cx.rates.false_positive_rate(score, label=lambda b: b["y"], at_most=0.1)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # the one negative is missed
        0.90
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return subject.bounded(counting.false_positives(label), None, at_most)


def positive_rate(
    score: Score,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """The share of all predictions that are positive, or coverage, lies within bounds.

    The arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1])}
        >>> family = cx.rates.positive_rate(score, at_most=0.5)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # three of four are positive
        0.25
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return subject.bounded(counting.POSITIVES, at_least, at_most)


def error_rate(
    score: Score,
    *,
    label: Column,
    at_most: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
) -> Constraints:
    """The share of the predictions that are wrong is at most some number.

    The arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "y": np.array([1, 1, 0, 1])}
        >>> family = cx.rates.error_rate(score, label=lambda b: b["y"], at_most=0.1)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # two of four are wrong
        0.40
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes)
    return subject.bounded(counting.errors(label), None, at_most)


def churn(
    score: Score,
    *,
    earlier: Column,
    at_most: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
) -> Constraints:
    """The share of the predictions that differ from an earlier model's is at most some number.

    `earlier(batch)` gives that model's predictions, as booleans. The other arguments are those of
    `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "old": np.array([1, 1, 1, 1])}
        >>> family = cx.rates.churn(score, earlier=lambda b: b["old"], at_most=0.1)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # one of four has changed
        0.15
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes)
    return subject.bounded(counting.changes(earlier), None, at_most)


def chance(
    fn: Score,
    *,
    at_most: float,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
) -> Constraints:
    """A chance constraint: the share of the examples with `fn(params, batch) > 0` is bounded.

    If `fn` gives several numbers for each example, the example counts when any is above 0, which
    is a joint chance constraint. The other arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> demand = np.array([3.0, 5, 8, 4])
        >>> shortage = cx.rates.chance(lambda stock, demand: demand - stock, at_most=0.05)
        >>> print(f"{shortage.given(demand).violation(6.0):.2f}")  # short on one day of four
        0.20
    """
    event = Event(checks.function("fn", fn), checks.real_array("at_most", at_most).mean())
    subject = Subject(event, Population.of(weight, group, num_groups))
    return subject.bounded(Rate("chance"), None, at_most)


def mean(
    fn: Score,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    within: tuple[float, float] | None = None,
) -> Constraints:
    """The mean of a number for each example, such as its loss, lies within bounds.

    The arguments that are not listed are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> data = {"y": np.array([1.0, 3, 4, 8]), "g": np.array([0, 0, 1, 1])}
        >>> groups = {"group": lambda b: b["g"], "num_groups": 2}
        >>> family = cx.rates.mean(lambda w, b: (w - b["y"]) ** 2, at_most=5, **groups)
        >>> print(family.given(data).values(3.0))  # the squared errors average 2 and 13
        [-3.  8.]

    Args:
        fn: `fn(params, batch)` gives the numbers.
        within: The least and the most that one can be, on any example. Only `audit` needs it.
    """
    limits = None if within is None else checks.real_array("within", within)
    if limits is not None and (limits.shape != (2,) or checks.anywhere(np.greater_equal, *limits)):
        raise ValueError(f"within={within} must be a pair of numbers, the smaller first")
    population = Population.of(weight, group, num_groups)
    bounds = checked_bounds(at_least, at_most, (1, population.num_groups or 1), shares=False)
    subject = Subject(Quantity(checks.function("fn", fn), limits, _origin(bounds)), population)
    return subject.bounded(Rate("mean"), at_least, at_most, shares=False)


def _origin(bounds: list[Any]) -> jax.Array:
    """The bound that is nearest to 0. A spread matters only where the mean is near a bound."""
    with checks.eagerly(bounds):
        flat = jax.lax.stop_gradient(trees.flat(bounds))
        return jnp.nan_to_num(flat[jnp.argmin(jnp.abs(flat))], posinf=0, neginf=0)


class Term(NamedTuple):
    """A multiple of a rate, for `combination`.

    Attributes:
        coefficient: The multiple.
        among: `among(batch)` marks the examples over which the rate is taken; by default all.
        differs_from: By default the rate is that of positive predictions. With this, it is that of
            predictions other than `differs_from(batch)`: of errors, if that gives the labels.
    """

    coefficient: float
    among: Column | None = None
    differs_from: Column | None = None


def combination(
    score: Score,
    terms: Sequence[Term],
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    weight: Column | None = None,
) -> Constraints:
    """A sum of multiples of rates lies within bounds.

    The other arguments are those of `recall`, for a binary model.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "g": np.array([0, 0, 1, 1])}
        >>> first = cx.rates.Term(1.0, among=lambda b: b["g"] == 0)
        >>> second = cx.rates.Term(-0.8, among=lambda b: b["g"] == 1)
        >>> family = cx.rates.combination(score, [first, second], at_least=0)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # 1/2 is less than 0.8 of 1
        0.30
    """
    if isinstance(terms, Term) or not (terms := list(terms)):
        raise ValueError("terms must be a list of at least one rates.Term")
    rates = []
    for index, term in enumerate(terms):
        checks.instance("each of terms", term, Term, "a rates.Term")
        names = "among", "differs_from"
        among, reference = map(optional, names, term[1:])
        examples = f"examples of term {index}"
        rates.append(Rate(f"term {index}", among, reference, names=names, examples=examples))
    matrix = checks.real_array("coefficient", [[term.coefficient for term in terms]])
    bounds = checked_bounds(at_least, at_most, (1, 1), shares=False)
    subject = Subject.of(score, weight, None, None, None)
    return subject.family(rates, matrix, ["combination"], *bounds)
