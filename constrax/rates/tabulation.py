"""From a factory's arguments to a family: the same rows for each rate and class."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from constrax._core import checks
from constrax.constraints import Constraints
from constrax.rates.columns import Column, Population
from constrax.rates.counting import Rate
from constrax.rates.family import Measured, Rates
from constrax.rates.predictors import Predictor, Score, classifier
from constrax.rates.statement import Statement


class Subject(NamedTuple):
    """Whose rates are bounded. `classes` are those of interest, or None for all."""

    predictor: Predictor
    population: Population
    classes: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls,
        score: Score,
        weight: Column | None,
        group: Column | None,
        num_groups: int | None,
        num_classes: int | None,
        classes: Sequence[int] | None = None,
    ) -> "Subject":
        """From the user's arguments for a classifier, checked."""
        predictor = classifier(score, num_classes)
        if classes is not None:
            if num_classes is None:
                raise ValueError("classes needs num_classes, the number of logits of the model")
            classes = np.ravel(checks.ids("classes", classes, num_classes)).tolist()
            if len(set(classes)) != len(classes):
                raise ValueError(f"classes={classes} names a class twice")
        population = Population.of(weight, group, num_groups)
        return cls(predictor, population, None if classes is None else tuple(classes))

    def bounded(
        self, rate: Rate, at_least: Any, at_most: Any, *, shares: bool = True
    ) -> Constraints:
        """The rate lies within bounds, in each group if there are any."""
        groups = self.population.num_groups
        titles = [f"group {group}" for group in range(groups)] or [""]
        shape = len(self.classes or rate.classes(self.predictor)), len(titles)
        bounds = checked_bounds(at_least, at_most, shape, shares=shares)
        return self.tabulated([rate], np.eye(len(titles), groups + 1), titles, *bounds)

    def tabulated(
        self, rates: Sequence[Rate], block: Any, titles: Sequence[str], lower: Any, upper: Any
    ) -> Constraints:
        """The rows of `block`, on the groups and everyone, for each rate and class in turn."""
        places, names, start = [], [], 0
        for rate in rates:
            every = rate.classes(self.predictor)
            for label in self.classes or every:
                places.append(start + (label or 0))
                head = rate.title if label is None else f"{rate.title} of class {label}"
                names += [f"{head}, {title}" if title else head for title in titles]
            start += len(every)
        with checks.eagerly(block):
            block = checks.real_array("matrix", block)
            matrix = jnp.kron(np.eye(start, dtype=block.dtype)[places], block)
        return self.family(rates, matrix, names, lower, upper)

    def family(
        self, rates: Sequence[Rate], matrix: Any, titles: Sequence[str], lower: Any, upper: Any
    ) -> Constraints:
        """With any matrix."""
        who = self.predictor, tuple(rates), self.population
        statement = Statement(*who, matrix, lower, upper, tuple(titles))
        return Rates(Partial(Measured, statement), (len(matrix),))


def checked_bounds(
    at_least: Any, at_most: Any, shape: tuple[int, int], *, shares: bool
) -> list[Any]:
    """Each is None, one number, or one for each of the classes and groups that `shape` counts."""
    if at_least is None and at_most is None:
        raise ValueError("give at_least, at_most or both")
    rows = shape[0] * shape[1]
    bounds: list[Any] = []
    for name, given in {"at_least": at_least, "at_most": at_most}.items():
        if given is None:
            bounds.append(None)
            continue
        bound = checks.real_array(name, given)
        if bound.shape not in ((), (rows,), shape):
            raise ValueError(
                f"{name} has shape {bound.shape}; give one number, one a group or class, or with "
                "both a row for each class"
            )
        if shares and checks.anywhere(lambda b: (b < 0) | (b > 1), bound):
            raise ValueError(f"{name}={given} must be a share from 0 to 1, not a percentage")
        with checks.eagerly(bound):
            bounds.append(bound.reshape(-1) if bound.ndim else bound)
    if at_least is not None and at_most is not None and checks.anywhere(np.greater, *bounds):
        raise ValueError("at_least exceeds at_most, so nothing is feasible")
    return bounds
