"""The sizes against which a problem's quantities are small or large."""

import jax
import jax.numpy as jnp

from constrax._core import reductions
from constrax.solver.operators import Operator, Stored, dot

_SWEEPS = 12


def rounding(like: jax.Array) -> float:
    """The relative error that is put down to arithmetic."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def peak(vector: jax.Array) -> jax.Array:
    """The largest magnitude; NaN if any entry is."""
    return reductions.largest(jnp.abs(vector))


def ratio(amount: jax.Array, size: jax.Array) -> jax.Array:
    """amount / size, with 0 / 0 = 0."""
    return jnp.where(amount == 0, 0, amount / size)


def positive_or(value: jax.Array, otherwise: jax.Array | float) -> jax.Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def typical(values: jax.Array) -> jax.Array:
    """The geometric mean of the positive, finite entries; NaN if there are none."""
    usable = (values > 0) & (values < jnp.inf)
    return jnp.exp(
        jnp.sum(jnp.log(jnp.where(usable, values, 1))) / jnp.sum(usable.astype(values.dtype))
    )


def units(gradient: jax.Array, jacobian: Operator, hessian: Operator) -> jax.Array:
    """A unit for each variable, with geometric mean 1, in which the derivatives are of one size.

    Rows and columns are scaled in turn until the mean square of their non-zero entries is 1. That
    fixed point, unlike the one for largest entries, undoes any scaling of the variables even if
    each has a bound of its own. The loss counts as two rows: the roots of its curvatures, and its
    gradient where it has none.
    """
    if not (isinstance(jacobian, Stored) and isinstance(hessian, Stored)):
        return jnp.ones_like(gradient)
    curvature = jnp.abs(jnp.diagonal(hessian.entries))
    slope = jnp.where(curvature == 0, gradient, 0)
    table = jnp.abs(jnp.concatenate([jacobian.entries, jnp.sqrt(curvature)[None], slope[None]]))
    squares = ratio(table, jnp.max(table, axis=1, keepdims=True)) ** 2
    pattern = (squares > 0).astype(squares.dtype)
    counts = jnp.sum(pattern, axis=1)
    # A row with one entry says nothing of how variables compare.
    counts = jnp.where(counts > 1, counts, 0)
    appearances = dot(jnp.sign(counts), pattern)
    limit = float(jnp.finfo(squares.dtype).max) ** 0.4

    def sweep(_: jax.Array, columns: jax.Array) -> jax.Array:
        rows = ratio(counts, dot(squares, columns))
        columns = appearances / dot(rows, squares)
        return jnp.clip(positive_or(columns / typical(columns), 1), 1 / limit, limit)

    return jnp.sqrt(jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(gradient)))
