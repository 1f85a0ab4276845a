"""The compiled part of a run: steps from record to record, then the result."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import checks
from constrax._core.control import anyone, checkpointed_scan, computed_if
from constrax._core.types import PyTree, Scalar
from constrax.loops import progress as bar
from constrax.loops import verdict
from constrax.loops.batches import Source
from constrax.loops.blocks import STOPPED, Pace, Totals, Walker, begin, walk
from constrax.loops.job import Pieces, Record, RunState
from constrax.loops.verdict import Finding, Sample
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


class Pause(NamedTuple):
    """What one slice of a run hands to the next, beside its result's parameters and state."""

    totals: Totals
    done: jax.Array
    history: Record


def whole_run(
    pieces: Pieces,
    source: Source,
    params: PyTree,
    state: RunState,
    steps: jax.Array,
    tol: Scalar | None,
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
    found = sample(pieces, source, place, bound=options.bound)
    return finish(pieces, [found], place, steps, tol)._replace(history=history)


def next_slice(
    pieces: Pieces,
    source: Source,
    params: PyTree,
    state: RunState,
    pause: Pause,
    until: jax.Array,
    steps: jax.Array,
    tol: Scalar | None,
    *,
    options: Options,
    fuse: bool,
) -> tuple[Result, Pause, jax.Array]:
    """`whole_run` from a pause to step `until`, and whether it is over, and so measured."""
    walker, pace, blank = first_place(pieces, params, state, longest=options.longest(source))
    place = Place(walker._replace(totals=pause.totals), pace._replace(done=pause.done), blank)
    first = pause.done // options.every

    def going(carry: tuple[jax.Array, Place, Record]) -> jax.Array:
        index, (walker, pace, _), history = carry
        # After a halt the remaining rows repeat the last, as they do in `whole_run`.
        goes_on = (pace.done < until) | (walker.halt != 0) | (index == first)
        return goes_on & (index < len(history["step"]))

    def write(carry: tuple[jax.Array, Place, Record]) -> tuple[jax.Array, Place, Record]:
        index, place, history = carry
        place, row = _leg(pieces, source, until, steps, options, False, fuse, place)
        return index + 1, place, jax.tree.map(lambda rows, x: rows.at[index].set(x), history, row)

    _, place, history = jax.lax.while_loop(going, write, (first, place, pause.history))
    is_over = (place.pace.done == steps) | (place.walker.halt != 0)
    found = computed_if(is_over, lambda: sample(pieces, source, place))
    pause = Pause(place.walker.totals, place.pace.done, history)
    return finish(pieces, [found], place, steps, tol), pause, is_over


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
    """Goes on until `until` of the `steps` are done, in `records` legs that each end in a row."""
    leg = functools.partial(_leg, pieces, source, until, steps, options, all_due, fuse)
    if options.bound is not None:
        return checkpointed_scan(leg, place, records)
    return jax.lax.scan(lambda place, _: leg(place), place, length=records)


def _leg(
    pieces: Pieces,
    source: Source,
    until: jax.Array,
    steps: jax.Array,
    options: Options,
    all_due: bool,
    fuse: bool,
    before: Place,
) -> tuple[Place, Record]:
    """On to the next record. If none is due, the latest is repeated; `all_due` skips that check."""
    every, bound, done = options.every, options.bound, before.pace.done
    # Reverse mode repeats steps, and would report them again.
    reports = options.progress and bound is None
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
        return Place(walker, pace, before.latest), record(pieces, walker)[0]
    ends = (pace.done % every == 0) | (pace.done == steps) | anyone(walker.halt != 0)
    due = (pace.done > done) & ends | (steps == 0)
    row, stop = jax.lax.cond(
        due, lambda: record(pieces, walker), lambda: (before.latest, jnp.bool_(False))
    )
    halt = jnp.where(stop & (walker.halt == 0), STOPPED, walker.halt)
    return Place(walker._replace(halt=halt), pace, row), row


def record(pieces: Pieces, walker: Walker) -> tuple[Record, jax.Array]:
    """The row of the history for this point, and whether it stops the run."""
    means = {"step": walker.cursor.step, **walker.totals.means()}
    return pieces.record(walker.params, walker.optimizer, means)


def sample(
    pieces: Pieces, source: Source, place: Place, size: Scalar = 1.0, bound: int | None = None
) -> Sample:
    """What a source shows of the answer. `size` weighs its batches; `bound` is as in `Options`."""
    state, done = place.walker.optimizer, place.pace.done
    answer, _ = pieces.conclude(place.walker.params, state)
    batches = jnp.maximum(done // _STEPS_PER_ESTIMATE, jnp.clip(done, 1, _FEWEST_ESTIMATES))
    most = None if bound is None else max(bound // _STEPS_PER_ESTIMATE, _FEWEST_ESTIMATES)
    if pieces.figures_on.result[1]:
        # A verdict on constraints needs all the data.
        batches, most = jnp.int32(checks.MAX_COUNT), bound and checks.MAX_COUNT
    figures = functools.partial(pieces.figures_on, answer, state)
    loss, members = source.mean(figures, place.walker.cursor, batches, most)
    if pieces.tallies is not None:
        read = source if pieces.per_batch else Source(None)
        members |= read.overall(functools.partial(pieces.tallies, answer))
    count, unseen = source.extent(place.walker.cursor)
    return Sample(loss, members, *(jnp.asarray(x, jnp.float32) for x in (count, size, unseen)))


def finish(
    pieces: Pieces, samples: Sequence[Sample], place: Place, steps: jax.Array, tol: Scalar | None
) -> Result:
    """The result, without its history."""
    walker, done = place.walker, place.pace.done
    answer, failure = pieces.conclude(walker.params, walker.optimizer)
    status = jnp.select(
        [walker.halt > 0, failure != int(Status.CONVERGED), walker.halt == STOPPED, done < steps],
        [int(Status.DIVERGED), failure, int(Status.STOPPED), int(Status.OUT_OF_DATA)],
        int(Status.FINISHED),
    )
    found = verdict.of_members(samples)
    if pieces.rates is not None:
        found |= pieces.rates(answer, verdict.counts_of(samples), samples[0].unseen)
    overall = Finding.joined([*found.values()]) if pieces.is_measured else None
    has_names = any(answers(walker.optimizer, "named"))
    return Result(
        solution=answer,
        status=status.astype(jnp.int32),
        steps=walker.cursor.step,
        params=walker.params,
        state=RunState(walker.optimizer, walker.cursor),
        loss=verdict.loss_of(samples),
        multipliers=multipliers(walker.optimizer) if has_names else None,
        violations={name: found[name].violation for name in pieces.names} or None,
        violation=None if overall is None else overall.violation,
        feasible=None if overall is None else overall.feasible(tol),
        divergence=Divergence.of(jnp.maximum(walker.halt, 0), walker.cursor.step + 1, "run"),
        searched=pieces.searches,
    )
