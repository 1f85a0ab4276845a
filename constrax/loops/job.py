"""The user's functions of one run, and the staged pieces that its loop is made of."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._compile.staging import Staged, remembered, stage
from constrax._core import checks, control, trees
from constrax._core.draws import seed_from
from constrax._core.node import Node, static
from constrax._core.types import PyTree
from constrax.algorithms.constrain.evaluation import value_and_grad
from constrax.algorithms.constrain.members import judged_by
from constrax.algorithms.constrain.residuals import final_rows, parts_of, state_that_returns
from constrax.constraints import Constraints
from constrax.constraints.regions.family import has_regions
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch
from constrax.constraints.unions import names_of
from constrax.loops import means, verdict
from constrax.loops.batches import Cursor, Minibatches, Samples, Source
from constrax.loops.tallies import Ruler
from constrax.rates.counting import Counts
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
        per_batch: Whether `tallies` takes data.
        names: Of the members whose violations are reported by name.
        is_measured: Whether `figures_on` and `tallies` cover all constraints.
        searches: Whether any of those is on a region.
        stops: Whether a record can stop the run.
    """

    start: Staged
    step: Staged
    record: Staged
    conclude: Staged
    figures_on: Staged
    tallies: Staged | None
    rates: Staged | None
    per_batch: bool = static()
    names: tuple[str, ...] = static()
    is_measured: bool = static()
    searches: bool = static()
    stops: bool = static()


class Job(NamedTuple):
    """The arguments of `run` that are code.

    Attributes:
        has_tol: Whether `tol` was given.
        has_rows: Whether a batch is a sample of rows.
        is_sampled: Whether the data cannot be read whole.
    """

    optimizer: optax.GradientTransformation
    loss: Callable[..., Any]
    has_aux: bool
    metrics: Metrics | None
    stop_when: Callable[[Record], Any] | None
    constraints: Constraints | None
    has_tol: bool
    has_rows: bool = True
    is_sampled: bool = True

    def pieces(
        self, params: PyTree, state: PyTree, key: Any, batch: PyTree, whole: PyTree
    ) -> Pieces:
        """The pieces for arguments of these types. Constraints are evaluated on `whole`."""
        return remembered(functools.partial(_pieces, self), params, state, key, batch, whole)

    def on_batch(self, params: PyTree, state: PyTree, batch: PyTree) -> dict[str, Any]:
        """The pieces that take a batch, for one of another type."""
        return remembered(functools.partial(_on_batch, self), params, state, batch, batch)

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

    def figures_on(
        self, params: PyTree, state: PyTree, batch: PyTree, is_early: jax.Array
    ) -> tuple[jax.Array, Record]:
        """The loss, and the tally of each constraint that it returns."""
        if not any(answers(state, "returned")):
            return self.loss_on(params, batch), {}
        members = judged_by(self.constraints, state_that_returns(state).returned())
        is_mean = dict.fromkeys(members, np.array(False))
        if self.has_rows or self.is_sampled:
            is_mean = means.of_returned(
                lambda batch: parts_of(self.loss(params, batch), self.has_aux)[1], members, batch
            )
        return Ruler(self.has_tol, is_early).tallies(
            lambda x: final_rows(self.loss, self.has_aux, x, _arguments(batch), members),
            *(params, is_mean),
        )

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

    def record(self, params: PyTree, state: PyTree, given: Record) -> tuple[Record, jax.Array]:
        """A row of the history, and whether it stops the run."""
        row = given | measured(self.metrics, params, state)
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

    def tallies(self, params: PyTree, data: PyTree, is_early: jax.Array) -> Record:
        """Of the members of `constraints`."""
        assert self.constraints is not None
        ruler = Ruler(self.has_tol, is_early)
        return ruler.of_family(self.constraints, params, data, is_sampled=self.is_sampled)

    def rates(self, params: PyTree, counts: dict[str, Counts], unseen: jax.Array) -> Record:
        """The findings on those members that bound rates."""
        assert self.constraints is not None
        return verdict.of_rates(self.constraints, params, counts, unseen * self.is_sampled)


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
    own = _on_batch(job, params, state, batch, whole)
    returned = [name for found in answers(state, "returned") for name in found]
    rates, given = None, []
    if job.constraints is not None:
        if counts := {k: x for k, x in own["tallies"].result.items() if isinstance(x, Counts)}:
            rates = stage(job.rates, params, counts, np.float32(0))
        given = names_of(job.constraints)
        if unknown := {member.name for member in returned_in(job.constraints)} - set(returned):
            raise ValueError(
                f"constraints has {min(unknown)!r} returned by the loss, but the optimizer does "
                "not; give the same family to constrain"
            )
    returns_all = bool(returned) and all(answers(state, "is_returned"))
    return Pieces(
        start=start,
        record=stage(job.record, params, state, {"step": cursor.step, **own["step"].result[2]}),
        conclude=stage(job.conclude, params, state),
        rates=rates,
        per_batch=job.constraints is not None and depends_on_batch(job.constraints),
        names=tuple(dict.fromkeys(name for name in (*given, *returned) if name is not None)),
        is_measured=job.constraints is not None or returns_all,
        searches=has_regions(job.constraints),
        stops=job.stop_when is not None,
        **own,
    )


def _on_batch(
    job: Job, params: PyTree, state: PyTree, batch: PyTree, whole: PyTree
) -> dict[str, Any]:
    step, tallies = stage(job.step, params, state, batch), None
    if job.constraints is not None:
        data = whole if depends_on_batch(job.constraints) else None
        tallies = stage(job.tallies, params, data, np.True_)
    figures_on = stage(job.figures_on, params, state, batch, np.True_)
    return {"step": step, "figures_on": figures_on, "tallies": tallies}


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
    if jnp.issubdtype(like.dtype, jnp.integer) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.inexact
    ):
        warnings.warn(
            "the optimizer's update makes a real number of an integer in its state, which is "
            "rounded back at every step; start that leaf at 0.0 instead of 0",
            stacklevel=2,
        )
    return leaf if is_key else jax.lax.convert_element_type(leaf, like.dtype)
