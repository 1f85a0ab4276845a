"""Interpolation in a lattice, the model that `constraints.monotonic` makes monotonic."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from constrax._core import checks, trees

__all__ = ["interpolate", "simplex_weights"]


def simplex_weights(points: Any, shape: Sequence[int]) -> tuple[jax.Array, jax.Array]:
    """The vertices that simplex interpolation reads for each point, and their weights.

    They do not depend on the lattice's values, so a training set's can be computed once.

    Args:
        points: Of shape (..., len(shape)). The lattice spans the unit cube; a point outside it is
            moved to the nearest one inside.
        shape: The number of vertices along each axis, at least 2.

    Returns:
        Flat indices in C order, and weights that sum to 1, both of shape (..., len(shape) + 1).
    """
    shape = [checks.count("shape", length, at_least=2) for length in shape]
    checks.count("the size of shape", math.prod(shape))
    points = trees.widen(checks.real_array("points", points, allow_inf=True))
    if points.shape[-1:] != (len(shape),):
        raise ValueError(
            f"points has shape {points.shape}; its last axis needs {len(shape)} entries"
        )
    return _simplex_weights(points, tuple(shape))


# Compiled here so that a call outside `jit` is one program instead of thirty.
@jax.jit(static_argnames="shape", inline=True)
def _simplex_weights(points: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    def for_each_point(numbers: list[int]) -> jax.Array:
        return jnp.broadcast_to(jnp.array(numbers, jnp.int32), points.shape)

    cells = for_each_point([length - 1 for length in shape])
    strides = for_each_point([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    position = jnp.clip(points, 0, 1) * cells
    corner = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
    # The path from the cell's first corner to its last takes the axes of largest remainder first.
    remainders, strides_taken = jax.lax.sort((corner - position, strides), num_keys=1)
    first = jnp.sum(corner * strides, axis=-1, keepdims=True, dtype=jnp.int32)
    indices = jnp.cumsum(jnp.concatenate([first, strides_taken], -1), -1, dtype=jnp.int32)
    return indices, jnp.diff(remainders, axis=-1, prepend=-1.0, append=0.0)


def interpolate(values: Any, points: Any, shape: Sequence[int] | None = None) -> jax.Array:
    """The lattice's function at each point. It is monotonic wherever the values are.

    Args:
        values: The values at the vertices, shaped or flat in C order.
        points: As in `simplex_weights`.
        shape: The lattice's shape. By default that of `values`; for flat values and points of D > 1
            coordinates, two vertices an axis.
    """
    values = trees.as_floats(values)
    if shape is None:
        axes = checks.real_array("points", points, allow_inf=True).shape[-1]
        shape = (2,) * axes if values.ndim == 1 and axes > 1 else values.shape
    if values.shape not in (tuple(shape), (math.prod(shape),)):
        raise ValueError(f"values has shape {values.shape}, not {tuple(shape)}; pass its shape=")
    indices, weights = simplex_weights(points, shape)
    return jnp.sum(values.reshape(-1)[indices] * weights, axis=-1)
