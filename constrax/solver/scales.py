"""The sizes against which a problem's quantities are small or large."""

import jax
import jax.numpy as jnp

from constrax.solver.operators import Operator, Stored, dot, finite
from constrax.solver.tallies import tally

_SWEEPS = 12


def rounding(like: jax.Array) -> float:
    """The relative error that is put down to arithmetic."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def ratio(amount: jax.Array, size: jax.Array) -> jax.Array:
    """amount / size, with 0 / 0 = 0."""
    return jnp.where(amount == 0, 0, amount / size)


def positive_or(value: jax.Array, otherwise: jax.Array | float) -> jax.Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def typical(values: jax.Array) -> jax.Array:
    """The geometric mean of the positive, finite entries; NaN if there are none."""
    usable = positive_or(values, 0) > 0
    logs, count = tally(sums=[jnp.log(positive_or(values, 1)), usable.astype(values.dtype)])
    return jnp.exp(logs / count)


def units(gradient: jax.Array, jacobian: Operator, hessian: Operator) -> jax.Array:
    """A unit for each variable, with geometric mean 1, in which the derivatives are of one size.

    Rows and columns are scaled in turn until the mean square of their non-zero entries is 1. That
    fixed point, unlike the one for largest entries, undoes any scaling of the variables even if
    each has a bound of its own. The loss counts as two rows: the roots of its curvatures, and its
    gradient where it has none.
    """
    ones = jnp.ones_like(gradient)
    if not (isinstance(jacobian, Stored) and isinstance(hessian, Stored)) or gradient.size == 1:
        return ones
    curvature = jnp.abs(jnp.diagonal(hessian.entries))
    slope = jnp.where(curvature == 0, gradient, 0)
    squares = finite(jnp.concatenate([jacobian.entries**2, curvature[None], slope[None] ** 2]))
    pattern = jnp.sign(squares)
    counts = dot(pattern, ones)
    # A row with one entry says nothing of how variables compare.
    counts = jnp.where(counts > 1, counts, 0)
    appearances = dot(jnp.sign(counts), pattern)
    limit = float(jnp.finfo(squares.dtype).max) ** 0.4

    def sweep(_: jax.Array, columns: jax.Array) -> jax.Array:
        rows = finite(counts / dot(squares, columns))
        return jnp.clip(positive_or(appearances / dot(rows, squares), 1), 1 / limit, limit)

    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, ones)
    return jnp.sqrt(columns / typical(columns))
