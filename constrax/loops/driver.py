"""`run`: any optax optimizer in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import checks, compiled, rows, trees
from constrax._core.draws import check_key, seed_from
from constrax._core.inlining import inlined
from constrax._core.types import PyTree
from constrax.loops import one_kernel as kernel
from constrax.loops import progress as bar
from constrax.loops.batches import Cursor, Source, source_of
from constrax.loops.blocks import Pace, Step, Walker, begin, walk
from constrax.result import Result, Status
from constrax.transforms.readers import offering, solution

Metrics = Callable[[PyTree, PyTree], dict[str, PyTree]]

_STEPS_BETWEEN_REPORTS = 256


class RunState(NamedTuple):
    """All that a run needs, beside its parameters, to go on as if it had never stopped."""

    optimizer: optax.OptState
    cursor: Cursor


def run(
    optimizer: optax.GradientTransformation,
    loss: Callable[..., jax.Array],
    params: PyTree,
    *,
    steps: int,
    data: PyTree | Callable[[jax.Array], PyTree] = None,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    state: RunState | optax.OptState = None,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    progress: bool = False,
    one_kernel: bool = True,
) -> Result:
    """Minimises a loss with an optax optimizer, in one compiled loop.

    A second call with the same optimizer, loss and shapes is not traced or compiled again, so, as
    with `jax.jit`, it does not see changes to what those functions close over. Each `update` gets
    the extra arguments `batch`, `value`, `grad` and `value_fn`.

    Args:
        optimizer: Any optax optimizer.
        loss: `loss(params)` without data, `loss(params, batch)` with it.
        params: The starting point.
        steps: The number of `update` calls. With earlier ones, at most 2³¹ − 1.
        data: A pytree of arrays with a common first axis, or a function from a key to a batch.
        batch_size: The rows in a batch; None for all. For a function, the draws to stack.
        key: Shuffles the rows afresh for each pass, or feeds the function. Without a key, rows come
            in order, as in an online problem.
        state: `result.state`, to resume from `result.params` exactly, data order included (the key
            may be left out); or an optimizer's own state.
        metrics: `metrics(params, state)` returns a dictionary to record in `history`, beside "step"
            and "loss", the mean since the last record. `solution(state, params)` is the answer.
        record_every: The steps between records. The last step is always recorded.
        progress: Show a progress bar. It needs tqdm.
        one_kernel: Let a small loop on the CPU be compiled as a single kernel, which is faster.

    Returns:
        A `Result` with `solution`, `params`, `state`, `history` and `steps`. Its status is
        FINISHED; DIVERGED, with all as of the last finite step; or that of a failed projection.
    """
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    checks.instance("optimizer", optimizer, optax.GradientTransformation, "an optax optimizer")
    checks.function("loss", loss)
    steps = checks.count("steps", steps, at_least=0)
    every = None if record_every is None else checks.count("record_every", record_every)
    params = trees.as_floats(params)
    data, batch_size = checked_data(data, batch_size)
    if key is not None:
        check_key(key)
    if isinstance(state, RunState):
        if checks.anywhere(lambda taken: taken > checks.MAX_COUNT - steps, state.cursor.step):
            raise ValueError(f"steps={steps} would take this run past its limit of 2**31 - 1 steps")
    elif callable(data) and key is None:
        raise ValueError("key is needed to draw batches from the function given as data")
    if progress:
        bar.require()

    state = compiled.call(_start, optimizer, params, state, key)
    fuse = one_kernel and kernel.available()
    return compiled.call(
        _run,
        *(optimizer, loss, metrics, params, state, data, np.int32(steps)),
        batch_size=batch_size,
        every=every,
        records=1 if every is None else max(1, -(-steps // every)),
        progress=progress,
        fuse=fuse,
        fallback={"fuse": False} if fuse else None,
    )


def checked_data(data: PyTree, batch_size: int | None) -> tuple[PyTree, int | None]:
    """The data as JAX arrays, or the function that draws it, and the batch size."""
    if batch_size is None:
        return data if callable(data) else rows.as_arrays("data", data), None
    batch_size = checks.count("batch_size", batch_size)
    if data is None:
        raise ValueError("batch_size is given without data; pass data=, or leave batch_size out")
    if not callable(data):
        data = rows.as_rows("data", data)
        if batch_size > rows.length(data):
            raise ValueError(
                f"batch_size={batch_size} exceeds the {rows.length(data)} rows of data; lower it, "
                "or leave it out to use all rows at every step"
            )
    return data, batch_size


def _start(
    optimizer: optax.GradientTransformation, params: PyTree, state: PyTree, key: jax.Array | None
) -> RunState:
    if state is None:
        state = optimizer.init(params)
    else:
        given = state.optimizer if isinstance(state, RunState) else state
        _check_state(given, jax.eval_shape(optimizer.init, params))
    if not isinstance(state, RunState):
        state = RunState(state, Cursor.start(None))
    if key is not None:
        cursor = state.cursor._replace(seed=seed_from(key, "data"), random=jnp.bool_(True))
        state = state._replace(cursor=cursor)
    # Casting drops weak types, so that a fresh state and a resumed one select the same program.
    return jax.tree.map(lambda leaf: _cast(jnp.asarray(leaf), jnp.asarray(leaf)), state)


def _check_state(state: PyTree, expected: PyTree) -> None:
    def layout(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if layout(state) != layout(expected):
        raise ValueError(
            "state does not belong to this optimizer and these params; pass result.state or "
            "optimizer.init(params), and restore a checkpoint into one of those"
        )


def _cast(leaf: jax.Array, like: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(like.dtype, jax.dtypes.prng_key)
    return leaf if is_key else jax.lax.convert_element_type(leaf, like.dtype)


def _step(
    optimizer: optax.GradientTransformation, loss: Callable[..., jax.Array], source: Source
) -> Step:
    update = optax.with_extra_args_support(optimizer).update

    def loss_on(batch: PyTree) -> Callable[..., jax.Array]:
        # optax's line searches insist that `value_fn` takes every other extra argument.
        def value_fn(params: PyTree, batch: PyTree = batch) -> jax.Array:
            value = loss(params) if source.data is None else loss(params, batch)
            if isinstance(value, tuple | list | dict) or value is None or jnp.ndim(value) != 0:
                raise TypeError(f"loss must return one number, not {value!r:.60}; take its mean")
            return jnp.asarray(value) * 1.0

        return value_fn

    def step(params: PyTree, state: PyTree, batch: PyTree) -> tuple[PyTree, PyTree, jax.Array]:
        value, grads = jax.value_and_grad(loss_on(batch))(params)
        extra = {"batch": batch, "value": value, "grad": grads, "value_fn": loss_on(batch)}
        if offering(state, "variances") and (half := source.first_half(batch)) is not None:
            extra["half_gradient"] = jax.grad(loss_on(half))(params)
        updates, new_state = update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), jax.tree.map(_cast, new_state, state), value

    return inlined(step)


def _run(
    optimizer: optax.GradientTransformation,
    loss: Callable[..., jax.Array],
    metrics: Metrics | None,
    params: PyTree,
    state: RunState,
    data: PyTree,
    steps: jax.Array,
    *,
    batch_size: int | None,
    every: int | None,
    records: int,
    progress: bool,
    fuse: bool,
) -> Result:
    source = source_of(data, batch_size)
    longest = min(source.block, every or checks.MAX_COUNT)
    longest = min(longest, _STEPS_BETWEEN_REPORTS) if progress else longest

    def record(
        carry: tuple[Walker, Pace], _: None
    ) -> tuple[tuple[Walker, Pace], dict[str, PyTree]]:
        before, pace = carry
        walker, pace = walk(
            _step(optimizer, loss, source),
            source,
            (before._replace(loss_sum=jnp.zeros_like(before.loss_sum)), pace),
            steps if every is None else pace.done + jnp.minimum(every, steps - pace.done),
            longest=longest,
            # `optax.apply_if_finite` is there to survive a batch whose loss is not finite.
            checks_loss=not offering(state, "notfinite_count"),
            fuse=fuse,
            after_block=lambda done: bar.report(done, steps) if progress else None,
        )
        taken = jnp.maximum(walker.cursor.step - before.cursor.step, 1)
        found = {} if metrics is None else inlined(metrics)(walker.params, walker.optimizer)
        checks.instance("the result of metrics", found, dict, "a dictionary of named values")
        return (walker, pace), {
            "step": walker.cursor.step,
            "loss": walker.loss_sum / taken,
            **found,
        }

    start = begin(params, state.optimizer, state.cursor, longest)
    (walker, pace), history = jax.lax.scan(record, start, length=records)
    if progress:
        bar.report(pace.done, steps, last=True)
    return Result(
        solution=solution(walker.optimizer, walker.params),
        status=_status(walker),
        steps=walker.cursor.step,
        params=walker.params,
        state=RunState(walker.optimizer, walker.cursor),
        history=history,
    )


def _status(walker: Walker) -> jax.Array:
    status = jnp.int32(Status.FINISHED)
    for path, leaf in jax.tree.leaves_with_path(walker.optimizer):
        if path and getattr(path[-1], "name", None) == "projection_status":
            status = jnp.where(leaf == int(Status.CONVERGED), status, leaf)
    return jnp.where(walker.diverged, int(Status.DIVERGED), status)
