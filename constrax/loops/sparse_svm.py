"""Support vector machines on wide sparse data, with steps that cost O(non-zeros)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, compiled
from constrax._core.draws import check_key, seed_from
from constrax._core.examples import as_csr, as_signs
from constrax._core.types import PyTree, Scalar
from constrax.loops import one_kernel as kernel
from constrax.loops.batches import Cursor, Minibatches
from constrax.loops.driver import Metrics
from constrax.loops.sparse_methods import Method, Pegasos, Sasc
from constrax.loops.sparse_steps import Examples, take_steps
from constrax.result import Result, Status
from constrax.transforms.averaging import Answer


def sparse_sasc_svm(
    features: Any,
    labels: Any,
    *,
    steps: int,
    key: jax.Array,
    learning_rate: Scalar = 0.5,
    growth: Scalar = 2,
    first_stage: int = 4,
    operator_norm: Scalar | None = None,
    strongly_convex: bool = True,
    batch_size: int = 1,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    one_kernel: bool = True,
) -> Result:
    """`run` of `sasc` on `problems.hard_margin_svm`, with the same iterates for the same key.

    A step reads and writes only the weights of its rows' non-zeros. All weights are visited at the
    end of a stage, at a record, and every 20/α steps. The defaults are those of section 6.3 of
    Fercoq et al., with the shortest first stage that its Case 2 allows.

    Args:
        features: One example a row, as a scipy sparse matrix. Rows may be empty, or of any length.
        labels: Any two values. The greater is the class with positive scores.
        steps: The number of steps. The answer is the mean of the last finished stage.
        key: For the draws.
        learning_rate: α₀, below 1.
        growth: As in `sasc`.
        first_stage: As in `sasc`.
        operator_norm: As in `sasc`.
        strongly_convex: As in `sasc`.
        batch_size: How many examples are drawn and averaged a step.
        metrics: As in `run`: `solution(state, params)` is the answer so far.
        record_every: As in `run`.
        one_kernel: As in `run`. Without it, and inside `jit`, steps are several times slower.

    Returns:
        A `Result` with `solution`, `params`, `steps` and `history`, which holds "step" and "hinge",
        the mean hinge loss of the batches since the last record. Its status is FINISHED; or
        DIVERGED, with all as of the last finite record.
    """
    checks.scalar("learning_rate", learning_rate, above=0, below=1)
    checks.scalar("growth", growth, above=1)
    checks.traceable_count("first_stage", first_stage)
    check_key(key)
    examples, width = _examples(features, labels)
    if operator_norm is None:
        operator_norm = _largest_row_norm(examples) or 1.0
    checks.scalar("operator_norm", operator_norm, above=0)
    rate, omega, norm = learning_rate * 1.0, growth * 1.0, operator_norm * 1.0
    method = Sasc(rate, omega, norm, first_stage, bool(strongly_convex))
    seed = seed_from(key, "smoothed penalty")
    return _fit(method, examples, width, seed, steps, batch_size, metrics, record_every, one_kernel)


def sparse_pegasos(
    features: Any,
    labels: Any,
    *,
    regularization: Scalar,
    steps: int,
    key: jax.Array | None = None,
    batch_size: int = 1,
    answer: Answer = "last",
    metrics: Metrics | None = None,
    record_every: int | None = None,
    one_kernel: bool = True,
) -> Result:
    """`run` of `baselines.pegasos` on the hinge loss, with the same iterates for the same key.

    It minimises the mean of [1 − b·aᵀx]₊ plus λ‖x‖²/2, without the optional projection. A step
    reads and writes only the weights of its rows' non-zeros.

    Args:
        features: As in `sparse_sasc_svm`.
        labels: Any two values. The greater is b = +1.
        regularization: λ.
        steps: The number of steps.
        key: Shuffles the rows afresh for each pass. Without a key, rows come in order.
        batch_size: The rows in a batch.
        answer: The "last" point, or the "mean" or "weighted" mean, as in `projected_sgd`.
        metrics: As in `run`: `solution(state, params)` is the answer so far.
        record_every: As in `run`.
        one_kernel: As in `sparse_sasc_svm`.

    Returns:
        As `sparse_sasc_svm` does.
    """
    checks.scalar("regularization", regularization, above=0)
    checks.choice("answer", answer, ("mean", "weighted", "last"))
    if key is not None:
        check_key(key)
    examples, width = _examples(features, labels)
    if checks.count("batch_size", batch_size) > len(examples.signs):
        raise ValueError(
            f"batch_size={batch_size} exceeds the {len(examples.signs)} rows; lower it"
        )
    total = jnp.int32(checks.count("steps", steps, at_least=0))
    method = Pegasos(regularization * 1.0, total, answer)
    seed = None if key is None else seed_from(key, "data")
    return _fit(method, examples, width, seed, steps, batch_size, metrics, record_every, one_kernel)


class Snapshot(NamedTuple):
    """A run at a record, and the state that `metrics` is given."""

    step: jax.Array
    params: jax.Array
    answer: jax.Array

    def kept_answer(self) -> jax.Array:
        """What `constrax.solution` returns."""
        return self.answer


def _examples(features: Any, labels: Any) -> tuple[Examples, int]:
    """The examples on the host, and their width."""
    csr = as_csr("features", features)
    checks.count("the size of features", max(*csr.shape, csr.nnz))
    dtype = jax.dtypes.canonicalize_dtype(csr.dtype)
    # Indexing needs an entry to fall on, even where no row has one.
    values, columns = (csr.data, csr.indices) if csr.nnz else (np.zeros(1), np.zeros(1))
    with np.errstate(over="ignore"):
        narrowed = values.astype(dtype, copy=False)
    if narrowed is not values and np.isinf(narrowed).any():
        raise ValueError(f"features has entries that are infinite in {dtype}; rescale them")
    layout = columns.astype(np.int32, copy=False), csr.indptr.astype(np.int32, copy=False)
    signs = as_signs("labels", labels, csr.shape[0]).astype(dtype)
    return Examples._make((narrowed, *layout, signs)), csr.shape[1]


def _largest_row_norm(examples: Examples) -> float:
    values, starts = np.asarray(examples.values), np.asarray(examples.starts)
    with np.errstate(over="ignore"):
        squares = np.add.reduceat(values**2, starts[:-1][np.diff(starts) > 0])
    return float(np.sqrt(squares.max(initial=0)))


def _fit(
    method: Method,
    examples: Examples,
    width: int,
    seed: jax.Array | None,
    steps: int,
    batch_size: int,
    metrics: Metrics | None,
    record_every: int | None,
    one_kernel: bool,
) -> Result:
    steps = checks.count("steps", steps, at_least=0)
    every = checks.MAX_COUNT if record_every is None else checks.count("record_every", record_every)
    fuse = one_kernel and kernel.available()
    return compiled.call(
        _run,
        *(method, examples, seed, metrics, np.int32(steps), np.int32(every)),
        width=width,
        batch_size=checks.count("batch_size", batch_size),
        records=max(1, -(-steps // every)),
        fuse=fuse,
        fallback={"fuse": False} if fuse else None,
    )


def _run(
    method: Method,
    examples: Examples,
    seed: jax.Array | None,
    metrics: Metrics | None,
    steps: jax.Array,
    every: jax.Array,
    *,
    width: int,
    batch_size: int,
    records: int,
    fuse: bool,
) -> Result:
    source, dtype = Minibatches(examples.signs, batch_size), examples.values.dtype

    def record(carry: PyTree, _: None) -> tuple[PyTree, dict[str, PyTree]]:
        table, state, cursor, before, diverged = carry
        until = cursor.step + jnp.where(diverged, 0, jnp.minimum(every, steps - cursor.step))

        def block(carry: PyTree) -> PyTree:
            table, state, cursor, hinge = carry
            plan, room = method.plan(state, source, cursor)
            count = jnp.minimum(jnp.minimum(room, source.block), until - cursor.step)
            table, more = take_steps(table, examples, plan, count, method.pull, fuse=fuse)
            return *method.advance(table, state, count), source.advance(cursor, count), hinge + more

        table, state, cursor, hinge = jax.lax.while_loop(
            lambda carry: (carry[2].step < until) & jnp.isfinite(carry[3]),
            block,
            (table, state, cursor, jnp.zeros((), dtype)),
        )
        now = Snapshot(cursor.step, *(x[:width] for x in method.read(table, state, cursor.step)))
        finite = jnp.isfinite(hinge) & jnp.all(jnp.isfinite(now.params) & jnp.isfinite(now.answer))
        diverged |= ~finite
        now = jax.tree.map(lambda old, new: jnp.where(diverged, old, new), before, now)
        found = {} if metrics is None else metrics(now.params, now)
        checks.instance("the result of metrics", found, dict, "a dictionary of named values")
        hinge = jnp.where(diverged, 0, hinge / jnp.maximum(now.step - before.step, 1))
        return (table, state, cursor, now, diverged), {"step": now.step, "hinge": hinge, **found}

    cursor, origin = Cursor.start(seed), jnp.zeros(width, dtype)
    first = Snapshot(cursor.step, origin, origin)
    start = *method.start(width + 1, dtype), cursor, first, jnp.bool_(False)
    (*_, last, diverged), history = jax.lax.scan(record, start, length=records)
    return Result(
        solution=last.answer,
        status=jnp.where(diverged, jnp.int32(Status.DIVERGED), jnp.int32(Status.FINISHED)),
        steps=last.step,
        params=last.params,
        history=history,
    )
