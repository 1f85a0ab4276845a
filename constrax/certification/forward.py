"""The forward pass: an enclosure of every wire, and a relaxation of every operation."""

from typing import NamedTuple

import numpy as np

from constrax.certification import choices
from constrax.certification.arithmetic import Matrix
from constrax.certification.boxes import Boxes
from constrax.certification.enclosures import (
    HUGE,
    SLACK,
    TINY,
    Array,
    Enclosure,
    Quadratic,
    Relaxation,
    times,
    without_tiny_ends,
)
from constrax.certification.graph import Block, Program, as_index


class Line(NamedTuple):
    """A block's relaxation as the backward pass needs it: finite, but for the errors.

    Attributes:
        weights: Empty for a linear map, which has its own.
        influences: The magnitudes of the weights, even where the interval replaced the line.
    """

    weights: list[Array]
    offset: Array
    error: Array
    quadratic: Quadratic | None = None
    influences: tuple[Array, ...] = ()


class Forward:
    """The pass over a batch of boxes.

    Attributes:
        table: The enclosures of all wires.
        lines: One for each block. Each error includes `rounding` times the size of the line's
            terms, which covers what both passes lose in handling them.
        rounding: A bound on the relative error of any sum in either pass.
        is_empty: Whether a box is known to have no point at which its cases apply.
    """

    def __init__(self, program: Program, boxes: Boxes) -> None:
        dimension, count = boxes.lower.shape
        self._cases, self.is_empty = boxes.cases, np.zeros(count, bool)
        terms = program.size + sum(x.size for block in program.blocks for x in block.operands)
        self.rounding = SLACK + terms * np.finfo(float).eps
        lower, upper, centres, spread, error = np.empty((5, program.size, count))
        slopes = np.empty((program.size, dimension, count))
        source = np.repeat(np.arange(program.size, dtype=np.int32)[:, None], count, axis=1)
        self.table = Enclosure(lower, upper, centres, slopes, spread, error, source)

        centre, radii = boxes.centred()
        slopes = np.eye(dimension)[:, :, None] * radii
        ends = without_tiny_ends(boxes.lower, boxes.upper)
        self._write(slice(dimension), *ends, centre, slopes, radii, 0.0)
        self.lines = [self._enclose(block) for block in program.blocks]

    def _write(self, wires: slice, *fields: Array | float) -> None:
        for column, field in zip(self.table, fields, strict=False):
            column[wires] = field

    def read(self, wires: Array) -> Enclosure:
        place = as_index(wires)
        return Enclosure(*(column[place] for column in self.table))

    def _enclose(self, block: Block) -> Line:
        operands = [self.read(wires) for wires in block.operands]
        if isinstance(block.operation, Matrix):
            return self._linear(block, block.operation, *operands)
        if isinstance(block.operation, np.ndarray):
            values = block.operation[:, None]
            is_moderate = np.abs(values) <= HUGE
            centre, error = np.where(is_moderate, values, 0), np.where(is_moderate, 0, np.inf)
            self._write(block.wires, *without_tiny_ends(values, values), centre, 0.0, 0.0, error)
            return Line([], centre, error + self.rounding * np.abs(centre))
        rule = block.operation(*operands)
        if block.operation in choices.COMPARISONS:
            self._assume_cases(block, rule)
        return self._elementwise(block, rule, operands)

    def _assume_cases(self, block: Block, truth: Relaxation) -> None:
        """Narrows the truth values that are known in each box, unless they may come from a NaN."""
        rows = self._cases // 2 - block.start
        slots, columns = np.nonzero((rows >= 0) & (rows < block.size))
        place, known = (rows[slots, columns], columns), self._cases[slots, columns] % 2
        self.is_empty[columns[(known < truth.lower[place]) | (known > truth.upper[place])]] = True
        truth.lower[place] = truth.upper[place] = known + 0 * truth.lower[place]

    def _linear(self, block: Block, matrix: Matrix, x: Enclosure) -> Line:
        slopes = matrix.weights @ x.slopes.reshape(len(x.slopes), -1)
        terms, (lower, upper) = matrix.magnitudes @ x.size, matrix.range(x)
        if np.any(terms > block.limit):
            # Terms that cancel may still overflow on the way.
            lower = np.where(matrix.magnitudes @ x.reach(np.zeros(())) > block.limit, np.nan, lower)
        rounding = self.rounding * terms + TINY
        form = matrix.weights @ x.centre, slopes.reshape(-1, *x.slopes.shape[1:])
        self._store(block, lower, upper, *form, matrix.magnitudes @ x.error + rounding)
        return Line([], np.zeros(()), np.where(np.isnan(rounding), np.inf, rounding))

    def _elementwise(self, block: Block, rule: Relaxation, operands: list[Enclosure]) -> Line:
        middle, radius = _flattened(rule.lower, rule.upper)
        is_line = (rule.error <= radius) & np.isfinite(sum(rule.weights) + rule.offset + rule.error)
        weights = [np.where(is_line, weight, 0) for weight in rule.weights]
        offset = np.where(is_line, rule.offset, middle)
        error = np.where(is_line, rule.error, radius)

        centre, inherited, size = offset, np.zeros(()), np.abs(offset) + error
        slopes = np.zeros_like(operands[0].slopes)
        for weight, x in zip(weights, operands, strict=False):
            centre = centre + weight * x.centre
            slopes += weight[:, None] * x.slopes
            inherited, size = inherited + times(weight, x.error), size + times(weight, x.size)
        rounding = self.rounding * size + TINY
        line = Line(weights, offset, error + rounding, None, tuple(map(np.abs, rule.weights)))
        self._store(block, rule.lower, rule.upper, centre, slopes, inherited + line.error)
        if rule.source is not None:
            np.copyto(self.table.source[block.wires], rule.source, where=rule.source >= 0)
        if rule.quadratic is None:
            return line

        finer = rule.quadratic
        size = np.abs(finer.factor) * operands[0].spread * operands[-1].spread + finer.error
        finer_error = finer.error + rounding + self.rounding * size
        helps = is_line & (finer_error < line.error)
        offset, factor = np.where(helps, finer.offset, offset), np.where(helps, finer.factor, 0)
        error = np.where(helps, finer_error, line.error)
        return line._replace(quadratic=Quadratic(offset, factor, error))

    def _store(
        self, block: Block, lower: Array, upper: Array, centre: Array, slopes: Array, error: Array
    ) -> None:
        """Tightens the interval and the form by each other, and marks what may overflow."""
        spread = np.abs(slopes).sum(axis=1)
        has_form = np.abs(centre) + spread + error <= HUGE
        lower = np.maximum(lower, np.where(has_form, centre - spread - error, -np.inf))
        upper = np.minimum(upper, np.where(has_form, centre + spread + error, np.inf))
        fits = np.maximum(-lower, upper) <= block.limit
        if not fits.all():
            lower, upper = np.where(fits, lower, np.nan), np.where(fits, upper, np.nan)
        lower, upper = without_tiny_ends(lower, upper)
        middle, radius = _flattened(lower, upper)
        keeps = has_form & (error <= radius) & (radius < np.inf)
        if not keeps.all():
            centre, error = np.where(keeps, centre, middle), np.where(keeps, error, radius)
            slopes, spread = np.where(keeps[:, None], slopes, 0), np.where(keeps, spread, 0)
        self._write(block.wires, lower, upper, centre, slopes, spread, error)


def _flattened(lower: Array, upper: Array) -> tuple[Array, Array]:
    """An interval as a middle and a radius; 0 and ∞ unless it is of moderate size."""
    middle = (lower + upper) / 2
    radius = np.maximum(upper - middle, middle - lower) * (1 + SLACK)
    is_moderate = np.abs(middle) + radius <= HUGE
    return np.where(is_moderate, middle, 0), np.where(is_moderate, radius, np.inf)
