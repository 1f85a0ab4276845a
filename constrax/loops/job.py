"""The user's functions of one run, and the staged pieces that its loop is made of."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile.staging import Staged, remembered, stage
from constrax._core import checks, control, trees
from constrax._core.draws import seed_from
from constrax._core.node import Node, static
from constrax._core.types import PyTree
from constrax.algorithms.constrain.evaluation import value_and_grad
from constrax.algorithms.constrain.residuals import final_rows, parts_of
from constrax.constraints import Constraints
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch
from constrax.constraints.unions import names_of
from constrax.loops import violations
from constrax.loops.batches import Cursor, Minibatches, Samples, Source
from constrax.result import Status
from constrax.transforms.readers import answers, solution

Metrics = Callable[[PyTree, PyTree], dict[str, PyTree]]
Record = dict[str, PyTree]


class RunState(NamedTuple):
    """All that a run needs, beside its parameters, to go on as if it had never stopped."""

    optimizer: optax.OptState
    cursor: Cursor


class Pieces(Node):
    """The methods of `Job` of these names, staged.

    Attributes:
        per_batch: Whether `excesses` takes data.
        names: Of the members whose violations are reported by name.
        is_measured: Whether `figures_on` and `excesses` cover all constraints.
        stops: Whether a record can stop the run.
    """

    start: Staged
    step: Staged
    record: Staged
    conclude: Staged
    figures_on: Staged
    excesses: Staged | None
    per_batch: bool = static()
    names: tuple[str, ...] = static()
    is_measured: bool = static()
    stops: bool = static()


class Job(NamedTuple):
    """The arguments of `run` that are code. `has_rows`: whether a batch is a sample of rows."""

    optimizer: optax.GradientTransformation
    loss: Callable[..., Any]
    has_aux: bool
    metrics: Metrics | None
    stop_when: Callable[[Record], Any] | None
    constraints: Constraints | None
    has_rows: bool

    def pieces(
        self, params: PyTree, state: PyTree, key: Any, batch: PyTree, whole: PyTree
    ) -> Pieces:
        """The pieces for arguments of these types. Constraints are evaluated on `whole`."""
        return remembered(functools.partial(_pieces, self), params, state, key, batch, whole)

    def staged_step(self, params: PyTree, state: PyTree, batch: PyTree) -> Staged:
        """The step alone, for a batch of another type."""
        return remembered(functools.partial(stage, self.step), params, state, batch)

    def reversible_step(self, params: PyTree, state: PyTree, batch: PyTree) -> Staged:
        """The step, staged for reverse mode."""
        return remembered(functools.partial(_reversible_step, self), params, state, batch)

    def start(self, params: PyTree, state: PyTree, key: jax.Array | None) -> RunState:
        """The state to run from."""
        if state is None:
            state = self.optimizer.init(params)
        else:
            given = state.optimizer if isinstance(state, RunState) else state
            _check_state(given, jax.eval_shape(lambda: self.optimizer.init(params)))
        if not isinstance(state, RunState):
            state = RunState(state, Cursor.start(None))
        if key is not None:
            cursor = state.cursor._replace(seed=seed_from(key, "data"), random=jnp.bool_(True))
            state = state._replace(cursor=cursor)
        # Casting drops weak types, so that a fresh state and a resumed one select the same program.
        return jax.tree.map(lambda leaf: _cast(jnp.asarray(leaf), jnp.asarray(leaf)), state)

    def evaluate(self, params: PyTree, batch: PyTree) -> tuple[jax.Array, PyTree]:
        """The loss, checked, and its auxiliary values."""
        value, residuals, aux = parts_of(self.loss(params, *_arguments(batch)), self.has_aux)
        if residuals is not None:
            raise TypeError(
                "loss must return one number, not a pair; pass has_aux=True, or if it returns "
                "constraints, declare them to constrain with constraints.returned"
            )
        return value, aux

    def loss_on(self, params: PyTree, batch: PyTree) -> jax.Array:
        """The loss alone."""
        return parts_of(self.loss(params, *_arguments(batch)), self.has_aux)[0]

    def figures_on(self, params: PyTree, state: PyTree, batch: PyTree) -> tuple[jax.Array, Record]:
        """The loss, and the excess of each constraint that it returns."""
        if not any(answers(state, "returned")):
            return self.loss_on(params, batch), {}
        value, found = final_rows(self.loss, self.has_aux, params, _arguments(batch), state)
        return value, {name: violations.excess(*pair) for name, pair in found.items()}

    def step(self, params: PyTree, state: PyTree, batch: PyTree) -> tuple[PyTree, PyTree, Record]:
        """The next parameters and state, and the values whose means are recorded."""

        # optax's line searches insist that `value_fn` takes every other extra argument.
        def value_fn(params: PyTree, batch: PyTree = batch) -> jax.Array:
            return self.loss_on(params, batch)

        extra: dict[str, Any] = {"batch": batch, "value_fn": value_fn}
        if any(answers(state, "returned")):
            both = value_and_grad(self.loss, has_aux=self.has_aux)
            extra["evaluation"], grads = both(params, *_arguments(batch), state=state)
            value, aux = extra["evaluation"].loss, extra["evaluation"].aux
        else:
            (value, aux), grads = jax.value_and_grad(self.evaluate, has_aux=True)(params, batch)
        extra |= {"value": value, "grad": grads}
        if self.has_rows and any(answers(state, "wants_half_gradient")):
            extra |= _half_gradient(value_fn, params, batch)
        update = optax.with_extra_args_support(self.optimizer).update
        updates, new_state = update(grads, state, params, **extra)
        values = {"loss": value.astype(trees.working_dtype(params))}
        if self.has_aux:
            values["aux"] = trees.widen(aux)
        return optax.apply_updates(params, updates), jax.tree.map(_cast, new_state, state), values

    def record(self, params: PyTree, state: PyTree, means: Record) -> tuple[Record, jax.Array]:
        """A row of the history, and whether it stops the run."""
        row = means | measured(self.metrics, params, state)
        stop = jnp.asarray(False if self.stop_when is None else self.stop_when(dict(row)))
        if stop.dtype != bool or stop.shape:
            raise TypeError(
                f"stop_when must return one boolean, not {stop.dtype}{list(stop.shape)}"
            )
        return row, stop

    def conclude(self, params: PyTree, state: PyTree) -> tuple[PyTree, jax.Array]:
        """The answer, and the status of a failure within the optimizer, else `CONVERGED`."""
        status = jnp.int32(Status.CONVERGED)
        for reported in answers(state, "reported_status"):
            if reported is not None:
                status = jnp.where(reported == int(Status.CONVERGED), status, reported)
        return solution(state, params), status

    def excesses(self, params: PyTree, data: PyTree) -> Record:
        """Of the members of `constraints`."""
        assert self.constraints is not None
        return violations.excesses(self.constraints, params, data)


def measured(metrics: Metrics | None, params: PyTree, state: PyTree) -> Record:
    """What `metrics` adds to a record."""
    found = {} if metrics is None else metrics(params, state)
    checks.instance("the result of metrics", found, dict, "a dictionary of named values")
    return found


def batch_types(source: Source) -> tuple[PyTree, PyTree]:
    """The types of a source's batch, and of what its `overall` hands a function."""
    if isinstance(source, Samples):
        return (_with_rows(source.data.result, source.size, drop=0),) * 2
    if isinstance(source, Minibatches):
        return _with_rows(source.data, source.size, drop=1), source.data
    return source.data, source.data


def _arguments(batch: PyTree) -> tuple[PyTree, ...]:
    return () if batch is None else (batch,)


def _with_rows(tree: PyTree, rows: int | None, *, drop: int) -> PyTree:
    front = () if rows is None else (rows,)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(front + x.shape[drop:], x.dtype), tree)


def _pieces(
    job: Job, params: PyTree, state: PyTree, key: Any, batch: PyTree, whole: PyTree
) -> Pieces:
    start = stage(job.start, params, state, key)
    state, cursor = start.result
    step = stage(job.step, params, state, batch)
    per_batch = job.constraints is not None and depends_on_batch(job.constraints)
    returned = [name for found in answers(state, "returned") for name in found]
    excesses, given = None, []
    if job.constraints is not None:
        excesses = stage(job.excesses, params, whole if per_batch else None)
        given = names_of(job.constraints)
        if unknown := {member.name for member in returned_in(job.constraints)} - set(returned):
            raise ValueError(
                f"constraints has {min(unknown)!r} returned by the loss, but the optimizer does "
                "not; give the same family to constrain"
            )
    return Pieces(
        start=start,
        step=step,
        record=stage(job.record, params, state, {"step": cursor.step, **step.result[2]}),
        conclude=stage(job.conclude, params, state),
        figures_on=stage(job.figures_on, params, state, batch),
        excesses=excesses,
        per_batch=per_batch,
        names=tuple(dict.fromkeys(name for name in (*given, *returned) if name is not None)),
        is_measured=excesses is not None or (bool(returned) and all(answers(state, "is_returned"))),
        stops=job.stop_when is not None,
    )


def _reversible_step(job: Job, params: PyTree, state: PyTree, batch: PyTree) -> Staged:
    with control.reversible():
        return stage(job.step, params, state, batch)


def _half_gradient(value_fn: Callable[..., jax.Array], params: PyTree, batch: PyTree) -> Record:
    """The extra argument of that name, if the loss takes the first half of the batch's rows."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) == 1 and (half := sum(lengths.pop()) // 2):
        # An iterator may yield single examples, whose first axis is not one of rows.
        with contextlib.suppress(TypeError, ValueError):
            rows = jax.tree.map(lambda leaf: leaf[:half], batch)
            return {"half_gradient": jax.grad(value_fn)(params, rows)}
    return {}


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
