"""Functions of the eigenvalues or singular values of a matrix, differentiable where these repeat.

The derivative of a decomposition is infinite at a repeated value, but that of the function is not:
in the basis of the decomposition it multiplies each entry by a divided difference (the formula of
Daleckii and Krein).
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
from constrax.sets import numerics

Rule: TypeAlias = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
"""Maps a spectrum and a bound to the new spectrum, and says where that follows the old one with
slope 1. Elsewhere it must be flat."""


def symmetric_part(x: jax.Array) -> jax.Array:
    """(x + xᵀ) / 2."""
    return x / 2 + x.T / 2


def decompose(x: jax.Array, symmetric: bool) -> tuple[jax.Array, jax.Array, jax.Array]:
    """U, s and V with x = U diag(s) Vᵀ. s is NaN unless x is finite."""
    finite = numerics.all_finite(x)
    # LAPACK may print errors or fail to return when it meets an infinity.
    x = jnp.where(finite, x, 0)
    if symmetric:
        # LAPACK reads columns first, as x.T is stored. Given x, XLA would spread that layout to
        # the loop around an epoch's projection, and transpose all the state at every step.
        values, left = jnp.linalg.eigh(x.T, symmetrize_input=False)
        right = left
    else:
        left, values, right = jnp.linalg.svd(x, full_matrices=False)
        right = right.T
    return left, jnp.where(finite, values, jnp.nan), right


def least_eigenvalue(x: jax.Array) -> jax.Array:
    """That of the symmetric part, with a first and a second derivative that are always finite.

    It is written as its own perturbation series, without the terms of eigenvalues that tie with it.
    """
    fixed = jax.lax.stop_gradient(x)
    values, vectors = jnp.linalg.eigh(fixed)
    least, gaps = vectors[:, 0], values - values[0]
    couplings = dot(dot(symmetric_part(x - fixed), least), vectors)
    noise = len(x) * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(values))
    shifts = numerics.divide(couplings**2, jnp.where(gaps > noise, gaps, 0))
    return dot(least, dot(x, least)) - jnp.sum(shifts)


def _compose(x: jax.Array, parts: tuple[jax.Array, ...], new: jax.Array) -> jax.Array:
    left, old, right = parts
    return jnp.where(jnp.all(new == old), x, dot(left * new[None], right.T))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def apply(rule: Rule, symmetric: bool, x: jax.Array, bound: jax.Array) -> jax.Array:
    """Applies a rule to the eigenvalues of a symmetric x, or to the singular values of any x."""
    parts = decompose(x, symmetric)
    return _compose(x, parts, rule(parts[1], bound)[0])


@apply.defjvp
def _apply_jvp(
    rule: Rule, symmetric: bool, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    (x, bound), (dx, dbound) = primals, tangents
    left, old, right = parts = decompose(x, symmetric)
    inner = dot(left.T, dx, right)
    new, dnew, follows = jax.jvp(rule, (old, bound), (jnp.diag(inner), dbound), has_aux=True)
    slope = follows.astype(x.dtype)[:, None]
    across = numerics.divide(new[:, None] - new[None], old[:, None] - old[None])
    difference = jnp.where(slope == slope.T, slope, across) * (1 - jnp.eye(len(old), dtype=x.dtype))
    core = difference * symmetric_part(inner) + jnp.diag(dnew)
    if symmetric:
        return _compose(x, parts, new), dot(left, core, right.T)
    mean = numerics.divide(new[:, None] + new[None], old[:, None] + old[None], slope)
    tangent = dot(left, core + mean * (inner - inner.T) / 2, right.T)
    # The part of dx outside the span of the thin factors turns them without changing a value.
    ratio = jnp.diag(mean)
    if x.shape[0] > x.shape[1]:
        tangent += dot((dot(dx, right) - dot(left, inner)) * ratio[None], right.T)
    elif x.shape[0] < x.shape[1]:
        tangent += dot(left * ratio[None], dot(left.T, dx) - dot(inner, right.T))
    return _compose(x, parts, new), tangent
