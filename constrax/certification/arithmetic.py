"""Relaxations of sums, products and roundings."""

from typing import Any

import numpy as np
from scipy import sparse

from constrax.certification.enclosures import (
    SLACK,
    TINY,
    Array,
    Enclosure,
    Quadratic,
    Relaxation,
    down,
    up,
)


def add(x: Enclosure, y: Enclosure) -> Relaxation:
    return Relaxation(down(x.lower + y.lower), up(x.upper + y.upper), (1.0, 1.0), error=0.0)


def subtract(x: Enclosure, y: Enclosure) -> Relaxation:
    return Relaxation(down(x.lower - y.upper), up(x.upper - y.lower), (1.0, -1.0), error=0.0)


def scale(x: Enclosure, factor: Enclosure) -> Relaxation:
    """A product with a constant. One that is too large for a form has an infinite error."""
    return Relaxation(*_product_range(x, factor), (factor.centre,), error=factor.error)


def multiply(x: Enclosure, y: Enclosure) -> Relaxation:
    """xy = bx + ay − ab + (x − a)(y − b), about the middles a and b."""
    a, b = x.middle, y.middle
    finer = Quadratic(-a * b, np.ones_like(a), beyond_slopes(x, a, y, b))
    return Relaxation(*_product_range(x, y), (b, a), -a * b, x.reach(a) * y.reach(b), finer)


def beyond_slopes(x: Enclosure, a: Array, y: Enclosure, b: Array) -> Array:
    """How far (x − a)(y − b) can be from the product of the two forms' linear parts."""
    first, second = x.error + np.abs(x.centre - a), y.error + np.abs(y.centre - b)
    return x.spread * second + first * (y.spread + second)


def _product_range(x: Enclosure, y: Enclosure) -> tuple[Array, Array]:
    corners = np.stack([a * b for a in (x.lower, x.upper) for b in (y.lower, y.upper)])
    return down(corners.min(axis=0)), up(corners.max(axis=0))


def staircase(x: Enclosure, *, below: float, above: float) -> Relaxation:
    """An integer between x − below and x + above, as `floor`, `ceil` and `round` give."""
    lower = np.ceil(x.lower - below) if below < 1 else np.floor(x.lower)
    upper = np.floor(x.upper + above) if above < 1 else np.ceil(x.upper)
    return Relaxation(lower, upper, (1.0,), (above - below) / 2, (above + below) / 2)


def rounded(x: Enclosure, *, relative: float, least: float) -> Relaxation:
    """x in a shorter format, or x itself, since a compiler may skip the cast.

    Args:
        relative: The largest relative error of that format's normal numbers.
        least: The least of them. Anything smaller may become 0, but keeps its sign otherwise.
    """
    lower = x.lower - relative * np.abs(x.lower) - least
    upper = x.upper + relative * np.abs(x.upper) + least
    return Relaxation(
        np.maximum(down(lower), np.where(x.lower >= 0, 0, -np.inf)),
        np.minimum(up(upper), np.where(x.upper <= 0, 0, np.inf)),
        (1.0,),
        error=relative * x.reach(np.zeros(())) + least,
    )


class Matrix:
    """A constant linear map. Zeros that it stores count, as 0 · NaN is NaN."""

    def __init__(self, weights: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        # BLAS may skip a zero, and with it a NaN.
        is_full = np.count_nonzero(weights) == shape[0] * shape[1]

        def filled(entries: Array) -> Any:
            matrix = sparse.csr_array((entries, (rows, columns)), shape)
            return matrix.toarray() if is_full else matrix

        self.weights, self.magnitudes = filled(weights), filled(np.abs(weights))
        self._positive = filled(np.maximum(weights, 0))
        self._negative = filled(np.maximum(-weights, 0))
        self._rounding = SLACK + shape[1] * np.finfo(float).eps
        self._underflow = TINY * np.any((weights != 0) & (np.abs(weights) < TINY))

    def range(self, x: Enclosure) -> tuple[Array, Array]:
        """The interval of the image. The terms are rounded outwards by what their sum can lose."""
        lower = x.lower - self._rounding * np.abs(x.lower)
        upper = x.upper + self._rounding * np.abs(x.upper)
        return (
            self._positive @ lower - self._negative @ upper - self._underflow,
            self._positive @ upper - self._negative @ lower + self._underflow,
        )
