"""An upper bound on a program's output over each of a batch of boxes.

A forward pass encloses every wire and relaxes every operation. A backward pass then substitutes the
relaxations into the output, so that errors cancel across paths: CROWN (Zhang et al., 2018), with
the forward and backward passes combined as by Xu et al. (2020). That pass also sums the operations'
second-order terms into one quadratic, in which the curvatures of different neurons cancel.
"""

import numpy as np

from constrax.certification.arithmetic import Matrix
from constrax.certification.blame import Blame
from constrax.certification.boxes import Boxes
from constrax.certification.enclosures import TINY, Array, times
from constrax.certification.forward import Forward
from constrax.certification.graph import Program, accumulate, as_index
from constrax.certification.majorants import Bounds, Majorant


def bound(program: Program, boxes: Boxes) -> tuple[Bounds, Blame]:
    """Bounds each box's output, and says what the looseness is due to."""
    with np.errstate(all="ignore"):
        forward = Forward(program, boxes)
        outputs = program.outputs[boxes.outputs], np.arange(boxes.number)
        adjoints = np.zeros((program.size, boxes.number))
        adjoints[outputs] = 1
        majorants = _backward(program, forward, adjoints)
        ceiling = np.where(forward.is_empty, -np.inf, forward.table.upper[outputs])
        return Bounds(ceiling, majorants), Blame.of(program, forward, adjoints)


def _backward(program: Program, forward: Forward, adjoints: Array) -> tuple[Majorant, Majorant]:
    """Removes block after block from `output ≤ Σ adjoint · wire + constant`, and keeps it true."""
    dimension, count = program.dimension, adjoints.shape[1]
    # The constants of the two majorants start with an allowance for adjoints that underflow.
    linear, quadratic = np.full((2, count), TINY)
    curvature = np.zeros((dimension, dimension, count))
    for block, line in zip(program.blocks[::-1], forward.lines[::-1], strict=True):
        adjoint = adjoints[block.wires]
        terms = np.sum(adjoint * line.offset + times(adjoint, line.error), axis=0)
        linear += terms
        if (finer := line.quadratic) is not None:
            terms = np.sum(adjoint * finer.offset + times(adjoint, finer.error), axis=0)
            first, last = (forward.table.slopes[as_index(block.operands[k])] for k in (0, -1))
            curvature += np.einsum("nib,njb->ijb", (adjoint * finer.factor)[:, None] * first, last)
        quadratic += terms
        if isinstance(block.operation, Matrix):
            accumulate(adjoints, block.operands[0], block.operation.weights.T @ adjoint)
        for wires, weight in zip(block.operands, line.weights, strict=False):
            accumulate(adjoints, wires, weight * adjoint)

    adjoint, point = adjoints[:dimension], forward.read(np.arange(dimension))
    rounding = forward.rounding * np.abs(adjoint) * point.size
    at_centre, gradient = np.sum(adjoint * point.centre + rounding, axis=0), adjoint * point.spread
    return (
        Majorant(linear + at_centre, gradient, np.zeros_like(curvature)),
        Majorant(quadratic + at_centre, gradient, curvature),
    )
