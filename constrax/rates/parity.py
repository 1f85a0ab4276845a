"""Bounds on how far a rate differs between groups."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from constrax._core import checks
from constrax.constraints import Constraints
from constrax.rates.columns import Column
from constrax.rates.counting import POSITIVES, Rate, false_positives, true_positives
from constrax.rates.predictors import Score
from constrax.rates.tabulation import Subject


def demographic_parity(
    score: Score,
    *,
    group: Column,
    num_groups: int,
    slack: float | None = None,
    ratio: float | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """Each group's positive rate is within `slack` of everyone's.

    Two groups may thus differ by up to twice the slack. There is a two-sided row for each group.

    With `ratio` in place of `slack`, each group's rate is at least that share of every other
    group's: 0.8 is the four-fifths rule. There is a row for each ordered pair of groups. The other
    arguments are those of `recall`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "g": np.array([0, 0, 1, 1])}
        >>> groups = {"group": lambda b: b["g"], "num_groups": 2}
        >>> family = cx.rates.demographic_parity(score, slack=0.1, **groups)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # 1/2 and 1, against 3/4
        0.15
        >>> family = cx.rates.demographic_parity(score, ratio=0.8, **groups)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # 1/2 is less than 0.8 of 1
        0.30
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return _equal(subject, [POSITIVES], slack, ratio)


def equal_opportunity(
    score: Score,
    *,
    label: Column,
    group: Column,
    num_groups: int,
    slack: float | None = None,
    ratio: float | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """Each group's recall is within `slack` of everyone's (Hardt, Price and Srebro, 2016).

    See `demographic_parity`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "g": np.array([0, 0, 1, 1])}
        >>> data["y"] = np.array([1, 1, 1, 1])
        >>> columns = {"label": lambda b: b["y"], "group": lambda b: b["g"], "num_groups": 2}
        >>> family = cx.rates.equal_opportunity(score, slack=0.1, **columns)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # 1/2 and 1, against 3/4
        0.15
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return _equal(subject, [true_positives(label)], slack, ratio)


def equalized_odds(
    score: Score,
    *,
    label: Column,
    group: Column,
    num_groups: int,
    slack: float | None = None,
    ratio: float | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
    classes: Sequence[int] | None = None,
) -> Constraints:
    """The rows of `equal_opportunity`, and then the same for the false-positive rate.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> def score(threshold, batch):
        ...     return batch["x"] - threshold
        >>> data = {"x": np.array([1.0, -1, 1, 1]), "g": np.array([0, 0, 1, 1])}
        >>> data["y"] = np.array([1, 0, 1, 0])
        >>> columns = {"label": lambda b: b["y"], "group": lambda b: b["g"], "num_groups": 2}
        >>> family = cx.rates.equalized_odds(score, slack=0.1, **columns)
        >>> print(f"{family.given(data).violation(0.0):.2f}")  # false positives: 0 and 1
        0.40
    """
    subject = Subject.of(score, weight, group, num_groups, num_classes, classes)
    return _equal(subject, [true_positives(label), false_positives(label)], slack, ratio)


def _equal(subject: Subject, rates: list[Rate], slack: Any, ratio: Any) -> Constraints:
    groups = checks.count("num_groups", subject.population.num_groups, at_least=2)
    if (slack is None) == (ratio is None):
        raise ValueError("give either slack, for a difference, or ratio")
    columns = np.eye(groups + 1, dtype=np.int8)
    if ratio is None:
        slack = checks.scalar("slack", slack, at_least=0, below=1)
        titles = [f"group {group} − all" for group in range(groups)]
        return subject.tabulated(rates, columns[:-1] - columns[-1], titles, -slack, slack)
    ratio = checks.scalar("ratio", ratio, above=0, below=1)
    pairs = np.array([*itertools.permutations(range(groups), 2)])
    titles = [f"group {first} − ratio × group {second}" for first, second in pairs]
    with checks.eagerly(ratio):
        block = columns[pairs[:, 0]] - ratio * columns[pairs[:, 1]]
    return subject.tabulated(rates, block, titles, 0.0, None)
