"""What is known of some numbers over a batch of boxes, and the allowances for rounding.

Arrays have a row for each number and a column for each box. A point of a box is written
`centre + radii · ε`, with each entry of ε between −1 and 1.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray

SLACK = 2.0**-40
"""The relative error allowed to a short formula or a library function: 4,096 units in the last
place. The formulas here lose a few, and the worst function, SciPy's `erfc`, a few hundred."""

TINY, HUGE = 1e-100, 1e100
"""The ends of an interval are 0, or between these in size. So no product of two ends underflows,
and what any other product loses by underflow is far less than `TINY`."""


class Enclosure(NamedTuple):
    """An interval and an affine form (Comba and Stolfi, 1993), each of which holds the number.

    Attributes:
        lower: NaN if the number may be NaN, or may have overflowed.
        upper: Likewise.
        centre: The number is within `error` of `centre + slopes · ε`.
        slopes: Of shape (numbers, dimension, boxes).
        spread: The sum of the slopes' magnitudes.
        error: Infinite if the interval is not finite. The other parts of the form are then 0.
        source: The wire of which this one is a copy throughout the box, or else the wire itself.
    """

    lower: Array
    upper: Array
    centre: Array
    slopes: Array
    spread: Array
    error: Array
    source: Array

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def size(self) -> Array:
        """A bound on the magnitude of the number, and of each term of its form."""
        return np.abs(self.centre) + self.spread + self.error

    def reach(self, point: Array) -> Array:
        """How far the number can be from a point."""
        return np.maximum(self.upper - point, point - self.lower)


class Quadratic(NamedTuple):
    """A finer account of a relaxation's `offset ± error`.

    It is `offset + factor · (first · ε)(second · ε) ± error`, with the slopes of the operation's
    first and last operands.
    """

    offset: Array
    factor: Array
    error: Array


class Relaxation(NamedTuple):
    """The result y of an operation on operands x.

    It lies between `lower` and `upper`, and within `error` of `Σ weights[k] · x[k] + offset`. A
    rule rounds its interval outwards. It may leave out of `error` a few roundings of those terms,
    for which `forward` allows. Where a line is not finite, the interval takes its place.

    Attributes:
        weights: One for each of the first operands. The others have none.
        source: Where it is not negative, y is a copy of that wire.
    """

    lower: Array
    upper: Array
    weights: tuple[Array | float, ...] = ()
    offset: Array | float = 0.0
    error: Array | float = np.inf
    quadratic: Quadratic | None = None
    source: Array | None = None


def down(x: Array) -> Array:
    """Below any number that was rounded to x. Zeros, signs and infinities are kept."""
    return x * (1 - np.copysign(SLACK, x))


def up(x: Array) -> Array:
    """Above any number that was rounded to x."""
    return x * (1 + np.copysign(SLACK, x))


def without_tiny_ends(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The interval, with ends nearer to 0 than `TINY` moved outwards."""
    return (
        np.where(np.abs(lower) < TINY, -TINY * (lower < 0), lower),
        np.where(np.abs(upper) < TINY, TINY * (upper > 0), upper),
    )


def magnitudes(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest magnitude in an interval."""
    return np.maximum(np.maximum(lower, -upper), 0), np.maximum(-lower, upper)


def times(weight: Array | float, size: Array | float) -> Array:
    """|weight| · size for a finite weight, where 0 · ∞ is 0."""
    return np.fmax(np.abs(weight) * size, 0)
