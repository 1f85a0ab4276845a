"""Bringing users' arrays into the form that the package computes with."""

from typing import Any

import jax
import numpy as np
import numpy.typing

_ALIGNMENT = 64


def to_device(array: np.ndarray, dtype: numpy.typing.DTypeLike) -> jax.Array:
    """A concrete JAX copy of an array, even under `jit`. A value too large becomes infinite.

    The copy is made in aligned NumPy memory, which the CPU backend adopts as it is. That saves a
    second copy, and NumPy asks for huge pages, which speed up reading random rows.
    """
    length = array.size * np.dtype(dtype).itemsize
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + length].view(dtype).reshape(array.shape)
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        copy[...] = array
        return jax.device_put(copy, may_alias=True)


def as_it_is_now(value: Any) -> Any:
    """Of a NumPy array, a new view: for the array itself JAX may reuse a copy that is stale."""
    return value.view() if type(value) is np.ndarray else value


def has_explicit_axes(array: Any) -> bool:
    """Whether a leaf is an array whose sharding is part of its type."""
    return (
        isinstance(array, jax.Array)
        and (isinstance(array, jax.core.Tracer) or isinstance(array.sharding, jax.NamedSharding))
        and bool(jax.typeof(array).sharding.mesh.explicit_axes)
    )


def auto_sharded(array: Any) -> Any:
    """An array on the same devices, with its sharding left to the compiler.

    `jax.make_mesh` makes sharding part of an array's type, and then every gather of chosen rows
    would have to name the sharding of its result.
    """
    if not has_explicit_axes(array):
        return array
    if isinstance(array, jax.core.Tracer) or jax.sharding.get_abstract_mesh().explicit_axes:
        if any(jax.typeof(array).sharding.spec):
            raise ValueError(
                "an array is sharded over Explicit mesh axes, which under jit or jax.set_mesh "
                "cannot be left to the compiler; use jax.sharding.Mesh(devices, names), or "
                "jax.make_mesh(..., axis_types=(jax.sharding.AxisType.Auto, ...))"
            )
        return array
    sharding: Any = array.sharding
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, jax.NamedSharding(mesh, sharding.spec))
