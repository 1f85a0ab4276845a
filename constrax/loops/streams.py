"""A run on an iterator: its batches are stacked on the host, and a program takes a stack a call."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import checks, rows, trees
from constrax._core.types import PyTree, Scalar
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch
from constrax.loops import histories, program
from constrax.loops import progress as bar
from constrax.loops.batches import SAMPLE_BATCHES, Stack
from constrax.loops.diagnosis import explained
from constrax.loops.job import Job, Pieces, Record, RunState
from constrax.result import Result, Status

# A call of the program costs some hundred microseconds, which a stack of this size makes up for.
_STACK_BYTES = 2**21
_LONGEST_STACK = 512
# However large the batches, the result is measured on this many.
_FEWEST_KEPT = 8


class Batch(NamedTuple):
    """A batch's arrays, and its `kind`: their structure, and each one's shape and dtype."""

    leaves: list[Any]
    kind: tuple[Any, ...]

    @classmethod
    def of(cls, batch: PyTree) -> "Batch":
        """A copy, since a loader may fill the same memory again."""
        leaves, structure = jax.tree.flatten(batch, is_leaf=trees.is_number_list)
        if not leaves:
            raise ValueError(f"data yielded {batch!r:.60}; a batch must hold arrays")
        leaves = [leaf.copy() if type(leaf) is np.ndarray else _held(leaf) for leaf in leaves]
        return cls(leaves, (structure, *[(leaf.shape, leaf.dtype) for leaf in leaves]))

    def types(self) -> PyTree:
        """The batch's shapes and dtypes on the device."""
        stack = stacked([self], 1, 0).data
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stack)

    def capacity(self) -> int:
        """How many such batches make a stack."""
        size = sum(leaf.nbytes for leaf in self.leaves)
        return min(_LONGEST_STACK, max(1, _STACK_BYTES // max(size, 1)))


def _held(leaf: Any) -> Any:
    """A JAX array stays where it is, unless NumPy can stack it for less."""
    if isinstance(leaf, jax.Array):
        devices: Any = leaf.sharding.device_set
        on_host = len(devices) == 1 and next(iter(devices)).platform == "cpu"
        if not on_host or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
    return rows.as_numpy("data", leaf).copy()


def stacked(batches: list[Batch], length: int, first: int) -> Stack:
    """The batches for the steps after `first`, padded to a fixed length."""

    def stack(*arrays: Any) -> Any:
        if any(isinstance(array, jax.Array) for array in arrays):
            return jnp.stack(arrays + arrays[-1:] * (length - len(arrays)))
        whole = np.zeros((length, *arrays[0].shape), arrays[0].dtype)
        whole[: len(arrays)] = arrays
        return whole

    leaves = rows.as_arrays("data", tuple(map(stack, *(batch.leaves for batch in batches))))
    data = jax.tree.unflatten(batches[0].kind[0], leaves)
    return Stack(data, np.int32(first), np.int32(len(batches)))


def _grouped(
    batches: Iterator[Batch], usual: Batch, length: int, cut: int
) -> Iterator[list[Batch]]:
    """Lists of up to `length` batches of the usual kind, which end at each multiple of `cut`.

    A batch of another kind comes alone.
    """
    group: list[Batch] = []
    try:
        for count, batch in enumerate(batches, start=1):
            if batch.kind != usual.kind:
                yield from filter(None, (group, [batch]))
                group = []
                continue
            group.append(batch)
            if len(group) == length or count % cut == 0:
                yield group
                group = []
    except Exception:
        yield from filter(None, [group])
        raise
    yield from filter(None, [group])


def run(
    job: Job,
    pieces: Pieces,
    usual: Batch,
    others: Iterator[PyTree],
    params: PyTree,
    state: RunState,
    steps: int,
    tol: Scalar,
    *,
    options: program.Options,
    fuse: bool,
) -> tuple[Result, BaseException | None]:
    """`run` on the batch `usual` and then the `others`, and the error that cut it short, if any."""
    every, origin, total = options.every, int(state.cursor.step), np.int32(steps)
    # Where a record can stop the run, nothing is read beyond it.
    cut = every if pieces.stops else checks.MAX_COUNT
    length = min(usual.capacity(), cut)
    kept = min(max(usual.capacity(), _FEWEST_KEPT), SAMPLE_BATCHES)
    recent: collections.deque[Batch] = collections.deque(maxlen=kept)
    batches = itertools.islice(itertools.chain([usual], map(Batch.of, others)), steps)
    by_kind = {usual.kind: pieces}
    place = compiled.call(program.first_place, pieces, params, state, longest=length)
    history: list[Record] = []
    done, uneven, error = 0, 0, None
    try:
        for group in _grouped(batches, usual, length, cut):
            # Only now, so that this group was read while the last was being worked on.
            if place.walker.halt.item():
                break
            kind = group[0].kind
            if kind not in by_kind:
                step = job.staged_step(params, state.optimizer, group[0].types())
                by_kind[kind] = pieces._replace(step=step)
            stack = stacked(group, length if kind == usual.kind else 1, origin + done)
            place, records = compiled.call(
                program.advance,
                *(by_kind[kind], stack, place, np.int32(done + len(group)), total),
                options=options,
                records=1 if every >= cut else -(-(stack.block - 1) // every) + 1,
                all_due=False,
                fuse=fuse,
                fallback={"fuse": False} if fuse else None,
            )
            if done % every + len(group) >= every:
                history.append(records)
            done += len(group)
            if kind == usual.kind:
                recent.extend(group)
            else:
                uneven += 1
            if pieces.stops and place.walker.halt.item():
                break
    except (Exception, KeyboardInterrupt) as caught:
        if not recent:
            raise
        error = caught

    if options.progress:
        bar.report(place.pace.done, total, last=True)
    result, last = compiled.call(_finish, pieces, stacked(list(recent), kept, 0), place, total, tol)
    result = result._replace(
        history=histories.distinct(*history, last), uneven_batches=jax.device_put(np.int32(uneven))
    )
    return explained(result, job, stack), error


def idle(
    job: Job, params: PyTree, state: PyTree, key: Any, steps: jax.Array, tol: Scalar
) -> Result:
    """The result of a run that read no batch, and so has no loss and no record."""
    state = job.start(params, state, key)
    answer, _ = job.conclude(params, state.optimizer)
    status = jnp.where(steps > 0, jnp.int32(Status.OUT_OF_DATA), jnp.int32(Status.FINISHED))
    result = Result(answer, status, state.cursor.step, params, state)
    if job.constraints is None or depends_on_batch(job.constraints) or returned_in(job.constraints):
        return result
    violation = job.constraints.violation(answer)
    return result._replace(violation=violation, feasible=violation <= tol)


def _finish(
    pieces: Pieces, sample: Stack, place: program.Place, steps: jax.Array, tol: Scalar
) -> tuple[Result, Record]:
    """The result, and the last record, which is still to be made if the data ended early."""
    made = place.latest["step"] == place.walker.cursor.step
    row = jax.lax.cond(made, lambda: place.latest, lambda: program.record(pieces, place.walker)[0])
    return program.finish(pieces, sample, place, steps, tol), jax.tree.map(lambda x: x[None], row)
