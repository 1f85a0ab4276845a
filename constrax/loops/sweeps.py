"""`sweep`: many settings and seeds of a run in one compiled call."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._compile import compiled
from constrax._core import checks, rows, trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.residuals import parts_of
from constrax.constraints import Constraints
from constrax.constraints.base import check_family
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch
from constrax.loops.batches import Samples, Source
from constrax.loops.driver import run
from constrax.loops.inputs import checked_data, is_iterable, source_of
from constrax.loops.job import Metrics
from constrax.loops.sweep_result import SweepResult
from constrax.result import Result

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_CHUNK_ENTRIES = 2**28
_COPIES_OF_PARAMS = 16


def sweep(
    optimizer: Callable[..., optax.GradientTransformation],
    loss: Callable[..., jax.Array],
    params: PyTree | Callable[[jax.Array], PyTree],
    *,
    grid: Grid,
    steps: int,
    constraints: Constraints | None,
    seeds: int | Sequence[int] = 1,
    tol: float | None = None,
    score: Callable[[Result], jax.Array] | None = None,
    data: PyTree | Callable[[jax.Array], PyTree] = None,
    batch_size: int | None = None,
    shuffle: bool = True,
    metrics: Metrics | None = None,
    record_every: int | None = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> SweepResult:
    """Runs every setting with every seed under `vmap`, compiled once.

    Seed s gives `jax.random.key(s)` to the optimizer and to `run`, so any one result can be had
    again from `run`. A setting that diverges spoils no other.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> def loss(x):
        ...     return jnp.sum((x - 2) ** 2)
        >>> grid = {"learning_rate": [0.125, 0.5, 2.0]}
        >>> cx.sweep(optax.sgd, loss, jnp.zeros(2), grid=grid, steps=5, constraints=None).best
        {'learning_rate': 0.5}

    Args:
        optimizer: From a setting, as keyword arguments, to an optimizer. If it has a `key` argument
            with no default, that gets the seed's key. `functools.partial` of a factory will do.
        loss: As in `run`, and so are `steps`, `data`, `batch_size`, `metrics` and `record_every`.
        params: The starting point, or a function from the seed's key to one.
        grid: Names and their values, all combinations of which are run; or a list of settings.
            Values are traced, so they cannot fix shapes.
        constraints: What a solution must satisfy to count as feasible. None if all do.
        seeds: A number of seeds, or the seeds.
        tol: As in `run`.
        score: From a run's `Result` to the number to minimise. By default the loss of the solution
            on all the data, or on 64 drawn batches; give it if the objective has a proximal term.
        shuffle: False takes the rows in order, as in an online problem.
        chunk_size: How many settings run at once. By default as many as fit in about a gigabyte.
            With one seed, 1 runs them in turn without `vmap`, which is faster for a method whose
            work varies from step to step, such as `practical_light_touch`.
        mesh: Devices to spread the settings over.
    """
    if isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be a function from a setting to an optimizer, not one itself"
        )
    if constraints is not None:
        check_family(constraints)
    if tol is not None:
        checks.scalar("tol", tol, at_least=0)
    settings = _columns(grid)
    listed = range(checks.count("seeds", seeds)) if np.ndim(seeds) == 0 else seeds
    numbers = np.array([checks.count("seeds", s, at_least=0) for s in listed], np.int32)  # type: ignore[union-attr]
    checks.count("the number of seeds", len(numbers))
    if is_iterable(data):
        raise TypeError(
            "sweep reads its data once for every run, which an iterator does not allow; pass "
            "arrays, or a function from a key to a batch"
        )
    data, batch_size = checked_data(data, batch_size)
    # Once it is traced, a function with a state of its own can no longer be found out.
    source_of(data, batch_size)
    params = params if _is_function(params) else trees.as_floats(params)
    _check_extremes(optimizer, settings)

    total = len(next(iter(settings.values())))
    if chunk_size is None:
        chunk_size = max(1, _CHUNK_ENTRIES // (len(numbers) * _entries(params, constraints, data)))
    chunks = -(-total // checks.count("chunk_size", chunk_size))
    devices = 1 if mesh is None else mesh.size
    width = -(-total // (chunks * devices)) * devices

    def chunk(start: int) -> PyTree:
        # The last chunk repeats its last setting, so that one program serves all.
        places = np.minimum(np.arange(start, start + width), total - 1)
        values = _spread({name: column[places] for name, column in settings.items()}, mesh)
        return compiled.call(
            _sweep,
            *(
                optimizer,
                loss,
                score,
                metrics,
                params,
                constraints,
                data,
                values,
                numbers,
                None if tol is None else tol * 1.0,
            ),
            steps=steps,
            batch_size=batch_size,
            shuffle=shuffle,
            record_every=record_every,
        )

    found = [chunk(start) for start in range(0, total, width)]
    if width != total:
        found = [jax.tree.map(lambda *parts: jnp.concatenate(parts)[:total], *found)]
    results, scores, violations = found[0]
    return SweepResult(settings, numbers, results, scores, violations, tol)


def _columns(grid: Grid) -> dict[str, np.ndarray]:
    if trees.find(grid, lambda value: value is None):
        raise TypeError("grid holds None, but all settings share one program; pass numbers only")
    if isinstance(grid, Mapping):
        axes = [np.atleast_1d(checks.numeric(f"grid[{name!r}]", v)) for name, v in grid.items()]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if not grid or not grid[0] or any(set(setting) != set(grid[0]) for setting in grid):
        raise ValueError("grid needs at least one setting, and the same names in every setting")
    return {name: checks.numeric(f"grid[{name!r}]", [s[name] for s in grid]) for name in grid[0]}


def _is_function(params: Any) -> bool:
    # A model may be callable too, but it has arrays inside.
    return callable(params) and jax.tree.leaves(params) == [params]


def _build(optimizer: Callable[..., Any], setting: dict[str, Any], key: jax.Array) -> Any:
    argument = inspect.signature(optimizer).parameters.get("key")
    wants_key = argument is not None and argument.default is argument.empty
    return optimizer(**setting, **({"key": key} if wants_key else {}))


def _check_extremes(optimizer: Callable[..., Any], settings: dict[str, np.ndarray]) -> None:
    """Builds the optimizers with the extreme values, since traced values cannot be checked."""
    scalars = [column for column in settings.values() if column.ndim == 1]
    for index in {int(find(column)) for column in scalars for find in (np.argmin, np.argmax)}:
        _build(optimizer, {name: c[index] for name, c in settings.items()}, jax.random.key(0))


def _entries(params: PyTree, constraints: Constraints | None, data: PyTree) -> int:
    """A rough count of the numbers that one run holds at a time."""
    params = jax.eval_shape(params, jax.random.key(0)) if _is_function(params) else params
    count = _COPIES_OF_PARAMS * trees.size(params) + (0 if callable(data) else trees.size(data))
    if constraints is not None and not (depends_on_batch(constraints) or returned_in(constraints)):
        count += 4 * jax.eval_shape(lambda x: jnp.zeros(constraints.checks(x), bool), params).size
    return max(count, 1)


def _spread(values: PyTree, mesh: jax.sharding.Mesh | None) -> PyTree:
    if mesh is None:
        return values
    line = jax.sharding.Mesh(mesh.devices.reshape(-1), "settings")
    return jax.device_put(values, jax.NamedSharding(line, jax.P("settings")))


def _sweep(
    optimizer: Callable[..., optax.GradientTransformation],
    loss: Callable[..., jax.Array],
    score: Callable[[Result], jax.Array] | None,
    metrics: Metrics | None,
    params: PyTree,
    constraints: Constraints | None,
    data: PyTree,
    settings: dict[str, jax.Array],
    seeds: jax.Array,
    tol: jax.Array | None,
    *,
    steps: int,
    batch_size: int | None,
    shuffle: bool,
    record_every: int | None,
) -> tuple[Result, jax.Array, jax.Array]:
    source = Samples(data, batch_size) if callable(data) else Source(data)

    def one(setting: dict[str, jax.Array], seed: jax.Array) -> tuple[Result, jax.Array, jax.Array]:
        key = jax.random.key(seed)
        result = run(
            _build(optimizer, setting, key),
            loss,
            params(key) if _is_function(params) else params,
            steps=steps,
            data=data,
            batch_size=batch_size,
            key=key if shuffle or callable(data) else None,
            metrics=metrics,
            record_every=record_every,
            constraints=constraints,
            tol=tol,
        )
        x = result.solution
        if score is not None:
            value = jnp.asarray(score(result))
        else:
            value = source.overall(
                lambda b, _: parts_of(loss(x) if b is None else loss(x, b), False)[0]
            )
            result = result._replace(loss=jnp.asarray(value))
        if jnp.ndim(value) != 0:
            raise TypeError(f"score must return one number, but its shape is {jnp.shape(value)}")
        return result, value, jnp.zeros(()) if result.violation is None else result.violation

    # Seeds go outside, so that all settings share one seed's batches instead of each drawing them.
    found = _each(lambda seed: _each(lambda setting: one(setting, seed), settings), seeds)
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)


def _each(fn: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """`vmap`, except of a single row: a batched loop copies all that it carries at every trip."""
    if rows.length(batch) > 1:
        return jax.vmap(fn)(batch)
    return jax.tree.map(lambda leaf: leaf[None], fn(jax.tree.map(lambda leaf: leaf[0], batch)))
