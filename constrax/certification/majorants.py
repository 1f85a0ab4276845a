"""Quadratics that lie above a function on a box, and their maxima."""

from typing import NamedTuple

import numpy as np

from constrax.certification.enclosures import SLACK, Array


class Cut(NamedTuple):
    """The half-space `normal · ε ≤ level`, one for each box, which holds its part of a region."""

    normal: Array
    level: Array


class Majorant(NamedTuple):
    """constant + gradient · ε + ε · curvature · ε, with a last axis for the boxes."""

    constant: Array
    gradient: Array
    curvature: Array

    def peak(self) -> Array:
        """The corner or inner point at which it is largest, if cross terms are ignored."""
        bends = np.einsum("iib->ib", self.curvature)
        inner = np.abs(self.gradient) < -2 * bends
        return np.where(inner, self.gradient / (-2 * bends), np.sign(self.gradient))

    def greatest(self) -> Array:
        """A bound over the box: exact along each axis, with each cross term at its worst."""
        peak, bends = self.peak(), np.einsum("iib->ib", self.curvature)
        along = np.sum(self.gradient * peak + np.maximum(bends * peak * peak, bends), axis=0)
        pairs = np.abs(self.curvature + self.curvature.swapaxes(0, 1))
        across = pairs[np.triu_indices(len(peak), 1)].sum(axis=0)
        size = np.abs(self.gradient).sum(axis=0) + np.abs(self.curvature).sum(axis=(0, 1))
        rounding = (SLACK + len(peak) ** 2 * np.finfo(float).eps) * (np.abs(self.constant) + size)
        total = self.constant + along + across + rounding
        return np.where(np.isfinite(total), total, np.inf)

    def within(self, cut: Cut) -> "Majorant":
        """The Lagrangian of a cut, which is a majorant on the cut's side.

        Any multiplier of at least 0 is valid. The best for the linear part cancels one slope.
        """
        trials = np.nan_to_num(np.maximum(self.gradient / cut.normal, 0), posinf=0)
        values = np.abs(self.gradient - trials[:, None] * cut.normal).sum(axis=1)
        best = np.argmin(values + trials * cut.level, axis=0)
        multiplier = np.take_along_axis(trials, best[None], axis=0)[0]
        size = multiplier * (np.abs(cut.level) + np.abs(cut.normal).sum(axis=0))
        constant = self.constant + multiplier * cut.level + SLACK * (size + np.abs(self.constant))
        return Majorant(constant, self.gradient - multiplier * cut.normal, self.curvature)


class Bounds(NamedTuple):
    """What `propagation` found for each box.

    Attributes:
        ceiling: The upper end of the output's interval. NaN if the output may be.
        majorants: A linear one, and a quadratic one.
    """

    ceiling: Array
    majorants: tuple[Majorant, Majorant]

    def least(self, *cuts: Cut) -> Array:
        """The best of the bounds. It is infinite where the output may be NaN."""
        with np.errstate(all="ignore"):
            each = [*self.majorants, *(m.within(cut) for m in self.majorants for cut in cuts)]
            best = np.min([self.ceiling, *(majorant.greatest() for majorant in each)], axis=0)
        return np.where(np.isnan(best), np.inf, best)

    def peak(self) -> Array:
        """The ε at which the output is likely to be largest."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.majorants[1].peak())
