"""A run on an iterator: its batches are stacked on the host, and a program takes a stack a call."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import checks, rows, trees
from constrax._core.types import PyTree, Scalar
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch
from constrax.loops import histories, interrupts, program, verdict
from constrax.loops import progress as bar
from constrax.loops.batches import SAMPLE_BATCHES, Stack
from constrax.loops.diagnosis import explained
from constrax.loops.job import Job, Pieces, Record, RunState
from constrax.loops.verdict import Sample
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

    def kept(self) -> int:
        """On how many such batches the result is measured."""
        return min(max(self.capacity(), _FEWEST_KEPT), SAMPLE_BATCHES)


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
    except (Exception, KeyboardInterrupt):  # Whatever a loader raises, its batches are used.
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
    tol: Scalar | None,
    *,
    options: program.Options,
    fuse: bool,
) -> tuple[Result, BaseException | None]:
    """`run` on the batch `usual` and then the `others`, and the error that cut it short, if any."""
    every, origin, total = options.every, int(state.cursor.step), np.int32(steps)
    # Where a record can stop the run, nothing is read beyond it.
    cut = every if pieces.stops else checks.MAX_COUNT
    length = min(usual.capacity(), cut)
    recent: collections.deque[Batch] = collections.deque()
    by_kind = {usual.kind: pieces}
    place = compiled.call(program.first_place, pieces, params, state, longest=length)
    history: list[Record] = []
    done, uneven, error = 0, 0, None
    with interrupts.deferred() as pressed:
        batches = itertools.chain([usual], _read(itertools.islice(others, steps - 1), pressed))
        try:
            for group in _grouped(batches, usual, length, cut):
                # Only now, so that this group was read while the last was being worked on.
                if place.walker.halt.item():
                    break
                kind = group[0].kind
                if kind not in by_kind:
                    own = job.on_batch(params, state.optimizer, group[0].types())
                    by_kind[kind] = pieces._replace(**own)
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
                uneven += kind != usual.kind
                recent.extend(group)
                for _ in range(len(recent) - group[0].kept()):
                    recent.popleft()
                if pieces.stops and place.walker.halt.item():
                    break
        except (Exception, KeyboardInterrupt) as caught:  # Raised again, with the run so far.
            if not recent:
                raise
            error = caught

        if options.progress:
            bar.report(place.pace.done, total, last=True)
        samples = _samples(by_kind, recent, place, origin + done - len(recent))
        result, last = compiled.call(_finish, pieces, samples, place, total, tol)
        result = result._replace(
            history=histories.distinct(*history, last),
            uneven_batches=jax.device_put(np.int32(uneven)),
        )
    if (error := error or next(iter(pressed), None)) is not None:
        result = interrupts.marked(result, Status.OUT_OF_DATA)
    return explained(result, job, stack), error


def _read(batches: Iterator[PyTree], pressed: list[KeyboardInterrupt]) -> Iterator[Batch]:
    """The batches until Ctrl-C. None is read and then left unused."""
    with contextlib.suppress(StopIteration):
        while not pressed:
            yield Batch.of(next(batches))


def _samples(
    by_kind: dict[Any, Pieces], recent: Iterable[Batch], place: program.Place, before: int
) -> list[Sample]:
    """What the recent batches of each kind show. So many steps came `before` them."""
    groups = [group for kind in by_kind if (group := [b for b in recent if b.kind == kind])]
    # The examples lie along the first axis that differs between the kinds, if any does.
    lengths = zip(*([math.prod(x.shape[:1]) for x in g[0].leaves] for g in groups), strict=False)
    sizes = next((column for column in lengths if len(set(column)) > 1), [1] * len(groups))
    return [
        compiled.call(
            program.sample,
            *(by_kind[group[0].kind], stacked(group, group[0].kept(), before), place, float(size)),
        )
        for group, size in zip(groups, sizes, strict=True)
    ]


def idle(
    job: Job, params: PyTree, state: PyTree, key: Any, steps: jax.Array, tol: Scalar | None
) -> Result:
    """The result of a run that read no batch, and so has no loss and no record."""
    state = job.start(params, state, key)
    answer, _ = job.conclude(params, state.optimizer)
    status = jnp.where(steps > 0, jnp.int32(Status.OUT_OF_DATA), jnp.int32(Status.FINISHED))
    result = Result(answer, status, state.cursor.step, params, state)
    if job.constraints is None or depends_on_batch(job.constraints) or returned_in(job.constraints):
        return result
    found = verdict.of_family(job.constraints, answer, has_tol=job.has_tol)
    return result._replace(violation=found.violation, feasible=found.feasible(tol))


def _finish(
    pieces: Pieces,
    samples: list[Sample],
    place: program.Place,
    steps: jax.Array,
    tol: Scalar | None,
) -> tuple[Result, Record]:
    """The result, and the last record, which is still to be made if the data ended early."""
    made = place.latest["step"] == place.walker.cursor.step
    row = jax.lax.cond(made, lambda: place.latest, lambda: program.record(pieces, place.walker)[0])
    return program.finish(pieces, samples, place, steps, tol), jax.tree.map(lambda x: x[None], row)
