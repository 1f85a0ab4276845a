"""Relaxations of smooth functions of one number.

A function is replaced by the parabola through its values at the ends and the middle of the
interval. Lagrange's remainder needs only a bound on the third derivative.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from constrax.certification.arithmetic import beyond_slopes
from constrax.certification.enclosures import (
    SLACK,
    TINY,
    Array,
    Enclosure,
    Quadratic,
    Relaxation,
    down,
    magnitudes,
    up,
)

OnInterval: TypeAlias = Callable[[Array, Array], Array]

# The largest |t³ − t| / 3! between −1 and 1 is 0.06415. The rest allows for a rounded middle.
_REMAINDER = 0.065
# On an interval narrower than this share of its ends, the middle is too coarsely rounded for that.
_NARROWEST = 2.0**-36


def _never(lower: Array, upper: Array) -> Array:
    return np.zeros((), bool)


@dataclasses.dataclass(frozen=True)
class Curve:
    """A function that is monotone, apart from where it touches its least or greatest value.

    Attributes:
        value: Outside the domain it is NaN or infinite.
        third: A bound on the third derivative's magnitude over an interval.
        least: A bound on all values.
        greatest: Likewise.
        has_trough: Whether `least` may be reached within an interval.
        has_peak: Likewise for `greatest`.
        has_pole: Whether the function may be undefined within an interval, though not at its ends.
        is_partial: Whether it is undefined anywhere.
    """

    value: Callable[[Array], Array]
    third: OnInterval
    least: float = -np.inf
    greatest: float = np.inf
    has_trough: OnInterval = _never
    has_peak: OnInterval = _never
    has_pole: OnInterval = _never
    is_partial: bool = False

    def __call__(self, x: Enclosure) -> Relaxation:
        start, middle, end = x.lower, x.middle, x.upper
        first, last, radius = self.value(start), self.value(end), x.reach(middle)
        between = self.value(middle)
        is_wide = radius > _NARROWEST * np.abs(middle) + TINY
        slope = np.where(is_wide, (last - first) / (end - start), np.nan)
        chord = first + slope * (middle - start)
        # The parabola is chord + slope · u + sag · (u² / radius² − 1), where u = x − middle.
        sag = chord - between
        factor = sag / ((middle - start) * (end - middle))
        error = (
            _REMAINDER * self.third(start, end) * radius * radius * radius
            + SLACK * (np.abs(first) + np.abs(between) + np.abs(last))
            + SLACK * np.abs(factor) * radius * (np.abs(middle) + radius)
        )
        offset = chord - slope * middle
        finer = error + np.abs(factor) * beyond_slopes(x, middle, x, middle)
        return Relaxation(
            *self._range(start, end, first, last),
            (slope,),
            offset - sag / 2,
            error + np.abs(sag) / 2,
            Quadratic(offset - sag, factor, finer),
        )

    def _range(self, start: Array, end: Array, first: Array, last: Array) -> tuple[Array, Array]:
        # A value of 0 is exact at 0 and at ±1. Elsewhere it may have underflowed.
        doubts = [TINY * ((x != 0) & (np.abs(x) != 1)) for x in (start, end)]
        lower = down(np.minimum(first - doubts[0], last - doubts[1]))
        upper = up(np.maximum(first + doubts[0], last + doubts[1]))
        is_defined = np.isfinite(lower + upper) & ~self.has_pole(start, end)
        lower = np.where(self.has_trough(start, end), self.least, np.maximum(lower, self.least))
        upper = np.where(self.has_peak(start, end), self.greatest, np.minimum(upper, self.greatest))
        return np.where(is_defined, lower, np.nan), np.where(is_defined, upper, np.nan)


def _holds_zero(lower: Array, upper: Array) -> Array:
    return (lower <= 0) & (upper >= 0)


def _holds(phase: float, period: float) -> OnInterval:
    """Whether an interval may hold `phase` plus a multiple of `period`."""

    def test(lower: Array, upper: Array) -> Array:
        first, last = (lower - phase) / period, (upper - phase) / period
        return np.ceil(down(first) - SLACK) <= up(last) + SLACK

    return test


def _wave(value: Callable[[Array], Array], peak: float) -> Curve:
    troughs, peaks = _holds(peak + math.pi, math.tau), _holds(peak, math.tau)
    return Curve(value, lambda lower, _: np.ones_like(lower), -1, 1, troughs, peaks)


def _tanh_third(lower: Array, upper: Array) -> Array:
    """tanh‴ = −2 sech² · (1 − 3 tanh²)."""
    near, far = (np.tanh(x) ** 2 for x in magnitudes(lower, upper))
    return np.minimum(2 * (1 - near + SLACK) * (np.maximum(1 - 3 * near, 3 * far - 1) + SLACK), 2)


def _tan_third(lower: Array, upper: Array) -> Array:
    square = np.maximum(np.tan(lower) ** 2, np.tan(upper) ** 2)
    return 2 * (1 + square) * (1 + 3 * square)


def _erf_third(lower: Array, upper: Array) -> Array:
    """erf‴ = (4 / √π)(2x² − 1) exp(−x²), which is largest at 0."""
    near, far = (x * x for x in magnitudes(lower, upper))
    polynomial = np.maximum(1 - 2 * near, 2 * far - 1) + SLACK
    return 4 / math.sqrt(math.pi) * np.minimum(polynomial * (np.exp(-near) + TINY), 1)


def _softplus_third(lower: Array, upper: Array) -> Array:
    """softplus‴ = σ(1 − σ)(1 − 2σ), which is at most √3 / 18."""
    return np.minimum(np.exp(-magnitudes(lower, upper)[0]) + TINY, math.sqrt(3) / 18)


def _exp_third(lower: Array, upper: Array) -> Array:
    return np.exp(upper) + TINY


def _cosh_third(lower: Array, upper: Array) -> Array:
    return np.cosh(magnitudes(lower, upper)[1])


@functools.cache
def power(exponent: float) -> Curve:
    """x to a finite power other than 0."""
    coefficient = abs(exponent * (exponent - 1) * (exponent - 2))

    def third(lower: Array, upper: Array) -> Array:
        if not coefficient:
            return np.zeros_like(lower)
        steepest = magnitudes(lower, upper)[exponent > 3]
        return coefficient * (steepest ** (exponent - 3) + TINY)

    return Curve(
        lambda x: x**exponent,
        third,
        least=-np.inf if exponent % 2 == 1 else 0,
        has_trough=_holds_zero if exponent % 2 == 0 else _never,
        has_pole=_holds_zero if exponent < 0 else _never,
        is_partial=exponent < 0 or exponent % 1 != 0,
    )


SOFTPLUS = Curve(lambda x: np.logaddexp(x, 0), _softplus_third, least=0)

CURVES = {
    "atan": Curve(np.arctan, lambda lower, _: np.full_like(lower, 2)),
    "cos": _wave(np.cos, 0),
    "cosh": Curve(np.cosh, _cosh_third, least=1, has_trough=_holds_zero),
    "erf": Curve(special.erf, _erf_third, -1, 1),
    "erfc": Curve(special.erfc, _erf_third, 0, 2),
    "exp": Curve(np.exp, _exp_third, least=0),
    "exp2": Curve(np.exp2, lambda _, upper: math.log(2) ** 3 * np.exp2(upper) + TINY, least=0),
    "expm1": Curve(np.expm1, _exp_third, least=-1),
    "log": Curve(np.log, lambda lower, _: 2 / lower**3, is_partial=True),
    "log1p": Curve(np.log1p, lambda lower, _: 2 / (1 + lower) ** 3, is_partial=True),
    "log2": Curve(np.log2, lambda lower, _: 2 / math.log(2) / lower**3, is_partial=True),
    "logistic": Curve(special.expit, lambda a, b: _tanh_third(a / 2, b / 2) / 16, 0, 1),
    "one_minus_square": Curve(
        lambda x: (1 + x) * (1 - x), power(2.0).third, greatest=1, has_peak=_holds_zero
    ),
    "rsqrt": power(-0.5),
    "sin": _wave(np.sin, math.pi / 2),
    "sinh": Curve(np.sinh, _cosh_third),
    "sqrt": power(0.5),
    "square": power(2.0),
    "tan": Curve(np.tan, _tan_third, has_pole=_holds(math.pi / 2, math.pi), is_partial=True),
    "tanh": Curve(np.tanh, _tanh_third, -1, 1),
}
"""By the name of the primitive."""
