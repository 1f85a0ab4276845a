"""Argument checks. Concrete values are checked in full, tracers only in shape and dtype."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core.transfer import auto_sharded, to_device
from constrax._core.types import PyTree

MAX_COUNT = 2**31 - 1
"""Steps, data rows and constraints are indexed with int32."""

_SMALL = 4096


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def eagerly(*inputs: PyTree) -> contextlib.AbstractContextManager[None]:
    """Within it, what is computed from concrete inputs is concrete, even under `jit`.

    With a traced input it does nothing: inside `shard_map` an eager constant cannot meet a tracer.
    """
    return contextlib.nullcontext() if is_traced(inputs) else jax.ensure_compile_time_eval()


def anywhere(test: Callable[..., Any], *values: Any) -> bool:
    """Whether an elementwise test is known to be true of some entry. False for tracers.

    The test should use operators only: it gets NumPy arrays, or JAX arrays where those are on
    an accelerator or spread over devices.
    """
    if is_traced(values):
        return False
    if all(_on_host(value) for value in values):
        with np.errstate(invalid="ignore"):
            return bool(np.any(test(*map(np.asarray, values))))
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        return bool(jnp.any(test(*values)))


def _on_host(value: Any) -> bool:
    """Whether NumPy can read a value cheaply, which spares compiling the test."""
    if not isinstance(value, jax.Array):
        return True
    devices: list[Any] = list(value.sharding.device_set)
    small = value.size <= _SMALL and value.is_fully_addressable
    return small or (len(devices) == 1 and devices[0].platform == "cpu")


def real_array(name: str, value: Any, *, allow_inf: bool = False) -> jax.Array:
    """Converts lists, data frames and arrays of any real dtype to a floating JAX array.

    The result is concrete if the input is, even under `jit`, so that later checks still see it.
    """
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        value = numeric(name, value)
    if not any(jnp.issubdtype(value.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype if floating else float)
    with jax.ensure_compile_time_eval():
        value = value.astype(dtype) if isinstance(value, jax.Array) else to_device(value, dtype)
    if anywhere(lambda v: ~((v > -np.inf) & (v < np.inf)), value):
        if anywhere(lambda v: v != v, value):
            raise ValueError(f"{name} contains NaN; remove or fill those entries")
        if not allow_inf:
            raise ValueError(
                f"{name} has entries that are infinite in {dtype}; rescale or drop them"
            )
    return auto_sharded(value)


def numeric(name: str, value: Any) -> np.ndarray:
    """Converts a list, array or data frame to a NumPy array of numbers."""
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a rectangular array of numbers") from error
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{name} must be numeric, but it is {value!r:.60}")
    return array.astype(float) if array.dtype == np.longdouble else array


def scalar(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    schedule: bool = False,
) -> Any:
    """Checks that a hyperparameter is one finite number in range, or a schedule if allowed.

    Returns:
        The value. A traced one cannot raise, so it comes back as NaN where it is out of range, as
        a decay of 0.999 is once it has been rounded to bfloat16.
    """
    if callable(value):
        if schedule:
            return value
        raise TypeError(f"{name} must be a number; use optax.inject_hyperparams to schedule it")
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number, but it is {value!r:.60}")
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, but it has shape {np.shape(value)}; "
            "use jax.vmap or constrax.sweep to try several"
        )
    if is_traced(value):
        for bound, holds in ((above, operator.gt), (at_least, operator.ge), (below, operator.lt)):
            value = value if bound is None else jnp.where(holds(value, bound), value, jnp.nan)
        return value
    number = float(value)
    if not np.isfinite(number):
        raise ValueError(f"{name}={number} must be finite")
    if above is not None and number <= above:
        raise ValueError(f"{name}={number:g} must be greater than {above:g}")
    if at_least is not None and number < at_least:
        raise ValueError(f"{name}={number:g} must be at least {at_least:g}")
    if below is not None and number >= below:
        raise ValueError(f"{name}={number:g} must be less than {below:g}")
    return value


def count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Returns an argument that fixes a shape, and so cannot be traced, as a Python integer."""
    # Under `jit`, `optax.inject_hyperparams` wraps integers in tracers that still know their value.
    value = value.get_const() if hasattr(value, "get_const") else value
    if is_traced(value):
        raise TypeError(
            f"{name} fixes an array's shape and cannot be traced; pass a Python integer "
            f"(with optax.inject_hyperparams, static_args=({name!r},))"
        )
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but it is {value!r:.60}") from None
    if not at_least <= number <= MAX_COUNT:
        raise ValueError(f"{name}={number} must be between {at_least} and 2**31 - 1")
    return number


def steps_left(steps: int, taken: Any) -> None:
    """Checks that a resumed run can still count its steps."""
    if anywhere(lambda taken: taken > MAX_COUNT - steps, taken):
        raise ValueError(f"steps={steps} would take this run past its limit of 2**31 - 1 steps")


def traceable_count(name: str, value: Any, *, at_least: int = 1) -> None:
    """Checks an integer argument that may be traced."""
    if not is_traced(value):
        count(name, value, at_least=at_least)


def axis(name: str, value: Any, length: int, of: str = "axes") -> int:
    """Returns a position among `length`, which may be counted from the end."""
    position = count(name, value, at_least=-MAX_COUNT)
    if not -length <= position < length:
        raise ValueError(f"{name}={position} is out of range for {length} {of}")
    return position % length


def ids(name: str, value: Any, number: int) -> jax.Array:
    """Converts integers or booleans to int32, and checks that they lie in [0, number)."""
    array = jnp.asarray(value) if is_traced(value) else numeric(name, value)
    if array.dtype.kind not in "iub":
        raise TypeError(
            f"{name} must be integers, but its dtype is {array.dtype}; use .astype(int)"
        )
    if anywhere(lambda v: (v < 0) | (v >= number), array):
        raise ValueError(
            f"{name} must lie from 0 to {number - 1}, but its range is {array.min()} to "
            f"{array.max()}"
        )
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, jnp.int32)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    """Checks that an argument is one of a few options."""
    if value not in options:
        raise ValueError(f"{name}={value!r} is unknown; use one of {options}")


def ordered_bounds(lower: Any, upper: Any) -> None:
    """Checks that some number lies between each pair of bounds."""
    if anywhere(lambda lo, hi: (lo > hi) | (lo == np.inf) | (hi == -np.inf), lower, upper):
        raise ValueError(
            "lower exceeds upper for some entry, or is +inf (upper: -inf), so nothing is "
            "feasible; swap or correct the bounds"
        )


def function(name: str, value: Any) -> jax.tree_util.Partial:
    """Returns a function as a pytree; the arrays that a `Partial` holds stay leaves."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, but it is a {type(value).__name__}")
    return value if isinstance(value, jax.tree_util.Partial) else jax.tree_util.Partial(value)


def instance(name: str, value: Any, kind: type | tuple[type, ...], hint: str) -> None:
    """Checks the type of an oracle argument; `hint` says what would be right."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {hint}, but it is a {type(value).__name__}")
