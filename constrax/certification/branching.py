"""Branch and bound over a region, in batches, with the highest bounds first.

The scheme is that of Bunel et al., "A Unified View of Piecewise Linear Neural Network Verification"
(2018). A box is halved along the coordinate that causes most of its bound's error, or split
into the two cases of a comparison that does.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from constrax.certification import propagation
from constrax.certification.boxes import Boxes, joined
from constrax.certification.covers import Cover
from constrax.certification.enclosures import TINY, Array, Enclosure
from constrax.certification.graph import Program

Probe: TypeAlias = Callable[[Array], bool]
"""Looks at some points, which are columns, and says whether there is a counterexample."""

# A batch's table of enclosures has about this many numbers: 32 MB.
_BATCH_ENTRIES = 2**22
# Larger batches are no faster for each box.
_LARGEST_BATCH = 1024
# Sorting all open boxes for each batch would take longer than bounding it, so a round takes this
# share of them.
_ROUND_SHARE = 1 / 8
# A side that is this share of the region's coordinates is as fine as the allowances for rounding.
_FINEST = 2.0**-44
# A bound within this many allowances of the tolerance is that of a function that touches it. Such a
# peak is flat to rounding over the square root of that share.
_ROUNDINGS = 16
# A comparison is split into its cases if this share of the error is due to it.
_JUMP_SHARE = 0.2
# Each split of that kind doubles the work, so halving comes first, until the undecided comparisons
# are at most this many more than can meet in a point.
_SPARE_JUMPS = 2


class Tree:
    """Boxes that together cover a region, for each output of a program.

    Attributes:
        boxes: How many have been bounded.
        settled: The highest bound of those that will not be split. Above the tolerance, it is that
            of a box too small to split, and no proof can follow.
    """

    def __init__(self, program: Program, cover: Cover, tol: float, probe: Probe) -> None:
        self._program, self._cover, self._tol, self._probe = program, cover, tol, probe
        count = len(program.outputs)
        lower, upper = (np.repeat(x[:, None], count, axis=1) for x in (cover.lower, cover.upper))
        self._due = Boxes.between(lower, upper, np.arange(count))
        self._waiting = [self._due.chosen(slice(0))]
        self._scale = np.maximum(np.abs(cover.lower), np.abs(cover.upper))[:, None]
        entries = program.size * (program.dimension + len(Enclosure._fields))
        self._batch = min(max(_BATCH_ENTRIES // entries, 1), _LARGEST_BATCH)
        self.boxes, self.settled, self._is_refuted = 0, -np.inf, False

    @property
    def bound(self) -> float:
        """A bound on all outputs over the whole region."""
        return float(max(x.bounds.max(initial=self.settled) for x in (self._due, *self._waiting)))

    @property
    def is_finished(self) -> bool:
        """Whether more work could not change the answer."""
        return self._is_refuted or not self._due.number

    def advance(self, budget: int) -> None:
        """Bounds one batch, of at most so many boxes."""
        count = min(self._batch, budget)
        batch, self._due = self._due.chosen(slice(count)), self._due.chosen(slice(count, None))
        self.boxes += batch.number
        batch = batch.chosen(~self._cover.misses(*batch.centred()))
        if batch.number:
            self._waiting += self._children(batch)
        if not self._due.number:
            self._start_round()

    def _children(self, boxes: Boxes) -> list[Boxes]:
        """The parts of those boxes whose bounds do not suffice."""
        found, blame = propagation.bound(self._program, boxes)
        centre, radii = boxes.centred()
        cuts = self._cover.cuts(centre, radii, found.majorants[0].gradient)
        boxes = boxes._replace(bounds=np.minimum(boxes.bounds, found.least(*cuts)))
        is_open, peaks = boxes.bounds > self._tol, centre + radii * found.peak()
        if is_open.any():
            self._is_refuted = any(self._probe(x[:, is_open]) for x in (centre, peaks))

        # However small a box is, a jump within it stays as high. Only its two cases resolve it.
        is_jump = blame.on_flags > _JUMP_SHARE * blame.sides.sum(axis=0)
        are_few = blame.undecided <= self._program.dimension + _SPARE_JUMPS
        by_cases = is_open & is_jump & are_few & boxes.has_room
        # To show that a peak is outside the region, or that a case cannot occur, any side may help.
        widths = boxes.upper - boxes.lower
        shares = widths / (self._cover.upper - self._cover.lower + TINY)[:, None]
        scores = np.where(self._cover.excludes(peaks) | boxes.has_cases, shares, blame.sides)
        touches = boxes.bounds - self._tol < _ROUNDINGS * blame.rounding
        finest = self._scale * np.where(touches, np.sqrt(_FINEST), _FINEST)
        scores = np.where(widths > finest, scores, 0)
        by_halves = is_open & ~by_cases & (scores.max(axis=0) > 0)
        self.settled = boxes.bounds[~(by_cases | by_halves)].max(initial=self.settled)
        return [
            *boxes.chosen(by_cases).by_cases(blame.flags[by_cases]),
            *boxes.chosen(by_halves).halved(scores[:, by_halves].argmax(axis=0)),
        ]

    def _start_round(self) -> None:
        boxes = joined(self._waiting)
        boxes = boxes.chosen(boxes.bounds > self.settled)
        count = max(self._batch, int(_ROUND_SHARE * boxes.number) // self._batch * self._batch)
        # Among equal bounds, such as infinite ones, the newest boxes come first.
        order = np.argsort(boxes.bounds, kind="stable")
        self._due, self._waiting = boxes.chosen(order[-count:]), [boxes.chosen(order[:-count])]
