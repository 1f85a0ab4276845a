"""The sizes against which a problem's quantities are small or large."""

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
from constrax.solver.operators import Operator, Stored, finite
from constrax.solver.tallies import tally, total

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

    def block(squares: jax.Array) -> tuple[jax.Array, jax.Array]:
        counts = dot(jnp.sign(squares), ones)
        # A row with one entry says nothing of how variables compare.
        return squares, jnp.where(counts > 1, counts, 0)

    rows, loss = block(finite(jacobian.entries**2)), block(finite(jnp.stack([curvature, slope**2])))
    # The loss weighs half as much as all constraints, whose tiny entries would else blow units up.
    blocks = (*rows, 1), (*loss, jnp.maximum(total(rows[1]) / (2 * gradient.size), 1))
    appearances = sum(w * dot(jnp.sign(counts), jnp.sign(table)) for table, counts, w in blocks)
    limit = float(jnp.finfo(gradient.dtype).max) ** 0.4

    def sweep(_: jax.Array, columns: jax.Array) -> jax.Array:
        sums = sum(w * dot(finite(n / dot(table, columns)), table) for table, n, w in blocks)
        return jnp.clip(positive_or(jnp.divide(appearances, sums), 1), 1 / limit, limit)

    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, ones)
    return jnp.sqrt(columns / typical(columns))
