"""The table of a model's rates, and the check that some data can support the rates asked for."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, rows, trees
from constrax._core.types import PyTree
from constrax.constraints import Constraints
from constrax.constraints.base import OnPart
from constrax.constraints.streams import depends_on_batch
from constrax.rates import bounds, counting
from constrax.rates.counting import Census, Column, Population, Rate, Score
from constrax.rates.family import Rates, Statement, check_examples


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
) -> dict[str, dict[int | str, float]]:
    """A model's rates on some data, in each group and in "all". `pandas.DataFrame` takes it.

    The columns are "examples" and "positive_rate"; with `label`, "positives", "recall",
    "false_positive_rate", "precision" and "error_rate"; with `earlier`, "churn". Counts are
    weighted, and a rate with no example is NaN. The arguments are those of `recall` and `churn`.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> data = np.array([1.0, -1, 2, 3]), np.array([0, 0, 1, 1])
        >>> groups = {"group": lambda batch: batch[1], "num_groups": 2}
        >>> cx.rates.table(lambda w, batch: w * batch[0], 1.0, data, **groups)["positive_rate"]
        {0: 0.5, 1: 1.0, 'all': 0.75}
    """
    if checks.is_traced(params, data):
        raise TypeError("table gives Python numbers; under jit, use family.given(data).values")
    population, rates = Population.of(weight, group, num_groups), {"positive_rate": Rate()}
    if label is not None:
        rates |= {
            "recall": bounds.true_positives(label),
            "false_positive_rate": bounds.false_positives(label),
            "precision": bounds.right_positives(label),
            "error_rate": bounds.errors(label),
        }
    if earlier is not None:
        rates["churn"] = bounds.changes(earlier)
    data = rows.as_arrays("data", data)
    scores = counting.scores(checks.function("score", score), params, data)
    census = Census.of(list(rates.values()), population, data, len(scores))
    sums = jax.device_get(census.sums(counting.positive(scores)))
    counts = {"examples": sums.total[0]} | ({} if label is None else {"positives": sums.total[1]})
    ratios = sums.hits.astype(float) / np.where(sums.total == 0, np.nan, sums.total)
    index: list[int | str] = [*range(population.num_groups), "all"]
    columns = counts | dict(zip(rates, ratios, strict=True))
    return {
        name: dict(zip(index, values.tolist(), strict=True)) for name, values in columns.items()
    }


def check_data(constraints: Constraints | None, params: PyTree, data: PyTree) -> None:
    """Checks each rate of a family against all the rows of the data, and warns of small groups."""
    for family in trees.find(constraints, lambda node: isinstance(node, Rates | OnPart)):
        if isinstance(family, OnPart):
            if depends_on_batch(family):
                check_data(family.family, family.part.get(params), data)
            continue
        statement = family.statement
        size = len(
            jax.eval_shape(functools.partial(counting.scores, statement.score), params, data)
        )
        census = Census.of(statement.rates, statement.population, data, size)
        sums = census.sums(jnp.ones(size))
        if not checks.is_traced(sums, statement.matrix, statement.lower, statement.upper):
            check_examples(statement, sums)
            _warn_of_small_groups(statement, jax.device_get(sums))


def _warn_of_small_groups(statement: Statement, sums: Any) -> None:
    """A group is too small if one example moves its rate by more than the slack."""
    two_sided = statement.lower is not None and statement.upper is not None
    room = np.min(np.subtract(statement.upper, statement.lower)) / 2 if two_sided else np.inf
    for rate, total, squares in zip(statement.rates, sums.total, sums.squares, strict=True):
        for group, (weight, square) in enumerate(zip(total[:-1], squares[:-1], strict=True)):
            kind = "examples" if rate.of_predicted else rate.examples
            if weight == 0:
                warnings.warn(
                    f"group {group} has no {kind}, so nothing is asked of it", stacklevel=5
                )
            elif square / weight**2 > room:
                warnings.warn(
                    f"group {group} has only {weight**2 / square:.0f} {kind}, so each moves its "
                    f"rate by more than the slack of {room:.3g}; merge it with another, or allow "
                    "more slack",
                    stacklevel=5,
                )
