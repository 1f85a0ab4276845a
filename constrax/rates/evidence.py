"""What some data shows of each row of a statement: its estimate, and the limits that suit it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from constrax.rates import intervals
from constrax.rates.counting import Census
from constrax.rates.intervals import Binomial, Bounded, Multiple, Sample
from constrax.rates.predictors import Quantity
from constrax.rates.statement import Statement

# No count is suggested beyond this many times the data at hand.
_MOST_GROWTH = 2.0**20
# The suggestion is found to about 1%.
_BISECTIONS = 11


class Evidence(NamedTuple):
    """For one row.

    Attributes:
        estimate: NaN if a term has no example.
        count: The examples of the term that has fewest.
        terms: Its multiples of rates.
        rule: The limit of a sum of such terms.
        others: For a gap from everyone, the sample of being outside the group.
        origin: What is to be added to the terms.
    """

    estimate: float
    count: int  # type: ignore[assignment]
    terms: list[Multiple]
    rule: Callable[..., float]
    others: list[Sample]
    origin: float

    def interval(self, risk: float, growth: float = 1.0) -> tuple[float, float]:
        """Each end has this risk. With `growth`, for so many times the data with the same rates."""

        def grown(sample: Any) -> Sample:
            return type(sample)(*(growth * field for field in sample))

        def limit(sign: int) -> float:
            terms = [Multiple(sign * term.coefficient, grown(term.sample)) for term in self.terms]
            return self.origin + sign * self.rule(terms, *map(grown, self.others), risk)

        return limit(-1), limit(1)

    def growth_to(self, decides: Callable[[float, float], bool], risk: float) -> float | None:
        """How many times the data would give an interval that decides, if any would."""
        if math.isnan(self.estimate) or not decides(*self.interval(risk, _MOST_GROWTH)):
            return None
        low, high = 1.0, _MOST_GROWTH
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if decides(*self.interval(risk, middle)) else (middle, high)
        return high


class Examples(NamedTuple):
    """A `Census` in float64, with values and weights scaled to lie between 0 and 1.

    Attributes:
        values: A row for each rate.
        counted: Which examples each rate is taken over.
        members: Which examples each group has, and then everyone.
        weights: None if all count the same, and every value is 0 or 1.
        origin: The value that 0 stands for.
        unit: The difference that 1 stands for.
    """

    values: np.ndarray
    counted: np.ndarray
    members: np.ndarray
    weights: np.ndarray | None
    origin: float
    unit: float

    @classmethod
    def of(cls, statement: Statement, census: Census, max_weight: float | None) -> "Examples":
        """Raises where no limit would be valid."""
        values, total, members, weights = jax.device_get(census[:4])
        if broken := np.sum(~np.isfinite(values).all(axis=0)):
            raise ValueError(f"the model's output is not finite on {broken:,} of the examples")
        origin, unit = _range(statement, values)
        counted, shares = (total > 0) & (weights > 0), None
        if statement.population.weight is not None:
            shares = _shares(weights, max_weight)
        elif census.origin is not None:
            shares = np.ones(len(weights))
        scaled = np.clip((values.astype(float) - origin) / unit, 0, 1)
        return cls(scaled, counted, members > 0, shares, origin, unit)

    def evidence(self, coefficients: np.ndarray) -> Evidence:
        """For a row with these coefficients, which are shaped like the counts."""
        places = np.argwhere(coefficients)
        chosen = [self.counted[rate] & self.members[group] for rate, group in places]
        multiples = [self.unit * float(coefficients[tuple(place)]) for place in places]
        values = [self.values[rate] for rate, _ in places]
        origin = self.origin * float(coefficients.sum())
        estimate = origin + np.dot(multiples, [*map(self._mean, values, chosen)])
        count = min(map(np.sum, chosen), default=0)

        rule: Callable[..., float] = intervals.of_sum
        others = []
        if len(places) == 2 and places[0, 0] == places[1, 0]:
            # One rate in two groups, or in one group less the same for everyone.
            rule = intervals.of_pair
            if places[1, 1] == len(self.members) - 1:
                rule, others = intervals.of_gap, [self._sample(~chosen[0], chosen[1])]
                chosen[1] = chosen[1] & ~chosen[0]
        terms = [*map(Multiple, multiples, map(self._sample, values, chosen))]
        return Evidence(float(estimate), int(count), terms, rule, others, origin)

    def _mean(self, values: np.ndarray, chosen: np.ndarray) -> float:
        weights = None if self.weights is None else self.weights[chosen]
        return float(np.average(values[chosen], weights=weights)) if chosen.any() else math.nan

    def _sample(self, values: np.ndarray, chosen: np.ndarray) -> Sample:
        if self.weights is None:
            return Binomial(float(chosen.sum()), float(values[chosen].sum()))
        return Bounded.of(values[chosen], self.weights[chosen])


def _range(statement: Statement, values: np.ndarray) -> tuple[float, float]:
    """The least value that is possible, and how far the greatest is above it."""
    if not isinstance(predictor := statement.predictor, Quantity):
        return 0.0, 1.0
    if predictor.within is None:
        raise ValueError(
            "a mean has no valid interval without a range, since a value too rare to be in the "
            "sample could move it by any amount. Pass within=(least, most) to rates.mean, and clip "
            "the quantity to that range if it has none"
        )
    # The range was rounded as it was stored, so values that were clipped to it are rounded too.
    within = np.asarray(predictor.within)
    (least, most), rounded = within.astype(values.dtype).tolist(), values.astype(within.dtype)
    if rounded.min() < least or rounded.max() > most:
        raise ValueError(
            f"the values run from {values.min():g} to {values.max():g}, which is not "
            f"within=({least:g}, {most:g}); widen that range, or clip them"
        )
    return least, most - least


def _shares(weights: np.ndarray, max_weight: float | None) -> np.ndarray:
    if max_weight is None:
        raise ValueError(
            "a weighted rate has no valid interval without a limit on the weights, since an "
            "example too rare to be in the sample could outweigh all others. Pass max_weight=, the "
            f"most that any example can weigh; the largest here is {weights.max():g}"
        )
    most = weights.dtype.type(max_weight)
    if weights.max() > most:
        raise ValueError(f"max_weight={max_weight:g}, but an example weighs {weights.max():g}")
    return weights.astype(float) / float(most)
