"""The linear system behind every Newton step of the solver.

    (H + diag(ridge) + Jᵀ diag(weights) J) Δx = −gradient − Jᵀ offsets

H is the Hessian of the Lagrangian, and J the Jacobian of the outputs. It is solved by dense
Cholesky factors, by sparse LDLᵀ factors or by conjugate gradients, as the problem stores its
derivatives. Where the matrix is not positive definite, its diagonal is shifted until it is: the
inertia correction of Wächter and Biegler (2006, Algorithm IC).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from constrax._linalg import conjugate_gradients, operators
from constrax._linalg.matrices import Dense
from constrax._linalg.operators import LinearMap, finite
from constrax._linalg.precision import geometric_mean, positive_or, rounding
from constrax.solver.model.problem import Linearization, Problem, Storage
from constrax.solver.model.storage import sparse_entries

T = TypeVar("T")

# The factors by which Algorithm IC lowers the last shift for its first try, and raises it after.
_SHRINK, _GROW = 3, 8
# Without a last shift, the first is this share of the metric, and the next ones grow faster.
_FIRST_SHIFT, _FIRST_GROW = 1e-10, 100
_MAX_SHIFTS = 20
# A diagonal that is estimated from random products may be off by about this factor.
_PROBE_ERROR = 3
# Conjugate gradients need as many products as there are variables, and more with rounding.
_PRODUCTS_PER_VARIABLE, _LEAST_PRODUCTS, _MOST_PRODUCTS = 10, 50, 5000


class System(NamedTuple):
    """The matrix.

    Attributes:
        metric: The diagonal of which a multiple is added to make the matrix definite.
        terms: The second derivative of the terms' envelopes, as a map of Δx, if there are terms.
    """

    at: Linearization
    ridge: jax.Array
    weights: jax.Array
    metric: jax.Array
    terms: LinearMap | None = None

    def matvec(self, v: jax.Array) -> jax.Array:
        jacobian = self.at.jacobian
        rows = jacobian.rmatvec(self.weights * jacobian.matvec(v))
        product = self.at.hessian.matvec(v) + self.ridge * v + rows
        return product if self.terms is None else product + self.terms(v)


class Step(NamedTuple):
    """A solution.

    Attributes:
        x: Δx.
        outputs: J Δx.
        accurate: False if conjugate gradients ran out of products.
    """

    x: jax.Array
    outputs: jax.Array
    accurate: jax.Array


LinearSolve = Callable[[jax.Array, jax.Array | None], Step]
"""From the gradient and the offsets, if any, to the step."""


def factorize(
    problem: Problem, system: System, last_shift: jax.Array, accuracy: jax.Array | float
) -> tuple[LinearSolve, jax.Array]:
    """A function that solves the system, and the multiple of the metric that was added.

    `accuracy` is the relative residual at which conjugate gradients stop.
    """
    if problem.storage is Storage.DENSE:
        return _dense(problem, system, last_shift)
    if problem.storage is Storage.SPARSE:
        return _sparse(problem, system, last_shift)
    return _iterative(problem, system, accuracy), jnp.zeros_like(last_shift)


def is_concave(problem: Problem, shift: jax.Array) -> jax.Array:
    """Whether a shift shows negative curvature, and not just the rounding of the factors."""
    # Factors without pivoting may need far more than the rounding error of the matrix.
    power = 0.125 if problem.storage is Storage.SPARSE else 0.5
    return (shift > rounding(shift) ** power) & (not problem.identity_hessian)


def _dense(
    problem: Problem, system: System, last_shift: jax.Array
) -> tuple[LinearSolve, jax.Array]:
    (x, *_, jacobian, hessian), ridge = system.at, system.ridge
    matrix = jacobian.gram(system.weights) + hessian.dense()
    if system.terms is not None:
        matrix += operators.tabulate(system.terms, x, problem.work)
    # Forming the product loses whatever is smaller than the rounding of its diagonal.
    ridge += rounding(x) * jnp.abs(Dense.of(matrix).diagonal())

    def attempt(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        shifted = matrix + jnp.diag(ridge + shift * system.metric)
        factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
        return factor, factor[-1, -1] > 0

    factor, shift = _corrected(attempt, matrix, last_shift)

    def solve(gradient: jax.Array, offsets: jax.Array | None) -> Step:
        right = -gradient if offsets is None else -gradient - jacobian.rmatvec(offsets)
        step = finite(jax.scipy.linalg.cho_solve((factor, True), right))
        return Step(step, jacobian.matvec(step), jnp.bool_(True))

    return solve, shift


def _sparse(
    problem: Problem, system: System, last_shift: jax.Array
) -> tuple[LinearSolve, jax.Array]:
    """Solves the quasi-definite form [H + ridge, Jᵀ; J, −1/weights], which keeps J's sparsity."""
    sparsity, hessian, rows = sparse_entries(problem, system.at)
    ldl, count, boxed = sparsity.factorization, problem.smooth_rows, problem.box is not None
    # The bounds on x are a diagonal block, and are eliminated here.
    ridge = system.ridge + system.weights[count:] if boxed else system.ridge
    weights = system.weights[:count]

    def blocks(shift: jax.Array) -> tuple[jax.Array, ...]:
        return hessian, ridge + shift * system.metric, rows, weights

    _, shift = _corrected(lambda shift: ((), ldl.is_quasi_definite(blocks(shift))), (), last_shift)

    def solve(gradient: jax.Array, offsets: jax.Array | None) -> Step:
        if offsets is None:
            step = finite(ldl.solve(blocks(shift), gradient, jnp.zeros_like(weights))[0])
            return Step(step, system.at.jacobian.matvec(step), jnp.bool_(True))
        gradient = gradient + offsets[count:] if boxed else gradient
        step, outputs = map(finite, ldl.solve(blocks(shift), gradient, offsets[:count]))
        return Step(step, jnp.concatenate([outputs, step]) if boxed else outputs, jnp.bool_(True))

    return solve, shift


def _iterative(problem: Problem, system: System, accuracy: jax.Array | float) -> LinearSolve:
    """Jacobi's preconditioner, pulled towards its mean by as much as the estimate may be off."""
    (*_, jacobian, hessian), ones = system.at, jnp.ones_like(system.ridge)
    diagonal = hessian.row_norms(ones) + system.ridge
    diagonal += jacobian.column_norms(jnp.sqrt(system.weights)) ** 2
    if system.terms is not None:
        diagonal += operators.probed_norms(system.terms, ones)
    middle = geometric_mean(diagonal)
    diagonal = jnp.clip(middle, diagonal / _PROBE_ERROR, diagonal * _PROBE_ERROR)
    diagonal = ones if problem.identity_hessian else positive_or(diagonal, middle)
    limit = min(_PRODUCTS_PER_VARIABLE * ones.size + _LEAST_PRODUCTS, _MOST_PRODUCTS)
    limit = problem.max_products or limit

    def solve(gradient: jax.Array, offsets: jax.Array | None) -> Step:
        right = -gradient if offsets is None else -gradient - jacobian.rmatvec(offsets)
        step, accurate = conjugate_gradients.solve(system.matvec, right, diagonal, accuracy, limit)
        return Step(step, jacobian.matvec(step), accurate)

    return solve


def _corrected(
    attempt: Callable[[jax.Array], tuple[T, jax.Array]], blank: T, last_shift: jax.Array
) -> tuple[T, jax.Array]:
    """The factors for the first shift at which `attempt` succeeds, and that shift."""
    known = last_shift > 0

    def retry(carry: tuple) -> tuple:
        tries, shift, _, _ = carry
        first = jnp.where(known, last_shift / _SHRINK, _FIRST_SHIFT)
        later = shift * jnp.where(known | (shift >= 1), _GROW, _FIRST_GROW).astype(shift.dtype)
        shift = jnp.where(tries == 0, 0, jnp.where(tries == 1, first, later))
        return tries + 1, shift, *attempt(shift)

    start = jnp.int32(0), jnp.zeros_like(last_shift), blank, jnp.bool_(False)
    _, shift, factors, _ = jax.lax.while_loop(lambda c: ~c[3] & (c[0] < _MAX_SHIFTS), retry, start)
    return factors, shift
