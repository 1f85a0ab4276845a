"""`run`: any optax optimizer in one compiled loop."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax

from constrax._compile import compiled, internals
from constrax._compile import one_kernel as kernel
from constrax._compile.staging import Staged
from constrax._core import checks, trees
from constrax._core.draws import check_key
from constrax._core.types import PyTree, Scalar
from constrax.constraints import Constraints
from constrax.constraints.base import check_family
from constrax.loops import derivatives, histories, inputs, interrupts, program, slices, streams
from constrax.loops import progress as bar
from constrax.loops.diagnosis import check_rates, explained
from constrax.loops.job import Job, Metrics, Pieces, Record, RunState, batch_types
from constrax.result import Result


def run(
    optimizer: optax.GradientTransformation,
    loss: Callable[..., Any],
    params: PyTree,
    *,
    steps: int,
    data: PyTree | Iterable[PyTree] | Callable[[jax.Array], PyTree] = None,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    constraints: Constraints | None = None,
    tol: Scalar | None = None,
    has_aux: bool = False,
    state: RunState | optax.OptState = None,
    history: Record | None = None,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    stop_when: Callable[[Record], Any] | None = None,
    progress: bool = False,
    one_kernel: bool = True,
) -> Result:
    """Minimises a loss with an optax optimizer, in one compiled loop.

    Each call sees the current values of whatever its functions close over, and compiles only if
    more than values has changed. Each `update` gets the extra arguments `batch`, `value`, `grad`
    and `value_fn`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, constrax as cx
        >>> x = jnp.linspace(-1, 1, 100)
        >>> def loss(slope, batch):
        ...     return jnp.mean((slope * batch["x"] - batch["y"]) ** 2)
        >>> options = {"data": {"x": x, "y": 3 * x}, "batch_size": 10, "key": jax.random.key(0)}
        >>> result = cx.run(optax.sgd(0.5), loss, 0.0, steps=100, **options)
        >>> print(result.status_name, result.solution.round(2))
        FINISHED 3.0

    Args:
        optimizer: Any optax optimizer.
        loss: `loss(params)` without data, `loss(params, batch)` with it. It may also return
            the residuals of `constraints.returned`, which are then measured at the solution.
        params: The starting point.
        steps: The number of `update` calls. With earlier ones, at most 2³¹ − 1.
        data: A pytree of arrays with a common first axis; a function from a key to a batch; or an
            iterator or iterable of batches, of which at most `steps` are read, in one pass.
        batch_size: The rows in a batch; None for all. For a function, the draws to stack. It
            is not the `batch_size` of `sasc` or of a sampled penalty, which counts constraints.
        key: Shuffles the rows afresh for each pass, or feeds the function. Without a key, rows come
            in order, as in an online problem.
        constraints: A family on which the solution's `violation` is measured. It is the optimizer
            that enforces it.
        tol: The largest violation that counts as `feasible`, in the constraints' units. By default
            each row has its own, whatever its unit: what it changes by when the parameters move by
            a thousandth, plus two standard errors if it is a mean that can only be sampled.
        has_aux: `loss` returns a pair, the second of which is recorded as "aux".
        state: `result.state`, to resume from `result.params` exactly, data order included (the key
            may be left out); or an optimizer's own state.
        history: `result.history`, to continue it.
        metrics: `metrics(params, state)` returns a dictionary to record in `history`, beside "step"
            and the means of "loss" and "aux" since the last record. `solution(state, params)` is
            the answer.
        record_every: The steps between records. The last step is always recorded.
        stop_when: From a record to whether the run should stop there, as a JAX boolean.
        progress: Show a progress bar. It needs tqdm.
        one_kernel: Let a small loop on the CPU be compiled as a single kernel, which is faster.

    Returns:
        A `Result` with `solution`, its `loss`, `params`, `state`, `history` and `steps`. Its status
        is FINISHED; STOPPED; OUT_OF_DATA; DIVERGED, with all as of the last finite step; or that
        of a failed projection.

    Raises:
        KeyboardInterrupt: Soon after Ctrl-C. Its `result` is the run so far, which is INTERRUPTED
            and can be resumed. An error of the iterator has one too.
    """
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    job = Job(optimizer, loss, bool(has_aux), metrics, stop_when, constraints, tol is not None)
    _check_job(job, record_every)
    steps = checks.count("steps", steps, at_least=0)
    every = checks.MAX_COUNT if record_every is None else checks.count("record_every", record_every)
    if tol is not None:
        checks.scalar("tol", tol, at_least=0)
        tol = tol if checks.is_traced(tol) else float(tol)
    params = trees.as_floats(params)
    _check_start(state, steps, data, key)
    if progress:
        bar.require()

    options, fuse = program.Options(every, bool(progress)), one_kernel and kernel.available()

    def begin(job: Job, batch: PyTree, whole: PyTree) -> tuple[Pieces, RunState]:
        pieces = job.pieces(params, state, key, batch, whole)
        start = compiled.call(Staged.__call__, pieces.start, params, state, key)
        if history is not None:
            histories.check_earlier(history, pieces.record.result[0], start.cursor.step)
        return pieces, start

    if inputs.is_iterable(data) or (batch_size is None and inputs.lists_batches(data, job, params)):
        batches = _iterator(data, batch_size, params)
        usual = next(map(streams.Batch.of, batches), None) if steps else None
        if usual is None:
            result = compiled.call(streams.idle, job, params, state, key, np.int32(steps), tol)
            return result._replace(history=history)
        pieces, start = begin(job, *[usual.types()] * 2)
        args = job, pieces, usual, batches, params, start, steps, tol
        result, error = streams.run(*args, options=options, fuse=fuse)
        return interrupts.unless_cut_short(error, _continued(history, result))

    source = inputs.source_of(data, batch_size)
    job = job._replace(has_rows=batch_size is not None, is_sampled=callable(data))
    batch, whole = batch_types(source)
    pieces, start = begin(job, batch, whole)
    if not callable(data):
        check_rates(job, params, start.optimizer, batch, whole)
    given, error = (pieces, source, params, start), None
    if interrupts.can_slice((given, tol)):
        result, error = slices.run(*given, steps, tol, options=options, fuse=fuse)
    else:
        result = derivatives.whole_run(
            (*given, np.int32(steps), tol),
            lambda: job.reversible_step(params, start.optimizer, batch),
            options=options,
            steps=steps,
            fuse=fuse,
        )
    result = explained(result, job, source)
    if history is not None or stop_when is not None:
        result = _continued(history, result)
    return interrupts.unless_cut_short(error, result)


def _continued(history: Record | None, result: Result) -> Result:
    return result._replace(history=histories.distinct(history, result.history))


def _check_job(job: Job, record_every: int | None) -> None:
    checks.instance("optimizer", job.optimizer, optax.GradientTransformation, "an optax optimizer")
    checks.function("loss", job.loss)
    if job.constraints is not None:
        check_family(job.constraints)
    if job.metrics is not None:
        checks.function("metrics", job.metrics)
    if job.stop_when is not None:
        checks.function("stop_when", job.stop_when)
        if record_every is None:
            raise ValueError("stop_when is asked at each record; say how often with record_every")


def _check_start(state: PyTree, steps: int, data: Any, key: jax.Array | None) -> None:
    if key is not None:
        check_key(key)
    if isinstance(state, RunState):
        checks.steps_left(steps, state.cursor.step)
    elif callable(data) and key is None:
        raise ValueError(
            "key is needed to draw batches from the function given as data; if that reads an "
            "iterator, pass the iterator itself"
        )


def _iterator(data: Any, batch_size: int | None, params: PyTree) -> Any:
    if batch_size is not None:
        raise ValueError("data yields whole batches, so leave batch_size out, or pass arrays")
    if internals.transformed() or checks.is_traced(params):
        raise TypeError(
            "data is read in Python, which jit, vmap and grad cannot follow; call run outside "
            "them, or pass arrays or a function from a key to a batch"
        )
    return iter(data)
