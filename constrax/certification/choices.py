"""Relaxations of comparisons, and of choices between two numbers. A truth value is 0 or 1.

A kink gets the parallelogram of Singh et al., "Fast and Effective Robustness Certification" (2018).
"""

import numpy as np

from constrax.certification.enclosures import (
    SLACK,
    TINY,
    Array,
    Enclosure,
    Relaxation,
    down,
    magnitudes,
    up,
)


def greater(x: Enclosure, y: Enclosure) -> Relaxation:
    lower, upper = _gap(x, y)
    return _truth(lower > 0, upper > 0, lower + upper)


def at_least(x: Enclosure, y: Enclosure) -> Relaxation:
    lower, upper = _gap(x, y)
    return _truth(lower >= 0, upper >= 0, lower + upper)


def equal(x: Enclosure, y: Enclosure) -> Relaxation:
    lower, upper = _gap(x, y)
    return _truth((lower == 0) & (upper == 0), (lower <= 0) & (upper >= 0), lower + upper)


def unequal(x: Enclosure, y: Enclosure) -> Relaxation:
    same = equal(x, y)
    return Relaxation(1 - same.upper, 1 - same.lower)


COMPARISONS = greater, at_least, equal, unequal


def maximum(x: Enclosure, y: Enclosure) -> Relaxation:
    lower, upper = _gap(x, y)
    share, height = _kink(lower, upper)
    return Relaxation(
        np.maximum(x.lower, y.lower),
        np.maximum(x.upper, y.upper),
        (share, 1 - share),
        height / 2,
        height / 2,
        source=_copied(lower >= 0, x, upper <= 0, y),
    )


def minimum(x: Enclosure, y: Enclosure) -> Relaxation:
    lower, upper = _gap(y, x)
    share, height = _kink(lower, upper)
    return Relaxation(
        np.minimum(x.lower, y.lower),
        np.minimum(x.upper, y.upper),
        (share, 1 - share),
        -height / 2,
        height / 2,
        source=_copied(lower >= 0, x, upper <= 0, y),
    )


def absolute(x: Enclosure) -> Relaxation:
    """|x| = 2 max(x, 0) − x."""
    share, height = _kink(x.lower, x.upper)
    return Relaxation(*magnitudes(x.lower, x.upper), (2 * share - 1,), height, height)


def select(
    x: Enclosure, y: Enclosure, flag: Enclosure, left: Enclosure, right: Enclosure
) -> Relaxation:
    """x if the flag is 1, and then left ≥ right; y if it is 0, and then left ≤ right.

    Let g = left − right, and fit x − y = bend · g + jump ± misfit. For any share α the result is
    αx + (1 − α)y + (flag − α)(x − y), which is a kink in g, a term linear in the flag, and the
    misfit. So a leaky ReLU is bounded as a maximum is, and jumps on one flag can cancel.
    """
    is_x, is_y = flag.lower == 1, flag.upper == 0
    share, height = _kink(*_gap(left, right))
    normal, change = left.slopes - right.slopes, x.slopes - y.slopes
    bend = np.sum(normal * change, axis=1) / (np.sum(normal * normal, axis=1) + TINY)
    jump = x.centre - y.centre - bend * (left.centre - right.centre)
    misfit = (
        np.abs(change - bend[:, None] * normal).sum(axis=1)
        + (_doubt(x) + _doubt(y))
        + np.abs(bend) * (_doubt(left) + _doubt(right))
    )
    error = np.abs(bend) * height / 2 + np.maximum(share, 1 - share) * misfit

    def either(for_x: Array | float, for_y: Array | float, for_both: Array) -> Array:
        return np.where(is_x, for_x, np.where(is_y, for_y, for_both))

    share = either(1.0, 0.0, share)
    # A flag that may come from a NaN is NaN itself, and this passes that on.
    taint = 0 * (flag.lower + flag.upper)
    return Relaxation(
        either(x.lower, y.lower, np.minimum(x.lower, y.lower)) + taint,
        either(x.upper, y.upper, np.maximum(x.upper, y.upper)) + taint,
        (share, 1 - share, either(0.0, 0.0, jump)),
        either(0.0, 0.0, bend * height / 2 - share * jump),
        either(0.0, 0.0, error),
        source=_copied(is_x, x, is_y, y),
    )


def _doubt(x: Enclosure) -> Array:
    """The error of a form, with what arithmetic on its terms may lose."""
    return x.error + SLACK * x.size


def _gap(x: Enclosure, y: Enclosure) -> tuple[Array, Array]:
    """The interval of x − y. That of two copies is 0, as the derivative of a maximum needs."""
    centre = x.centre - y.centre
    radius = np.abs(x.slopes - y.slopes).sum(axis=1) + _doubt(x) + _doubt(y)
    lower = np.maximum(down(x.lower - y.upper), centre - radius)
    upper = np.minimum(up(x.upper - y.lower), centre + radius)
    differ = x.source != y.source
    return lower * differ, upper * differ


def _kink(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A share α and a height, such that max(g, 0) − αg is between 0 and that on an interval."""
    share = np.where(lower >= 0, 1, np.where(upper <= 0, 0, upper / (upper - lower)))
    height = np.maximum((1 - share) * upper, -share * lower)
    return share, np.where((lower >= 0) | (upper <= 0), 0, height)


def _truth(always: Array, ever: Array, gap: Array) -> Relaxation:
    is_unknown = np.isnan(gap)
    return Relaxation(np.where(is_unknown, np.nan, always), np.where(is_unknown, np.nan, ever))


def _copied(is_x: Array, x: Enclosure, is_y: Array, y: Enclosure) -> Array:
    return np.where(is_x, x.source, np.where(is_y, y.source, -1))
