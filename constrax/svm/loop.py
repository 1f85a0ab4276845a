"""The compiled loop of a sparse method, from record to record."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile.staging import Staged
from constrax._core.types import PyTree
from constrax.loops.batches import Cursor, Minibatches
from constrax.loops.job import Record
from constrax.result import Cause, Divergence, Result, Status
from constrax.svm.methods import Method
from constrax.svm.steps import Examples, take_steps


class SparseState(NamedTuple):
    """All that a sparse loop needs to go on as if it had never stopped.

    Attributes:
        table: The weights and their average, as `steps` describes.
        method: What else the method keeps.
        cursor: The place in the data.
        answer: What `constrax.solution` returns.
    """

    table: jax.Array
    method: PyTree
    cursor: Cursor
    answer: jax.Array

    def kept_answer(self) -> jax.Array:
        """What `constrax.solution` returns."""
        return self.answer


class Snapshot(NamedTuple):
    """A run at a record, and the state that `metrics` is given."""

    step: jax.Array
    params: jax.Array
    answer: jax.Array

    def kept_answer(self) -> jax.Array:
        """What `constrax.solution` returns."""
        return self.answer


class Pause(NamedTuple):
    """A run between two slices. Its first slice gets zeros.

    Attributes:
        kept: The table, the method's state and the cursor, at the last finite record.
        now: The same at the pause.
        hinge: The sum of the hinge losses in between.
        written: How many rows of `history` are filled.
        done: The steps taken.
    """

    kept: PyTree
    now: PyTree
    hinge: jax.Array
    history: Record
    written: jax.Array
    done: jax.Array


def first_state(method: Method, width: int, dtype: Any) -> SparseState:
    """The state before the first step."""
    return SparseState(*method.start(width + 1, dtype), Cursor.start(None), jnp.zeros(width, dtype))


def run_method(
    method: Method,
    examples: Examples,
    start: SparseState | None,
    seed: jax.Array | None,
    measure: Staged,
    steps: jax.Array,
    every: jax.Array,
    resumed: tuple[Pause, jax.Array] | None,
    *,
    width: int,
    batch_size: int,
    records: int,
    fuse: bool,
) -> tuple[Result, Pause | None]:
    """Takes the steps, and keeps the last record at which all was finite.

    Given a pause and a number of steps, it goes on from there to the end of the block in which so
    many are done. No block is cut, so the pauses change no rounding.
    """
    source, dtype = Minibatches(examples.signs, batch_size), examples.values.dtype
    start = first_state(method, width, dtype) if start is None else start
    cursor = (
        start.cursor if seed is None else start.cursor._replace(seed=seed, random=jnp.bool_(True))
    )
    end = cursor.step + steps

    def read(table: jax.Array, state: PyTree, cursor: Cursor) -> Snapshot:
        return Snapshot(cursor.step, *(x[:width] for x in method.read(table, state, cursor.step)))

    def walk(begun: PyTree, hinge: jax.Array, until: jax.Array, stop: jax.Array) -> PyTree:
        def block(carry: PyTree) -> PyTree:
            (table, state, cursor), hinge = carry
            plan, room = method.plan(state, source, cursor)
            count = jnp.minimum(jnp.minimum(room, source.block), until - cursor.step)
            table, more = take_steps(table, examples, plan, count, method.pull, fuse=fuse)
            after = *method.advance(table, state, count), source.advance(cursor, count)
            return after, hinge + more

        def going(carry: PyTree) -> jax.Array:
            return (carry[0][2].step < jnp.minimum(until, stop)) & jnp.isfinite(carry[1])

        return jax.lax.while_loop(going, block, (begun, hinge))

    def next_record(before: PyTree, divergence: Divergence) -> jax.Array:
        taken, going = before[2].step, divergence.cause == int(Cause.NONE)
        return taken + jnp.where(going, jnp.minimum(every, end - taken), 0)

    def record(before: PyTree, divergence: Divergence, after: PyTree, hinge: jax.Array) -> PyTree:
        taken, going = before[2].step, divergence.cause == int(Cause.NONE)
        now = read(*after)
        finite = jnp.all(jnp.isfinite(now.params) & jnp.isfinite(now.answer))
        cause = jnp.where(jnp.isfinite(hinge), ~finite * int(Cause.PARAMETERS), int(Cause.LOSS))
        seen = Divergence.of(cause.astype(jnp.int32), now.step, "svm")
        divergence = jax.lax.cond(going, lambda: seen, lambda: divergence)
        failed = divergence.cause != int(Cause.NONE)
        kept = optax.tree.where(failed, before, after)
        now = read(*kept)
        hinge = jnp.where(failed, 0, hinge / jnp.maximum(now.step - taken, 1))
        return (kept, divergence), {"step": now.step, "hinge": hinge, **measure(now)}

    def whole_leg(carry: PyTree, _: None) -> tuple[PyTree, Record]:
        return record(*carry, *walk(carry[0], jnp.zeros((), dtype), next_record(*carry), end))

    def sliced_leg(carry: tuple[Pause, Divergence, jax.Array]) -> PyTree:
        pause, divergence, _ = carry
        until = next_record(pause.kept, divergence)
        now, hinge = walk(pause.now, pause.hinge, until, stop)

        def recorded() -> PyTree:
            (kept, seen), row = record(pause.kept, divergence, now, hinge)
            history = jax.tree.map(
                lambda rows, x: rows.at[pause.written].set(x), pause.history, row
            )
            later = Pause(kept, kept, jnp.zeros_like(hinge), history, pause.written + 1, pause.done)
            # After a divergence the remaining rows repeat the last.
            goes_on = (kept[2].step < end) | (seen.cause != int(Cause.NONE))
            return later, seen, goes_on & (later.written < records)

        paused = pause._replace(now=now, hinge=hinge), divergence, jnp.bool_(False)
        return jax.lax.cond((now[2].step < until) & jnp.isfinite(hinge), lambda: paused, recorded)

    nothing = Divergence.of(jnp.int32(Cause.NONE), cursor.step, "svm")
    first, pause = (start.table, start.method, cursor), None
    if resumed is None:
        (kept, divergence), history = jax.lax.scan(whole_leg, (first, nothing), length=records)
    else:
        pause, stop = resumed[0], cursor.step + resumed[1]
        pause = optax.tree.where(pause.done == 0, pause._replace(kept=first, now=first), pause)
        begun = pause, nothing, jnp.bool_(True)
        pause, divergence, _ = jax.lax.while_loop(lambda carry: carry[2], sliced_leg, begun)
        pause = pause._replace(done=pause.now[2].step - cursor.step)
        kept, history = pause.kept, pause.history
    last, failed = read(*kept), divergence.cause != int(Cause.NONE)
    result = Result(
        solution=last.answer,
        status=jnp.where(failed, jnp.int32(Status.DIVERGED), jnp.int32(Status.FINISHED)),
        steps=last.step,
        params=last.params,
        state=SparseState(*kept, last.answer),
        history=history,
        divergence=divergence,
    )
    return result, pause
