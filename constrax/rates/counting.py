"""What a rate counts, and its sums over the examples of a batch."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from constrax._core.node import Node, static
from constrax._core.reductions import dot, root
from constrax._core.types import PyTree, Scalar
from constrax.rates.columns import Column, Population, required
from constrax.rates.predictors import Predictor, Quantity


class Rate(Node):
    """The share of some examples for which a class is predicted, or that differ from a reference.

    The first is one rate for each class, against the rest. A binary model has one, the positive.

    Attributes:
        title: What the rate is called.
        among: Marks the examples; None for all.
        reference: The predictions to differ from.
        negated: Take the examples that `among` does not mark.
        of_predicted: Swap the two, as precision does: the share of the predictions of a class that
            `among` marks.
        names: The user's names of `among` and `reference`, for messages.
        examples: What the examples are called, for messages.
        smoothing: For each class, the share by which `among` is moved towards its mean.
    """

    title: str = static()
    among: Column | None = None
    reference: Column | None = None
    negated: bool = static(default=False)
    of_predicted: bool = static(default=False)
    names: tuple[str, str] = static(default=("label", "label"))
    examples: str = static(default="examples")
    smoothing: jax.Array | None = None

    def classes(self, predictor: Predictor) -> Sequence[int | None]:
        """That of each of its rows, or None if it has one row for all."""
        is_one = predictor.classes == 1 or self.reference is not None
        return [None] if is_one else range(predictor.classes)

    def counted(
        self, predictor: Predictor, predicted: jax.Array, batch: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        """What each example adds to the numerators and to the denominators."""
        size = predicted.shape[1]
        if self.reference is not None:
            reference = predictor.marked(self.names[1], self.reference(batch), size)
            differs = reference * (1 - predicted)
            differs += (1 - reference) * predicted if predictor.classes == 1 else 0
            predicted = jnp.sum(differs, axis=0, keepdims=True)
        among = jnp.ones(predicted.shape, predicted.dtype)
        if self.among is not None:
            among = predictor.marked(self.names[0], self.among(batch), size)
        if self.smoothing is not None:
            among += self.smoothing[:, None] * (jnp.mean(among, axis=1, keepdims=True) - among)
        among = 1 - among if self.negated else among
        return among * predicted, predicted if self.of_predicted else among


POSITIVES = Rate("positive rate")


def true_positives(label: Column) -> Rate:
    """Recall."""
    return Rate("recall", required("label", label), examples="positives")


def false_positives(label: Column) -> Rate:
    """The false-positive rate."""
    return Rate("false-positive rate", required("label", label), negated=True, examples="negatives")


def right_positives(label: Column) -> Rate:
    """Precision."""
    return Rate("precision", required("label", label), of_predicted=True, examples="positives")


def errors(label: Column) -> Rate:
    """The error rate."""
    return Rate("error rate", reference=required("label", label))


def changes(earlier: Column) -> Rate:
    """Churn."""
    return Rate("churn", reference=required("earlier", earlier), names=("earlier", "earlier"))


class Sums(NamedTuple):
    """Weighted counts, with a row for each rate, and a column for each group and for everyone.

    Attributes:
        hits: The numerators.
        total: The denominators.
        squares: The same with squared weights.
    """

    hits: jax.Array
    total: jax.Array
    squares: jax.Array

    def ratios(self) -> jax.Array:
        """The rates, with 0 for one that has no example."""
        return _ratio(self.hits, self.total)

    def sizes(self) -> jax.Array:
        """Kish's effective number of examples, which is their count if all weigh the same."""
        return self.total * _ratio(self.total, self.squares)

    def scales(self) -> jax.Array:
        """The sizes that a tolerance on the rates is relative to."""
        return self.ratios()

    def variances(self) -> jax.Array:
        """Those of the rates, from one sample of this size to another."""
        ratios = jnp.clip(self.ratios(), 0, 1)
        return _ratio(ratios * (1 - ratios), self.sizes())

    def third_cumulants(self) -> jax.Array:
        """Likewise."""
        return _ratio(self.variances() * (1 - 2 * self.ratios()), self.sizes())


class Moments(NamedTuple):
    """The `Sums` of a quantity that is not 0 or 1, and sums of powers of it less its origin.

    Those of the quantity itself would cancel if its mean were far larger than its spread.
    """

    sums: Sums
    first: jax.Array
    second: jax.Array
    third: jax.Array

    @property
    def hits(self) -> jax.Array:
        return self.sums.hits

    @property
    def total(self) -> jax.Array:
        return self.sums.total

    def ratios(self) -> jax.Array:
        """The means."""
        return self.sums.ratios()

    def sizes(self) -> jax.Array:
        """As for `Sums`."""
        return self.sums.sizes()

    def scales(self) -> jax.Array:
        """The root mean squares, since a mean may be 0."""
        return jnp.hypot(self.ratios(), self.deviations())

    def variances(self) -> jax.Array:
        """Those of the means."""
        return _ratio(self.deviations() ** 2, self.sizes())

    def third_cumulants(self) -> jax.Array:
        """Likewise."""
        return _ratio(self._central_third(), self.sizes() ** 2)

    def deviations(self) -> jax.Array:
        """The standard deviations of the quantity itself."""
        first, second = (_ratio(sums, self.total) for sums in (self.first, self.second))
        return root(jnp.maximum(second - first**2, 0))

    def skewness(self) -> jax.Array:
        """Likewise."""
        return _ratio(self._central_third(), self.deviations() ** 3)

    def _central_third(self) -> jax.Array:
        first, third = (_ratio(sums, self.total) for sums in (self.first, self.third))
        return third - 3 * first * self.deviations() ** 2 - first**3


Counts: TypeAlias = Sums | Moments


class Census(NamedTuple):
    """The examples of a batch, one a column, as some rates count them.

    Attributes:
        hits: What each adds to a numerator, with a row for each rate.
        total: The same for the denominators.
        members: As in `Population`.
        weights: Likewise.
        origin: That of a `Quantity`, and None if `hits` are 0 or 1.
    """

    hits: jax.Array
    total: jax.Array
    members: jax.Array
    weights: jax.Array
    origin: Scalar | None

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        rates: Sequence[Rate],
        population: Population,
        predicted: jax.Array,
        batch: PyTree,
    ) -> "Census":
        """From what a predictor has predicted."""
        hits, total = zip(*(r.counted(predictor, predicted, batch) for r in rates), strict=True)
        size = predicted.shape[1]
        origin = predictor.origin if isinstance(predictor, Quantity) else None
        who = population.members(batch, size), population.weights(batch, size)
        return cls(jnp.vstack(hits), jnp.vstack(total), *who, origin)

    def sums(self) -> Counts:
        """Over the examples."""

        def summed(terms: jax.Array) -> jax.Array:
            return dot(terms * self.weights[None], self.members.T)

        sums = Sums(*map(summed, (self.hits, self.total, self.total * self.weights[None])))
        if self.origin is None:
            return sums
        offsets = self.hits - jnp.asarray(self.origin, self.hits.dtype) * self.total
        return Moments(sums, *(summed(offsets**power) for power in (1, 2, 3)))


def _ratio(numerators: jax.Array, denominators: jax.Array) -> jax.Array:
    return numerators / jnp.where(denominators == 0, 1, denominators)
