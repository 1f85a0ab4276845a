"""The pieces into which a proof is split."""

from typing import NamedTuple

import numpy as np

from constrax.certification.enclosures import Array, up

# Kinks of a network meet in as many as the region has dimensions, and proofs reach about ten.
_MOST_CASES = 16
_NO_CASE = -1


class Boxes(NamedTuple):
    """Boxes, along the last axis, on each of which one output is to be bounded.

    Attributes:
        lower: A corner.
        upper: The opposite one.
        outputs: Which output.
        cases: The box stands only for its points at which some comparisons have a given result.
            Each is written as twice the comparison's wire, plus its truth value.
        bounds: A bound on the output, perhaps that of a larger box.
    """

    lower: Array
    upper: Array
    outputs: Array
    cases: Array
    bounds: Array

    @classmethod
    def between(cls, lower: Array, upper: Array, outputs: Array) -> "Boxes":
        """Whole boxes, of which nothing is known."""
        cases = np.full((_MOST_CASES, len(outputs)), _NO_CASE, np.int32)
        return cls(lower, upper, outputs, cases, np.full(len(outputs), np.inf))

    @property
    def number(self) -> int:
        return len(self.bounds)

    @property
    def has_room(self) -> Array:
        """Whether each can take another case."""
        return self.cases[-1] == _NO_CASE

    @property
    def has_cases(self) -> Array:
        return self.cases[0] != _NO_CASE

    def centred(self) -> tuple[Array, Array]:
        """The centres and radii that ε refers to. They cover the boxes despite rounding."""
        centre = self.lower / 2 + self.upper / 2
        return centre, up(np.maximum(self.upper - centre, centre - self.lower))

    def chosen(self, which: Array | slice) -> "Boxes":
        return Boxes(*(field[..., which] for field in self))

    def halved(self, axes: Array) -> list["Boxes"]:
        """The two halves of each."""
        is_cut, middle = np.arange(len(self.lower))[:, None] == axes, self.centred()[0]
        return [
            self._replace(upper=np.where(is_cut, middle, self.upper)),
            self._replace(lower=np.where(is_cut, middle, self.lower)),
        ]

    def by_cases(self, flags: Array) -> list["Boxes"]:
        """Each where a comparison is false, and where it is true."""
        added = ((2 * flags + truth).astype(np.int32) for truth in (0, 1))
        return [self._replace(cases=np.vstack([case, self.cases[:-1]])) for case in added]


def joined(parts: list[Boxes]) -> Boxes:
    """One batch from several."""
    return Boxes(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))
