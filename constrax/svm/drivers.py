"""Support vector machines on wide sparse data, with steps that cost O(non-zeros)."""

import functools
from typing import Any

import jax
import numpy as np

from constrax._compile import compiled
from constrax._compile import one_kernel as kernel
from constrax._compile.staging import layout, remembered, stage
from constrax._core import checks
from constrax._core.draws import check_key, seed_from
from constrax._core.types import Scalar
from constrax._linalg.examples import as_csr, as_signs
from constrax.loops import histories, interrupts
from constrax.loops.job import Metrics, Record, measured
from constrax.result import Result, Status
from constrax.svm.loop import Pause, Snapshot, SparseState, first_state, run_method
from constrax.svm.methods import Method, Pegasos, Sasc
from constrax.svm.steps import Examples
from constrax.transforms.averaging import Answer


def sparse_sasc_svm(
    features: Any,
    labels: Any,
    *,
    steps: int,
    key: jax.Array | None = None,
    learning_rate: Scalar = 0.5,
    growth: Scalar = 2,
    first_stage: int = 4,
    operator_norm: Scalar | None = None,
    strongly_convex: bool = True,
    batch_size: int = 1,
    state: SparseState | None = None,
    history: Record | None = None,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    one_kernel: bool = True,
) -> Result:
    """`run` of `sasc` on `problems.hard_margin_svm`, with the same iterates for the same key.

    A step reads and writes only the weights of its rows' non-zeros. All weights are visited at the
    end of a stage, at a record, and every 20/α steps. The defaults are those of section 6.3 of
    Fercoq et al., with the shortest first stage that its Case 2 allows.

    Examples:
        >>> import jax, scipy.sparse, constrax as cx
        >>> features = scipy.sparse.csr_array([[1.0, 0, 0], [0, 0, 1]])
        >>> key = jax.random.key(0)
        >>> fit = cx.sparse_sasc_svm(features, [1, -1], steps=4092, key=key)
        >>> print(fit.solution.round(1))
        [ 1.  0. -1.]

    Args:
        features: One example a row, as a scipy sparse matrix. Rows may be empty, or of any length.
        labels: Any two values. The greater is the class with positive scores.
        steps: The number of steps. The answer is the mean of the last finished stage.
        key: For the draws. It may be left out when resuming.
        learning_rate: α₀, below 1.
        growth: As in `sasc`.
        first_stage: As in `sasc`.
        operator_norm: As in `sasc`.
        strongly_convex: As in `sasc`.
        batch_size: How many examples are drawn and averaged a step.
        state: `result.state`, to resume exactly. The other arguments must be as they were.
        history: `result.history`, to continue it.
        metrics: As in `run`: `solution(state, params)` is the answer so far.
        record_every: As in `run`.
        one_kernel: As in `run`. Without it, and inside `jit`, steps are several times slower.

    Returns:
        A `Result` with `solution`, `params`, `state`, `steps` and `history`, which holds "step" and
        "hinge", the mean hinge loss of the batches since the last record. Its status is FINISHED;
        or DIVERGED, with all as of the last finite record. Ctrl-C acts as it does on `run`.

    References:
        Fercoq, Alacaoglu, Necoara and Cevher, "Almost Surely Constrained Convex Optimization", ICML
        2019. https://arxiv.org/abs/1902.00126
    """
    learning_rate = checks.scalar("learning_rate", learning_rate, above=0, below=1)
    growth = checks.scalar("growth", growth, above=1)
    checks.traceable_count("first_stage", first_stage)
    if key is not None or state is None:
        check_key(key)
    examples, width = _examples(features, labels)
    if operator_norm is None:
        operator_norm = _largest_row_norm(examples) or 1.0
    operator_norm = checks.scalar("operator_norm", operator_norm, above=0)
    rate, omega, norm = learning_rate * 1.0, growth * 1.0, operator_norm * 1.0
    method = Sasc(rate, omega, norm, first_stage, bool(strongly_convex))
    seed = None if key is None else seed_from(key, "smoothed penalty")
    resumed, records = (state, history), (metrics, record_every)
    return _fit(method, examples, width, seed, steps, batch_size, *resumed, *records, one_kernel)


def sparse_pegasos(
    features: Any,
    labels: Any,
    *,
    regularization: Scalar,
    steps: int,
    key: jax.Array | None = None,
    batch_size: int = 1,
    answer: Answer = "last",
    state: SparseState | None = None,
    history: Record | None = None,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    one_kernel: bool = True,
) -> Result:
    """`run` of `baselines.pegasos` on the hinge loss, with the same iterates for the same key.

    It minimises the mean of [1 − b·aᵀx]₊ plus λ‖x‖²/2, without the optional projection. A step
    reads and writes only the weights of its rows' non-zeros.

    Examples:
        >>> import jax, scipy.sparse, constrax as cx
        >>> features = scipy.sparse.csr_array([[1.0, 0, 0], [0, 0, 1]])
        >>> key = jax.random.key(0)
        >>> fit = cx.sparse_pegasos(features, [1, -1], regularization=1.0, steps=1000, key=key)
        >>> print(fit.solution.round(1))
        [ 0.5  0.  -0.5]

    Args:
        features: As in `sparse_sasc_svm`.
        labels: Any two values. The greater is b = +1.
        regularization: λ.
        steps: The number of steps.
        key: Shuffles the rows afresh for each pass. Without a key, rows come in order.
        batch_size: The rows in a batch.
        answer: The "last" point, or the "mean" or "weighted" mean, as in `projected_sgd`.
        state: As in `sparse_sasc_svm`.
        history: As in `sparse_sasc_svm`.
        metrics: As in `run`: `solution(state, params)` is the answer so far.
        record_every: As in `run`.
        one_kernel: As in `sparse_sasc_svm`.

    Returns:
        As `sparse_sasc_svm` does.

    References:
        It is a baseline in Fercoq, Alacaoglu, Necoara and Cevher, "Almost Surely Constrained Convex
        Optimization", ICML 2019. https://arxiv.org/abs/1902.00126
    """
    regularization = checks.scalar("regularization", regularization, above=0)
    checks.choice("answer", answer, ("mean", "weighted", "last"))
    if key is not None:
        check_key(key)
    examples, width = _examples(features, labels)
    if checks.count("batch_size", batch_size) > len(examples.signs):
        raise ValueError(
            f"batch_size={batch_size} exceeds the {len(examples.signs)} rows; lower it"
        )
    method = Pegasos(regularization * 1.0, answer)
    seed = None if key is None else seed_from(key, "data")
    resumed, records = (state, history), (metrics, record_every)
    return _fit(method, examples, width, seed, steps, batch_size, *resumed, *records, one_kernel)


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
    state: SparseState | None,
    history: Record | None,
    metrics: Metrics | None,
    record_every: int | None,
    one_kernel: bool,
) -> Result:
    steps = checks.count("steps", steps, at_least=0)
    every = checks.MAX_COUNT if record_every is None else checks.count("record_every", record_every)
    dtype = examples.values.dtype
    types = jax.eval_shape(lambda: first_state(method, width, dtype))
    if state is not None:
        _check_state(state, types, steps)
    point = jax.ShapeDtypeStruct((width,), dtype)
    now = Snapshot._make((jax.ShapeDtypeStruct((), np.int32), point, point))
    measure = remembered(functools.partial(stage, functools.partial(_measure, metrics)), now)
    row = {"step": now.step, "hinge": jax.ShapeDtypeStruct((), dtype), **measure.result}
    if history is not None:
        histories.check_earlier(history, row, 0 if state is None else state.cursor.step)
    fuse, records = one_kernel and kernel.available(), max(1, -(-steps // every))
    given = method, jax.device_put(examples), state, seed, measure

    def call(end: int, resumed: Any) -> tuple[Result, Any]:
        return compiled.call(
            run_method,
            *(*given, np.int32(end), np.int32(every), resumed),
            width=width,
            batch_size=checks.count("batch_size", batch_size),
            records=records,
            fuse=fuse,
            fallback={"fuse": False} if fuse else None,
        )

    place, hinge, zero = interrupts.zeros((types[:3], row["hinge"], now.step))
    blank = pause = Pause(place, place, hinge, interrupts.zeros(row, (records,)), zero, zero)

    def take(until: int, end: int) -> tuple[Result, int, bool]:
        nonlocal pause
        result, later = call(end, (pause, np.int32(until)))
        done, pause = int(later.done), interrupts.placed_like(later, blank)
        return result, done, done == end or int(result.status) == Status.DIVERGED

    if interrupts.can_slice(given):
        kind: Any = measure.template, type(method), layout(examples), batch_size, every
        result, error = interrupts.in_slices(take, steps, kind)
    else:
        result, error = call(steps, None)[0], None
    if history is not None or error is not None:
        result = result._replace(history=histories.distinct(history, result.history))
    return interrupts.unless_cut_short(error, result)


def _measure(metrics: Metrics | None, now: Snapshot) -> Record:
    return measured(metrics, now.params, now)


def _check_state(state: Any, expected: Any, steps: int) -> None:
    if not isinstance(state, SparseState) or layout(state) != layout(expected):
        raise ValueError(
            "state does not belong to this method and these features; pass result.state of a call "
            "with the same arguments"
        )
    checks.steps_left(steps, state.cursor.step)
