"""A function as operations on numbered wires, each of which carries one real number.

An array is an array of wire numbers, so reshaping and indexing leave no trace in the graph. The
first wires are the point's coordinates.
"""

import bisect
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from constrax.certification import arithmetic, choices, curves
from constrax.certification.arithmetic import Matrix
from constrax.certification.enclosures import HUGE, Array, Relaxation

Rule: TypeAlias = Callable[..., Relaxation]

# A guard is looked for this many operations before a branch of `where`. The cost is exponential.
_GUARD_DEPTH = 5
# These pass on an infinite constant, as a mask or a maximum's start. For others it is an overflow.
_SELECTIONS = choices.select, choices.maximum, choices.minimum


@dataclasses.dataclass(frozen=True)
class Block:
    """Consecutive wires that one operation computes.

    Attributes:
        start: The first.
        size: How many.
        operation: An elementwise rule, a linear map, or the values of constants.
        operands: Wires, in a vector for each.
        limit: A result of greater magnitude counts as an overflow.
    """

    start: int
    size: int
    operation: Rule | Matrix | Array
    operands: tuple[Array, ...] = ()
    limit: float = np.inf

    @property
    def wires(self) -> slice:
        return slice(self.start, self.start + self.size)


class Program(NamedTuple):
    """The blocks on which some outputs depend, in order."""

    dimension: int
    blocks: list[Block]
    outputs: Array

    @property
    def size(self) -> int:
        """The number of wires."""
        return self.dimension + sum(block.size for block in self.blocks)


class Graph:
    """Collects blocks. An operation that is repeated on the same wires is made only once.

    Attributes:
        limit: The largest number of the format in which the current operation is computed.
    """

    def __init__(self, dimension: int) -> None:
        self.dimension = self._size = dimension
        self.limit = HUGE
        self._blocks: list[Block] = []
        self._known: dict[Hashable, Array] = {}

    def constant(self, values: Any) -> Array:
        """Wires that carry these numbers."""
        values = np.asarray(values, float)
        distinct, places = np.unique(values, return_inverse=True)
        wires = self._added(distinct.tobytes(), distinct.size, distinct, (), np.inf)
        return wires[places].reshape(values.shape)

    def apply(self, rule: Rule, *operands: Array) -> Array:
        """An elementwise operation, with broadcasting."""
        shaped = np.broadcast_arrays(*operands)
        flat = tuple(wires.ravel() for wires in shaped)
        limit = np.inf if rule in _SELECTIONS else self.limit
        key = rule, limit, *(wires.tobytes() for wires in flat)
        return self._added(key, flat[0].size, rule, flat, limit).reshape(shaped[0].shape)

    def combine(self, wires: Array, weights: Any, rows: Array, columns: Array, size: int) -> Array:
        """`size` sums. Each weight adds that much of the wire at its column to its row."""
        weights, rows, columns = (x.ravel() for x in np.broadcast_arrays(weights, rows, columns))
        if not weights.size:
            return self.constant(np.zeros(size))
        weights, flat = weights.astype(float), wires.ravel()
        key = size, self.limit, *(x.tobytes() for x in (flat, weights, rows, columns))
        matrix = Matrix(weights, rows, columns, (size, flat.size))
        return self._added(key, size, matrix, (flat,), self.limit)

    def total(self, wires: Array) -> Array:
        """The sums along the last axis."""
        shape = wires.shape[:-1]
        rows = numbered(shape)
        return self.combine(wires, 1, rows[..., None], numbered(wires.shape), rows.size)[rows]

    def add(self, x: Array, y: Array) -> Array:
        """A sum. Terms that jump on one flag are joined: the derivative of `where` has such."""
        x, y = np.broadcast_arrays(x, y)
        total = self.apply(arithmetic.add, x, y)
        for term, other in ((x, y), (y, x)):
            rule, operands, _ = self._origin(term)
            if rule is choices.select:
                flag, order = operands[2], operands[3:]
                if self._given(other, flag, True, order, _GUARD_DEPTH) is not other:
                    return self.where(flag, total, total)
        return total

    def multiply(self, x: Array, y: Array) -> Array:
        """A product, by the tightest rule that fits."""
        if np.array_equal(x, y):
            return self.apply(curves.power(2.0), x)
        for varying, factor in ((x, y), (y, x)):
            if isinstance(self._origin(factor)[0], np.ndarray):
                return self.apply(arithmetic.scale, varying, factor)
        return self.apply(arithmetic.multiply, x, y)

    def where(self, flag: Array, x: Array, y: Array) -> Array:
        """x where the flag is 1, and y where it is 0."""
        flag, x, y = np.broadcast_arrays(flag, x, y)
        sides = self._sides(flag)
        x = self._given(x, flag, True, sides, _GUARD_DEPTH)
        y = self._given(y, flag, False, sides[::-1], _GUARD_DEPTH)
        return self.apply(choices.select, x, y, flag, *sides)

    def finish(self, outputs: Array) -> Program:
        """The program of these wires, numbered afresh without the blocks that they do not need."""
        needed = np.zeros(self._size, bool)
        needed[: self.dimension] = needed[outputs] = True
        for block in reversed(self._blocks):
            if needed[block.wires].any():
                needed[block.wires] = True
                for wires in block.operands:
                    needed[wires] = True
        new = np.cumsum(needed) - 1
        blocks = [
            dataclasses.replace(b, start=new[b.start], operands=tuple(new[x] for x in b.operands))
            for b in self._blocks
            if needed[b.start]
        ]
        return Program(self.dimension, blocks, new[outputs])

    def _sides(self, flag: Array) -> tuple[Array, ...]:
        """Two wires, of which the first is the greater where the flag is 1, and else the lesser."""
        rule, sides, _ = self._origin(flag)
        is_order = rule is choices.greater or rule is choices.at_least
        return sides if is_order else (flag, self.constant(np.full(flag.shape, 0.5)))

    def _given(
        self, wires: Array, flag: Array, holds: bool, order: tuple[Array, ...], depth: int
    ) -> Array:
        """Wires that equal these wherever the flag is `holds`, and so order[0] ≥ order[1].

        This sees through the guards of `where(x > 0, sqrt(x), 0)` and of its double form.
        """
        rule, operands, limit = self._origin(wires)
        if not (depth and callable(rule)):
            return wires
        if rule is choices.select:
            if np.array_equal(operands[2], flag):
                return self._given(operands[0 if holds else 1], flag, holds, order, depth - 1)
            operands = operands[:3]
        new = [self._given(operand, flag, holds, order, depth - 1) for operand in operands]
        if isinstance(rule, curves.Curve) and rule.is_partial:
            for side, extreme in zip(order, (choices.maximum, choices.minimum), strict=True):
                if np.array_equal(new[0], side):
                    new = [self.apply(extreme, *order)]
        if all(map(np.array_equal, new, operands)):
            return wires
        if rule is choices.select:
            new += self._sides(new[2])
        outer, self.limit = self.limit, limit
        wires, self.limit = self.apply(rule, *new), outer
        return wires

    def _origin(self, wires: Array) -> tuple[Any, tuple[Array, ...], float]:
        """The operation behind wires of one block, or else None; their operands; its limit."""
        if not wires.size or wires.min() < self.dimension:
            return None, (), np.inf
        block = self._blocks[bisect.bisect(self._blocks, wires.min(), key=lambda b: b.start) - 1]
        if wires.max() >= block.wires.stop or isinstance(block.operation, Matrix):
            return None, (), np.inf
        places = wires - block.start
        return block.operation, tuple(np.asarray(x[places]) for x in block.operands), block.limit

    def _added(
        self, key: Hashable, size: int, operation: Any, operands: tuple[Array, ...], limit: float
    ) -> Array:
        if key not in self._known:
            self._known[key] = np.arange(self._size, self._size + size)
            if size:
                self._blocks.append(Block(self._size, size, operation, operands, limit))
            self._size += size
        return self._known[key]


def numbered(shape: tuple[int, ...]) -> Array:
    """The place of each entry of an array, when it is laid flat."""
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def as_index(wires: Array) -> Array | slice:
    """Consecutive wires as a slice, which reads them without a copy."""
    return slice(wires[0], wires[-1] + 1) if (wires[1:] == wires[:-1] + 1).all() else wires


def accumulate(table: Array, wires: Array, amounts: Array) -> None:
    """Adds to the rows of some wires, which may repeat."""
    index = as_index(wires)
    if isinstance(index, slice) or len(np.unique(wires)) == len(wires):
        table[index] += amounts
    else:
        np.add.at(table, wires, amounts)
