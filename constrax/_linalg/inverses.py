"""The inverse of I + ρ A Aᵀ, found and applied by matrix products alone."""

import math

import jax
import jax.numpy as jnp

from constrax._core.reductions import dot
from constrax._linalg.operators import LinearMap


def of_shifted_gram(A: jax.Array, penalty: float) -> LinearMap:
    """The product with (I + ρ A Aᵀ)⁻¹ = I − ρ A (I + ρ AᵀA)⁻¹ Aᵀ, in whichever form is cheaper.

    The rows of A have a norm of at most 1.
    """
    m, n = A.shape
    if m < n:
        inverse = _shifted_inverse(penalty * dot(A, A.T), penalty * m)
        return lambda v: dot(inverse, v)
    left = penalty * dot(A, _shifted_inverse(penalty * dot(A.T, A), penalty * m))
    if m > 2 * n:
        return lambda v: v - dot(left, dot(A.T, v))
    inverse = jnp.eye(m, dtype=A.dtype) - dot(left, A.T)
    return lambda v: dot(inverse, v)


def _shifted_inverse(gram: jax.Array, trace: float) -> jax.Array:
    """(I + gram)⁻¹ by the Newton–Schulz iteration, given a bound on the trace.

    A triangular solve would wake the threads of the BLAS, which then compete with XLA's.
    """
    identity = jnp.eye(len(gram), dtype=gram.dtype)

    def step(_: jax.Array, inverse: jax.Array) -> jax.Array:
        return 2 * inverse - dot(inverse, dot(identity + gram, inverse))

    # The error starts below 1 − 1 / (1 + trace), and each step squares it.
    steps = math.ceil(math.log2((1 + trace) * -math.log(jnp.finfo(gram.dtype).eps)))
    return jax.lax.fori_loop(0, steps, step, identity / (1 + trace))
