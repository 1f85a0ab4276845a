"""The rows of one grid that a relaxation holds. These are NumPy arrays, of any length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax.constraints.grids import Indexed, Listed
from constrax.result import IndexedMultipliers


class WorkingSet(NamedTuple):
    """Rows of a grid, in its order.

    Attributes:
        numbers: Their positions in the grid laid flat, as int64.
        multipliers: From the last relaxation.
        values: At the last point.
        idle: For how many rounds they have had no multiplier.
    """

    numbers: np.ndarray
    multipliers: np.ndarray
    values: np.ndarray
    idle: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, values: np.ndarray) -> "WorkingSet":
        """Rows with no multiplier yet."""
        return cls(numbers, np.zeros_like(values), values, np.zeros(len(values), np.int32))

    @classmethod
    def given(cls, grid: Indexed, multipliers: IndexedMultipliers) -> "WorkingSet":
        """The rows that have a multiplier."""
        indices, values = jax.device_get(multipliers)
        used = np.isfinite(values) & (values != 0)
        numbers = np.ravel_multi_index(tuple(indices[used].T), grid.shape)
        numbers, places = np.unique(numbers, return_inverse=True)
        found = cls.of(numbers, np.zeros(len(numbers), values.dtype))
        np.add.at(found.multipliers, places, values[used])
        return found

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.numbers)

    @property
    def worst(self) -> float:
        """The largest value, or 0."""
        return float(self.values.max(initial=0))

    def chosen(self, which: np.ndarray | slice) -> "WorkingSet":
        """Some of the rows."""
        return WorkingSet(*(field[which] for field in self))

    def without(self, other: "WorkingSet") -> "WorkingSet":
        """The rows that `other` lacks."""
        if not other.size:
            return self
        places = np.searchsorted(other.numbers, self.numbers).clip(max=other.size - 1)
        return self.chosen(other.numbers[places] != self.numbers)

    def joined(self, other: "WorkingSet") -> "WorkingSet":
        """With more rows, none of which it has."""
        both = WorkingSet(*map(np.concatenate, zip(self, other, strict=True)))
        return both.chosen(np.argsort(both.numbers, kind="stable"))

    def solved(self, multipliers: np.ndarray, values: np.ndarray, *, exact: bool) -> "WorkingSet":
        """After a relaxation, whose arrays may be longer.

        An interior-point method leaves no multiplier at 0. So unless the zeros are `exact`, a row
        is active only if its multiplier outweighs its slack, each as a share of the largest.
        """
        multipliers, values = (np.nan_to_num(x[: self.size]) for x in (multipliers, values))
        active = multipliers > 0
        if not exact:
            pressed, slack = (np.maximum(x, 0, dtype=float) for x in (multipliers, -values))
            active &= pressed * slack.max(initial=0) >= slack * pressed.max(initial=0)
        idle = np.where(active | (values > 0), 0, self.idle + 1)
        return WorkingSet(self.numbers, multipliers, values, idle)

    def tightest(self, count: int, patience: float) -> "WorkingSet":
        """At most so many rows: those idle for at most `patience`, then those of least slack."""
        if count >= self.size:
            return self
        slack = np.where(self.idle <= patience, -np.inf, -self.values)
        stays = np.zeros(self.size, bool)
        stays[np.argpartition(slack, count)[:count]] = True
        return self.chosen(stays)

    def listed(self, grid: Indexed, slots: int) -> Listed:
        """As a family with so many slots."""
        table = np.full((slots, len(grid.shape)), -1, np.int32)
        for axis, digits in enumerate(np.unravel_index(self.numbers, grid.shape)):
            table[: self.size, axis] = digits
        return Listed(grid, jnp.asarray(table))

    def padded(self, slots: int) -> np.ndarray:
        """The multipliers, and then 0 for each empty slot."""
        return np.pad(self.multipliers, (0, slots - self.size))
