"""The table of a model's rates, and the check that some data can support the rates asked for."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np

from constrax._core import checks, rows
from constrax._core.types import PyTree
from constrax.constraints import Constraints
from constrax.constraints.unions import members_of
from constrax.rates import counting
from constrax.rates.columns import Column, Population
from constrax.rates.counting import Census
from constrax.rates.family import as_rates
from constrax.rates.predictors import Quantity, Score, classifier
from constrax.rates.statement import Statement


def table(
    score: Score,
    params: PyTree,
    data: PyTree,
    *,
    label: Column | None = None,
    earlier: Column | None = None,
    group: Column | None = None,
    num_groups: int | None = None,
    weight: Column | None = None,
    num_classes: int | None = None,
) -> dict[str, dict[Any, float]]:
    """A model's rates on some data, in each group and in "all". `pandas.DataFrame` takes it.

    The columns are "examples" and "positive_rate"; with `label`, "positives", "recall",
    "false_positive_rate", "precision" and "error_rate"; with `earlier`, "churn". Counts are
    weighted, and a rate with no example is NaN. The arguments are those of `recall` and `churn`.
    With `num_classes` the rows are pairs of a class and a group, and the error rate and churn are
    those of all classes together.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> data = np.array([1.0, -1, 2, 3]), np.array([0, 0, 1, 1])
        >>> groups = {"group": lambda batch: batch[1], "num_groups": 2}
        >>> cx.rates.table(lambda w, batch: w * batch[0], 1.0, data, **groups)["positive_rate"]
        {0: 0.5, 1: 1.0, 'all': 0.75}
    """
    if checks.is_traced(params, data):
        raise TypeError("table gives Python numbers; under jit, use family.given(data).values")
    rates = {"positive_rate": counting.POSITIVES}
    if label is not None:
        rates |= {
            "recall": counting.true_positives(label),
            "false_positive_rate": counting.false_positives(label),
            "precision": counting.right_positives(label),
            "error_rate": counting.errors(label),
        }
    if earlier is not None:
        rates["churn"] = counting.changes(earlier)
    predictor, population = classifier(score, num_classes), Population.of(weight, group, num_groups)
    data = rows.as_arrays("data", data)
    predicted = predictor.predicted(predictor.scores(params, data))
    totals, ratios = {}, {}
    for name, rate in rates.items():
        sums = jax.device_get(Census.of(predictor, [rate], population, predicted, data).sums())
        totals[name] = sums.total
        ratios[name] = sums.hits.astype(float) / np.where(sums.total == 0, np.nan, sums.total)
    counts = {"examples": totals["positive_rate"]}
    counts |= {} if label is None else {"positives": totals["recall"]}
    groups = [*range(population.num_groups), "all"]
    index = groups if num_classes is None else [*itertools.product(range(num_classes), groups)]
    shape = predictor.classes, len(groups)
    return {
        name: dict(zip(index, np.broadcast_to(values, shape).ravel().tolist(), strict=True))
        for name, values in (counts | ratios).items()
    }


def check_data(constraints: Constraints | None, params: PyTree, data: PyTree) -> None:
    """Checks each rate of a family against all the rows of the data, and warns of small groups."""
    members = [] if constraints is None else members_of(constraints)
    for family in filter(None, map(as_rates, members)):
        statement = family.statement
        size = jax.eval_shape(statement.predictor.scores, params, data).shape[-1]
        counts, sizes = statement.available(data, size)
        if not checks.is_traced(counts, statement.matrix, statement.lower, statement.upper):
            statement.check_examples(counts)
            _warn_of_small_groups(statement, np.asarray(sizes))


def _warn_of_small_groups(statement: Statement, sizes: np.ndarray) -> None:
    """A group is too small if one example moves its rate by more than the slack."""
    lower, upper = statement.bounds()
    room = np.inf if isinstance(statement.predictor, Quantity) else np.min(upper - lower) / 2
    is_bounded = np.any(np.asarray(statement.coefficients), axis=0)
    if statement.population.num_groups:
        is_bounded[:, -1] = False
    for place, group in np.argwhere(is_bounded):
        who, kind = statement.described(place, group)
        if (size := sizes[place, group]) == 0:
            outcome = (
                "no prediction is right" if statement.is_precision else "nothing is asked of it"
            )
            warnings.warn(f"{who} has no {kind}, so {outcome}", stacklevel=5)
        elif statement.population.num_groups and size * room < 1:
            warnings.warn(
                f"{who} has only {size:.0f} {kind}, so each moves its rate by more than the slack "
                f"of {room:.3g}; merge it with another, or allow more slack",
                stacklevel=5,
            )
