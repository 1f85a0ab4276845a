"""The compiled part of a run: steps from record to record, then the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import checks, reductions, trees
from constrax._core.control import anyone, checkpointed_scan
from constrax._core.types import PyTree, Scalar
from constrax.loops import progress as bar
from constrax.loops import violations
from constrax.loops.batches import Source
from constrax.loops.blocks import STOPPED, Pace, Walker, begin, walk
from constrax.loops.job import Pieces, Record, RunState
from constrax.result import Divergence, Result, Status
from constrax.transforms.readers import answers, multipliers

_STEPS_BETWEEN_REPORTS = 256
# The loss at the solution takes one batch for so many steps, which adds a few percent to a run,
_STEPS_PER_ESTIMATE = 8
# but no fewer batches than this unless there were fewer steps.
_FEWEST_ESTIMATES = 16


class Options(NamedTuple):
    """What selects a program.

    Attributes:
        every: The number of steps between records.
        bound: The number of steps, in a program that reverse mode can pass through.
    """

    every: int
    progress: bool
    bound: int | None = None

    def longest(self, source: Source) -> int:
        """The most steps of one block."""
        if self.bound is not None:
            return 1
        longest = min(source.block, self.every)
        return min(longest, _STEPS_BETWEEN_REPORTS) if self.progress else longest


class Place(NamedTuple):
    """A run between two calls of `advance`, with its latest record; step −1 if there is none."""

    walker: Walker
    pace: Pace
    latest: Record


def whole_run(
    pieces: Pieces,
    source: Source,
    params: PyTree,
    state: RunState,
    steps: jax.Array,
    tol: Scalar,
    *,
    options: Options,
    records: int,
    fuse: bool,
) -> Result:
    """A run on data that the program can read by itself."""
    place = first_place(pieces, params, state, longest=options.longest(source))
    place, history = advance(
        *(pieces, source, place, steps, steps),
        options=options,
        records=records,
        all_due=not pieces.stops,
        fuse=fuse,
    )
    if options.progress:
        bar.report(place.pace.done, steps, last=True)
    return finish(pieces, source, place, steps, tol, options.bound)._replace(history=history)


def first_place(pieces: Pieces, params: PyTree, state: RunState, *, longest: int) -> Place:
    """The place before the first step."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), pieces.record.result[0])
    blank["step"] -= 1
    return Place(*begin(pieces.step, params, *state, longest), blank)


def advance(
    pieces: Pieces,
    source: Source,
    place: Place,
    until: jax.Array,
    steps: jax.Array,
    *,
    options: Options,
    records: int,
    all_due: bool,
    fuse: bool,
) -> tuple[Place, Record]:
    """Goes on until `until` of the `steps` are done, in `records` legs that each end in a row.

    A leg after which no record is due repeats the latest. With `all_due` that is not checked.
    """
    every, bound = options.every, options.bound
    # Reverse mode repeats steps, and would report them again.
    reports = options.progress and bound is None

    def leg(before: Place) -> tuple[Place, Record]:
        done = before.pace.done
        walker, pace = walk(
            pieces.step,
            source,
            (before.walker, before.pace),
            done + jnp.minimum(every - done % every, until - done),
            every=every,
            longest=options.longest(source),
            fuse=fuse,
            after_block=lambda done: bar.report(done, steps) if reports else None,
            bound=None if bound is None else min(every, bound),
        )
        if all_due:
            row = record(pieces, walker)[0]
            return Place(walker, pace, before.latest), row
        ends = (pace.done % every == 0) | (pace.done == steps) | anyone(walker.halt != 0)
        due = (pace.done > done) & ends | (steps == 0)
        row, stop = jax.lax.cond(
            due, lambda: record(pieces, walker), lambda: (before.latest, jnp.bool_(False))
        )
        halt = jnp.where(stop & (walker.halt == 0), STOPPED, walker.halt)
        return Place(walker._replace(halt=halt), pace, row), row

    if bound is not None:
        return checkpointed_scan(leg, place, records)
    return jax.lax.scan(lambda place, _: leg(place), place, length=records)


def record(pieces: Pieces, walker: Walker) -> tuple[Record, jax.Array]:
    """The row of the history for this point, and whether it stops the run."""
    means = {"step": walker.cursor.step, **walker.means()}
    return pieces.record(walker.params, walker.optimizer, means)


def finish(
    pieces: Pieces,
    source: Source,
    place: Place,
    steps: jax.Array,
    tol: Scalar,
    bound: int | None = None,
) -> Result:
    """The result, without its history. `bound` is that of `Options`."""
    walker, done = place.walker, place.pace.done
    answer, failure = pieces.conclude(walker.params, walker.optimizer)
    status = jnp.select(
        [walker.halt > 0, failure != int(Status.CONVERGED), walker.halt == STOPPED, done < steps],
        [int(Status.DIVERGED), failure, int(Status.STOPPED), int(Status.OUT_OF_DATA)],
        int(Status.FINISHED),
    )
    batches = jnp.maximum(done // _STEPS_PER_ESTIMATE, jnp.clip(done, 1, _FEWEST_ESTIMATES))
    most = None if bound is None else max(bound // _STEPS_PER_ESTIMATE, _FEWEST_ESTIMATES)
    if pieces.figures_on.result[1]:
        # A verdict on constraints needs all the data.
        batches, most = jnp.int32(checks.MAX_COUNT), bound and checks.MAX_COUNT
    loss, excesses = source.mean(
        lambda batch: pieces.figures_on(answer, walker.optimizer, batch), batches, most
    )
    worst = violations.worst(excesses | _excesses(pieces, source, answer))
    violation = reductions.largest(trees.flat(worst)) if pieces.is_measured else None
    has_names = any(answers(walker.optimizer, "named"))
    return Result(
        solution=answer,
        status=status.astype(jnp.int32),
        steps=walker.cursor.step,
        params=walker.params,
        state=RunState(walker.optimizer, walker.cursor),
        loss=loss,
        multipliers=multipliers(walker.optimizer) if has_names else None,
        violations={name: worst[name] for name in pieces.names} or None,
        violation=violation,
        feasible=None if violation is None else violation <= tol,
        divergence=Divergence.of(jnp.maximum(walker.halt, 0), walker.cursor.step + 1, "run"),
    )


def _excesses(pieces: Pieces, source: Source, answer: PyTree) -> Record:
    if (excesses := pieces.excesses) is None:
        return {}
    if pieces.per_batch:
        return source.overall(lambda data: excesses(answer, data))
    return excesses(answer, None)
