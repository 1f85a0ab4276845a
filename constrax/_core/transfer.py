"""Moving NumPy data to JAX."""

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
