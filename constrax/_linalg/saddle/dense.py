"""The least-squares solution of a `Saddle`, by matrices."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
from constrax._linalg.saddle.system import Saddle

# Each pass of Ruiz's equilibration halves the exponent of an imbalance: 10³⁰ ends near 1.
_BALANCING_PASSES = 8
# A singular value of a matrix with n columns is noise below this many roundings times √n.
_NOISE = 4
# The derivative of a projection has entries up to 1, each with at most this many roundings.
_SLOPE_NOISE = 16
# A solution is refined from its residual so many times. The last correction measures its error.
_REFINEMENTS = 3
# That may be this share of dx, or of what dx would be without constraints.
_MOST_ERROR = 1e-2

Pair = tuple[jax.Array, jax.Array]


def order(system: Saddle, width: int) -> int:
    """The order of the matrix that is decomposed."""
    return width + min(system.rows, width) + system.softness.size


def solve(system: Saddle, pair: Pair) -> Pair:
    """The pseudoinverse of the balanced system, times a right-hand side; NaN if that is inaccurate.

    Where the multipliers move far more than x does, their rounding swamps the first answer for dx.
    """
    top, bottom = pair
    given, inverse = jnp.concatenate(pair), _pseudoinverse(system, top)

    def refine(_: jax.Array, carry: Pair) -> Pair:
        residual = given - system.product(top.size, carry[0])
        correction = jnp.concatenate(inverse(*jnp.split(residual, [top.size])))
        return carry[0] + correction, correction

    zeros = jnp.zeros_like(given)
    found, last = jax.lax.fori_loop(0, 1 + _REFINEMENTS, refine, (zeros, zeros))
    size = jnp.max(jnp.abs(jnp.concatenate([found[: top.size], top, bottom])))
    found = jnp.where(jnp.max(jnp.abs(last[: top.size])) <= _MOST_ERROR * size, found, jnp.nan)
    return found[: top.size], found[top.size :]


def _pseudoinverse(system: Saddle, like: jax.Array) -> Callable[[jax.Array, jax.Array], Pair]:
    H, B, C = _matrices(system, like)
    finite = jnp.isfinite(jnp.sum(H) + jnp.sum(B) + jnp.sum(C))
    # LAPACK may print errors or fail to return when it meets an infinity.
    H, B, C = (jnp.where(finite, matrix, 0) for matrix in (H, B, C))
    columns, outputs = _balance(H, B, C)
    H, B, C = _scaled(H, B, C, columns, outputs)
    rows, images = jnp.split(B, [system.rows])
    of_rows, of_images = jnp.split(outputs, [system.rows])

    # An orthonormal basis of the rows stands in for them. It has no dependent rows, is no larger
    # than H however many they are, and keeps their condition from being squared.
    left, values, right = jnp.linalg.svd(rows, full_matrices=False)
    inverses = _inverses(values, like.size)
    B = jnp.concatenate([jnp.where(inverses[:, None] != 0, right, 0), images])
    C = jnp.pad(C, (values.size, 0))
    # Least squares must weigh dependent rows as MINRES does, not as the balancing would.
    span = jnp.where(inverses[None, :] != 0, jnp.linalg.qr(left / of_rows[:, None])[0], 0)
    spectrum, vectors = jnp.linalg.eigh(jnp.block([[H, B.T], [B, -C]]))

    def inverse(top: jax.Array, bottom: jax.Array) -> Pair:
        for_rows, for_images = jnp.split(bottom, [system.rows])
        for_basis = inverses * dot(of_rows * dot(span, dot(for_rows, span)), left)
        given = jnp.concatenate([columns * top, for_basis, of_images * for_images])
        found = dot(vectors, _inverses(spectrum, spectrum.size) * dot(given, vectors))
        found = jnp.where(finite, found, jnp.nan)
        dx, on_basis, on_images = jnp.split(found, [top.size, top.size + values.size])
        on_rows = dot(span, dot(of_rows * dot(left, inverses * on_basis), span))
        return columns * dx, jnp.concatenate([on_rows, of_images * on_images])

    return inverse


def _matrices(system: Saddle, like: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """H, B, and the part of C that belongs to the images."""
    identity, eps = jnp.eye(like.size, dtype=like.dtype), jnp.finfo(like.dtype).eps
    H = identity if system.hessian is None else jax.vmap(system.hessian)(identity)
    J = system.weights[:, None] * jax.vmap(system.jacobian, out_axes=1)(identity)
    rows, images = jnp.split(J, [system.rows])
    identity = jnp.eye(len(images), dtype=like.dtype)
    D = jax.vmap(system.slope)(identity)
    # Balancing would magnify a row that holds nothing but rounding errors.
    E = jnp.where(jnp.abs(identity - D) <= _SLOPE_NOISE * eps, 0, identity - D)
    return H, jnp.concatenate([rows, dot(E, images)]), dot(E, D) * system.softness[None, :]


def _scaled(
    H: jax.Array, B: jax.Array, C: jax.Array, columns: jax.Array, outputs: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    images = outputs[len(B) - len(C) :]
    return (
        H * jnp.outer(columns, columns),
        B * jnp.outer(outputs, columns),
        C * jnp.outer(images, images),
    )


def _balance(H: jax.Array, B: jax.Array, C: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Scales of the variables and the outputs under which each row's largest entry is near 1.

    See Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices" (2001).
    """

    def peaks(matrix: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(matrix), axis=1, initial=0)

    def improved(scales: jax.Array, peak: jax.Array) -> jax.Array:
        return scales * jax.lax.rsqrt(jnp.where(peak > 0, peak, 1))

    def one_pass(_: jax.Array, scales: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        h, b, c = _scaled(H, B, C, *scales)
        across = jnp.maximum(peaks(b), jnp.pad(peaks(c), (len(b) - len(c), 0)))
        return improved(scales[0], jnp.maximum(peaks(h), peaks(b.T))), improved(scales[1], across)

    ones = jnp.ones(len(H), H.dtype), jnp.ones(len(B), H.dtype)
    return jax.lax.fori_loop(0, _BALANCING_PASSES, one_pass, ones)


def _inverses(values: jax.Array, width: int) -> jax.Array:
    """The reciprocals, and 0 for values that rounding explains."""
    noise = _NOISE * math.sqrt(width) * jnp.finfo(values.dtype).eps
    return jnp.where(jnp.abs(values) > noise * jnp.max(jnp.abs(values), initial=0), 1 / values, 0)
