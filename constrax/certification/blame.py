"""What the errors of a bound are due to, and so how best to split. No bound depends on this."""

from typing import NamedTuple

import numpy as np

from constrax.certification import choices
from constrax.certification.arithmetic import Matrix
from constrax.certification.enclosures import HUGE, TINY, Array, times
from constrax.certification.forward import Forward, Line
from constrax.certification.graph import Block, Program, accumulate, as_index


class Blame(NamedTuple):
    """The relaxations' errors in each box, traced back to their causes.

    Attributes:
        sides: The part that is due to the width of each coordinate.
        flags: The wire of the undecided comparison through which most of that passes.
        on_flags: How much does.
        undecided: Through how many comparisons any does.
        rounding: About how much of the bound is the allowance for rounding.
    """

    sides: Array
    flags: Array
    on_flags: Array
    undecided: Array
    rounding: Array

    @classmethod
    def of(cls, program: Program, forward: Forward, adjoints: Array) -> "Blame":
        """Each wire passes its own error, and the blame that it gets, to its operands."""
        widths = np.fmin(forward.table.upper - forward.table.lower, HUGE)
        blame, count = np.zeros_like(adjoints), adjoints.shape[1]
        (flags, undecided), on_flags = np.zeros((2, count), int), np.zeros(count)
        for block, line in zip(program.blocks[::-1], forward.lines[::-1], strict=True):
            if not block.operands:
                continue
            amount = blame[block.wires] + np.minimum(times(adjoints[block.wires], line.error), HUGE)
            if block.operation in choices.COMPARISONS:
                jumps = np.where(widths[block.wires] == 1, amount, 0)
                most = jumps.max(axis=0)
                flags = np.where(most > on_flags, block.start + jumps.argmax(axis=0), flags)
                on_flags = np.fmax(most, on_flags)
                undecided += np.count_nonzero(jumps, axis=0)
            shares = _shares(block, line, [widths[as_index(x)] for x in block.operands], amount)
            for wires, share in zip(block.operands, shares, strict=False):
                accumulate(blame, wires, share)
        rounding = forward.rounding * times(adjoints, forward.table.size).sum(axis=0)
        sides, rounding = (
            np.nan_to_num(x, posinf=0) for x in (blame[: program.dimension], rounding)
        )
        return cls(sides, flags, on_flags, undecided, rounding)


def _shares(block: Block, line: Line, widths: list[Array], amount: Array) -> list[Array]:
    """In proportion to what each operand adds to the result's width, or else to its own."""
    if isinstance(block.operation, Matrix):
        matrix = block.operation.magnitudes
        return [widths[0] * (matrix.T @ (amount / (matrix @ widths[0] + TINY)))]
    if len(widths) == 1:
        return [amount]
    parts = [np.fmin(weight, HUGE) * x for weight, x in zip(line.influences, widths, strict=False)]
    is_flat = sum(parts) == 0
    parts = [part + is_flat * x for part, x in zip(parts, widths, strict=False)] or widths
    amount = amount / (sum(parts) + TINY)
    return [amount * part for part in parts]
