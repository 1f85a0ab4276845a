"""A run on data that the program can read by itself, in calls short enough to hear Ctrl-C."""

from typing import Any

import jax
import numpy as np

from constrax._compile import compiled
from constrax._core.types import PyTree, Scalar
from constrax.loops import histories, interrupts, program
from constrax.loops import progress as bar
from constrax.loops.batches import Source
from constrax.loops.blocks import Totals
from constrax.loops.job import Pieces, RunState
from constrax.result import Result


def run(
    pieces: Pieces,
    source: Source,
    params: PyTree,
    state: RunState,
    steps: int,
    tol: Scalar | None,
    *,
    options: program.Options,
    fuse: bool,
) -> tuple[Result, BaseException | None]:
    """What `program.whole_run` gives, or the run so far and the Ctrl-C that cut it short."""
    blank = interrupts.zeros(pieces.record.result[0], (max(1, -(-steps // options.every)),))
    zero: Any = np.int32(0)
    first = latest = params, state, program.Pause(Totals.none(pieces.step, np.zeros), zero, blank)

    def take(until: int, end: int) -> tuple[Result, int, bool]:
        nonlocal latest
        result, pause, is_over = compiled.call(
            program.next_slice,
            *(pieces, source, *latest, np.int32(until), np.int32(end), tol),
            options=options,
            fuse=fuse,
            fallback={"fuse": False} if fuse else None,
        )
        done, is_over = jax.device_get((pause.done, is_over))
        if not is_over:
            latest = interrupts.placed_like((result.params, result.state, pause), first)
        elif options.progress:
            bar.report(done, steps, last=True)
        history = histories.distinct(pause.history) if end < steps else pause.history
        return result._replace(history=history), int(done), bool(is_over)

    kind = pieces.step.template, pieces.record.template, options
    return interrupts.in_slices(take, steps, kind)
