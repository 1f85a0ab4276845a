"""One-sided confidence limits that hold at every sample size, computed on the host.

Each bounds a rate, or a sum of multiples of rates, from above; `Sample.mirrored` gives the other
side. A limit at a risk α is below the truth in at most that share of independent samples.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

# The shares of its wealth that the betting test stakes on an example. The small ones suit large
# samples, and a stake that is off by √2 loses under a tenth of the evidence.
_STAKES = np.concatenate([[0.9, 0.75], 0.5 ** np.arange(1, 12)])
# Halvings of [0, 1]. The last is finer than one example in 2³¹.
_BISECTIONS = 36
# Two independent rates divide their risk in this many ways. Rounding outwards adds under 3%.
_DIVISIONS = 64
# The share of a gap's risk that goes to the group's size, which moves the gap very little.
_RISK_OF_SIZE = 0.1


class Binomial(NamedTuple):
    """Hits among examples that all count the same."""

    examples: float
    hits: float

    def mirrored(self) -> "Binomial":
        """The sample of one less the rate."""
        return Binomial(self.examples, self.examples - self.hits)

    def limit(self, risks: np.ndarray | float) -> np.ndarray:
        """The exact limit of Clopper and Pearson (1934)."""
        if (misses := self.examples - self.hits) <= 0:
            return np.ones_like(risks)
        return special.betainccinv(self.hits + 1, misses, risks)


class Bounded(NamedTuple):
    """Sums over examples with a value v and a weight w, both between 0 and 1.

    Attributes:
        total: Σ w.
        hits: Σ wv.
        squares: Σ w².
        products: Σ w²v.
        squared_hits: Σ w²v².
    """

    total: float
    hits: float
    squares: float
    products: float
    squared_hits: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Bounded":
        """From each example's."""
        hits = weights * values
        return cls(weights.sum(), hits.sum(), weights @ weights, weights @ hits, hits @ hits)

    def mirrored(self) -> "Bounded":
        """The sample of one less the mean."""
        total, hits, squares, products, squared_hits = self
        rest = squares - 2 * products + squared_hits
        return Bounded(total, total - hits, squares, squares - products, rest)

    def limit(self, risks: np.ndarray | float) -> np.ndarray:
        """A value that a bet against the mean being so high has ruled out."""
        low, high = np.zeros_like(risks), np.ones_like(risks)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_ruled_out = self._log_wealth(middle) >= -np.log(risks)
            low, high = np.where(is_ruled_out, low, middle), np.where(is_ruled_out, middle, high)
        return high

    def _log_wealth(self, mean: np.ndarray) -> np.ndarray:
        """A lower bound on the mean over the stakes λ of Π (1 + λx), where x = w(m − v)/(1 − m).

        If the true mean is m or more, the product's expectation is at most 1, so it reaches 1/α
        with a chance of at most α (Waudby-Smith and Ramdas, 2024). It does not depend on the order
        of the rows. The bound is log(1 + λx) ≥ λx + (λ + log(1 − λ))x², for x ≥ −1.
        """
        gains = (mean * self.total - self.hits) / (1 - mean)
        squares = mean**2 * self.squares - 2 * mean * self.products + self.squared_hits
        logs = np.multiply.outer(_STAKES, gains)
        logs += np.multiply.outer(_STAKES + np.log1p(-_STAKES), squares / (1 - mean) ** 2)
        return np.logaddexp.reduce(logs, axis=0) - np.log(len(_STAKES))


Sample: TypeAlias = Binomial | Bounded


class Multiple(NamedTuple):
    """A multiple of the rate of a sample."""

    coefficient: float
    sample: Sample

    def limit(self, risks: np.ndarray | float) -> np.ndarray:
        """Of the multiple."""
        if self.coefficient >= 0:
            return self.coefficient * self.sample.limit(risks)
        return self.coefficient * (1 - self.sample.mirrored().limit(risks))


def of_sum(terms: Sequence[Multiple], risk: float) -> float:
    """The limit of a sum whose terms may share examples, by Bonferroni's bound."""
    return float(sum(term.limit(risk / len(terms)) for term in terms))


def of_pair(terms: Sequence[Multiple], risk: float) -> float:
    """The limit of a sum of two terms that share no example.

    The level at which a term's limit meets its truth, as a normal quantile z, is no larger than a
    standard normal variable, and the two are independent. So the z₊ lie in a quarter of a disc
    but with this risk. The limit is the largest sum on a staircase around that disc.
    """
    heights = _radius(risk) * np.sin(np.linspace(0, np.pi / 2, _DIVISIONS + 1)[1:])
    first, second = (term.limit(special.ndtr(-heights)) for term in terms)
    return float(np.max(first + second[::-1]))


def of_gap(terms: Sequence[Multiple], others: Sample, risk: float) -> float:
    """The limit of ±(a group's rate less everyone's).

    That is the difference from the others' rate, which `terms` are, times the share of the others.
    """
    difference = of_pair(terms, (1 - _RISK_OF_SIZE) * risk)
    return float(Multiple(difference, others).limit(_RISK_OF_SIZE * risk))


@functools.lru_cache
def _radius(risk: float) -> float:
    """The r for which two standard normal variables have ‖z₊‖ > r with this chance."""
    from scipy import optimize  # It takes a tenth of a second to import.

    def excess(radius: float) -> float:
        return special.ndtr(-radius) + np.exp(-(radius**2) / 2) / 4 - risk

    return optimize.brentq(excess, 0, np.sqrt(-2 * np.log(risk)) + 1)
