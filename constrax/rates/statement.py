"""Bounds on linear combinations of rates, and their value on given counts."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks
from constrax._core.node import Node, static
from constrax._core.reductions import dot
from constrax._core.types import PyTree
from constrax.constraints.base import Rows
from constrax.rates.columns import Population
from constrax.rates.counting import Census, Counts, Rate
from constrax.rates.predictors import Predictor


class Statement(Node):
    """`lower <= matrix · rates <= upper`, where the rates are `Sums.ratios` laid flat.

    Attributes:
        titles: What each row of the matrix is called.
    """

    predictor: Predictor
    rates: tuple[Rate, ...]
    population: Population
    matrix: jax.Array
    lower: Any
    upper: Any
    titles: tuple[str, ...] = static()

    @property
    def each_rate(self) -> list[tuple[Rate, int | None]]:
        """The rate and the class of each row of the counts."""
        return [(rate, label) for rate in self.rates for label in rate.classes(self.predictor)]

    @property
    def is_precision(self) -> bool:
        """Whether its rows are floors on precisions, whose examples depend on the model."""
        return self.rates[0].of_predicted

    @property
    def coefficients(self) -> jax.Array:
        """The matrix, with each row shaped like the counts."""
        return self.matrix.reshape(len(self.matrix), -1, self.population.num_groups + 1)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of each row, on the host. They are infinite where there is none."""
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        return np.broadcast_to(lower, len(self.matrix)), np.broadcast_to(upper, len(self.matrix))

    def described(self, place: int, group: int) -> tuple[str, str]:
        """For messages: whose examples an entry of the counts has, and what they are called."""
        rate, label = self.each_rate[place]
        who = "the data" if group == self.population.num_groups else f"group {group}"
        return who, rate.examples + ("" if label is None else f" for class {label}")

    def by_rate(self, array: jax.Array) -> Iterator[tuple[Rate, jax.Array]]:
        """Each of `rates`, with its rows of an array that is shaped like the counts."""
        ends = np.cumsum([len(rate.classes(self.predictor)) for rate in self.rates])
        return zip(self.rates, (array[a:b] for a, b in itertools.pairwise([0, *ends])), strict=True)

    def census(self, predicted: jax.Array, batch: PyTree) -> Census:
        """Of a batch with these predictions."""
        return Census.of(self.predictor, self.rates, self.population, predicted, batch)

    def available(self, data: PyTree, size: int) -> tuple[Counts, jax.Array]:
        """With no model: the counts if every prediction were positive, and each rate's examples.

        Those of a precision are the positives, of which at best each is predicted.
        """
        counts = self.census(jnp.ones((self.predictor.classes, size), float), data).sums()
        return counts, counts.sizes() * (counts.ratios() if self.is_precision else 1)

    def counts(self, params: PyTree, data: PyTree) -> Counts:
        """Those of a model on some data, without a gradient."""
        scores = jax.lax.stop_gradient(self.predictor.scores(params, data))
        return self.census(self.predictor.predicted(scores), data).sums()

    def rows(self, ratios: jax.Array, counts: Counts) -> Rows:
        """At these rates. A row on a group with no example asks for nothing."""
        output = dot(self.matrix.astype(ratios.dtype), ratios.reshape(-1))
        rows = Rows(output, self.lower, self.upper)
        met = jnp.clip(0 * output, *rows.bounds())
        return rows._replace(output=jnp.where(self.touches(counts.total == 0), met, output))

    def on_counts(self, counts: Counts) -> Rows:
        """The rows on all of some data."""
        rows = self.rows(counts.ratios(), counts)
        return rows._replace(output=rows.output + self.check_examples(counts))

    def touches(self, flags: jax.Array) -> jax.Array:
        """Which rows have a term among the flagged counts."""
        return jnp.any((self.matrix != 0) & flags.reshape(1, -1), axis=1)

    def check_examples(self, counts: Counts) -> jax.Array:
        """Raises if the data has no example for a rate. If traced, that gives NaN, and else 0."""
        lacking = jnp.zeros((), bool)
        is_bounded = jnp.any(self.coefficients != 0, axis=(0, 2))
        pairs = zip(self.by_rate(counts.total), self.by_rate(is_bounded), strict=True)
        for (rate, totals), (_, bounded) in pairs:
            # A rate with no term may have no example, and so may a class that is left out.
            total = jnp.where(bounded.any(), jnp.sum(totals[:, -1] * bounded), 1)
            if not rate.of_predicted:
                if checks.anywhere(lambda count: count == 0, total):
                    raise ValueError(
                        f"the data has no {rate.examples} at all, so their rate is undefined; "
                        f"check what {rate.names[0]} and weight return"
                    )
                lacking |= total == 0
        return jnp.where(lacking, jnp.nan, 0)
