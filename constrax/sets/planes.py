"""Hyperplanes, half-spaces and affine sets."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.reductions import dot
from constrax._core.types import PyTree, Scalar
from constrax.sets import layout, numerics
from constrax.sets.base import Set
from constrax.sets.vectors import VectorSet


class Hyperplane(VectorSet):
    """⟨normal, x⟩ = offset, scaled so that the largest entry of the normal is near 1."""

    normal: PyTree
    offset: jax.Array

    def _coefficients(self) -> dict[str, PyTree]:
        return {"a": self.normal}

    def _excess(self, x: PyTree, normal: PyTree) -> jax.Array:
        product = numerics.total(jnp.multiply, normal, x)
        return product - self.offset.astype(product.dtype)

    def _terms(self, x: PyTree, normal: PyTree) -> jax.Array:
        """The size of the terms of the excess, to which its rounding is proportional."""
        size = numerics.total(lambda a, leaf: jnp.abs(a * leaf), normal, x)
        return size + jnp.abs(self.offset).astype(size.dtype)

    def _is_outside(self, x: PyTree, normal: PyTree) -> jax.Array:
        excess = jnp.abs(self._excess(x, normal))
        return excess > numerics.sum_error(x) * self._terms(x, normal) + numerics.negligible(excess)

    def _step(self, x: PyTree, normal: PyTree) -> PyTree:
        excess = self._excess(x, normal)
        length = numerics.divide(excess, numerics.total(jnp.square, normal), _unless_zero(excess))
        return jax.tree.map(lambda leaf, a: leaf - length * a, x, normal)

    def _nearest(self, x: PyTree, *coefficients: PyTree) -> PyTree:
        first = self._step(x, *coefficients)
        fixed, start, (normal,) = jax.lax.stop_gradient((self, first, coefficients))
        value = numerics.refine(
            lambda y: fixed._step(y, normal), lambda y: fixed._is_outside(y, normal), start
        )
        return numerics.with_derivative_of(first, value)

    def _violation(self, x: PyTree, *coefficients: PyTree) -> tuple[jax.Array, Scalar]:
        (normal,) = coefficients
        length = numerics.norm(normal)
        length = jnp.where(length == 0, 1, length)
        return jnp.abs(self._excess(x, normal)) / length, self._terms(x, normal) / length


class Halfspace(Hyperplane):
    """⟨normal, x⟩ ≤ offset."""

    def _excess(self, x: PyTree, normal: PyTree) -> jax.Array:
        excess = super()._excess(x, normal)
        return jnp.where(excess <= 0, 0, excess)

    def _step(self, x: PyTree, normal: PyTree) -> PyTree:
        # Subtracting a step of zero could change the sign of a zero.
        inside = self._excess(x, normal) == 0
        return optax.tree.where(inside, x, super()._step(x, normal))


def _unless_zero(excess: jax.Array) -> jax.Array:
    """The step along a zero normal: none if the equation holds, and NaN as the set is empty."""
    return jnp.where(excess == 0, jnp.zeros_like(excess), jnp.nan)


class Affine(VectorSet):
    """basis · x = offset, where the rows of the basis are orthonormal or zero."""

    basis: jax.Array
    offset: jax.Array

    def _excess(self, vector: jax.Array) -> jax.Array:
        if self.basis.shape[1] != vector.size:
            raise ValueError(
                f"A has {self.basis.shape[1]} columns but the parameters have {vector.size} "
                "entries; give it one column for each, or use axis= or .on(...)"
            )
        return dot(self.basis.astype(vector.dtype), vector) - self.offset.astype(vector.dtype)

    def _step(self, vector: jax.Array) -> jax.Array:
        return vector - dot(self._excess(vector), self.basis.astype(vector.dtype))

    def _is_outside(self, vector: jax.Array) -> jax.Array:
        distance, size = self._violation(vector)
        return distance > numerics.sum_error(vector) * size + numerics.negligible(vector)

    def _nearest(self, x: PyTree, *_: PyTree) -> PyTree:
        first = self._step(trees.flat(x))
        fixed, start = jax.lax.stop_gradient((self, first))
        value = numerics.refine(fixed._step, fixed._is_outside, start)
        return trees.unflat(numerics.with_derivative_of(first, value), x)

    def _violation(self, x: PyTree, *_: PyTree) -> tuple[jax.Array, Scalar]:
        vector = trees.flat(x)
        distance = numerics.norm(self._excess(vector))
        return distance, numerics.norm(dot(jnp.abs(self.basis), jnp.abs(vector)))


def equation(a: PyTree, b: Scalar) -> tuple[PyTree, jax.Array]:
    """Checks ⟨a, x⟩ = b and scales both sides so that ‖a‖² can neither overflow nor underflow."""
    checks.scalar("b", b)
    normal = layout.coefficients("a", a)
    leaves = jax.tree.leaves(normal)
    if not checks.is_traced(a) and not any(checks.anywhere(lambda v: v != 0, v) for v in leaves):
        raise ValueError("a is zero everywhere; give a normal with an entry that is not zero")
    offset = checks.real_array("b", b)
    with checks.eagerly(normal, offset):
        return _scale_equation(normal, offset)


@jax.jit
def _scale_equation(normal: PyTree, offset: jax.Array) -> tuple[PyTree, jax.Array]:
    normal, offset = trees.widen((normal, offset))
    unit = _power_of_two(jnp.max(jnp.abs(trees.flat(normal)), initial=0))
    return jax.tree.map(lambda leaf: leaf / unit, (normal, offset))


def _power_of_two(size: jax.Array) -> jax.Array:
    """A power of two near `size`, to divide by without rounding; 1 for 0."""
    size = jnp.minimum(jax.lax.stop_gradient(size), 1 / jnp.finfo(size.dtype).tiny / 2)
    return jnp.where(size == 0, 1, size / jnp.frexp(size)[0])


def hyperplane(a: PyTree, b: Scalar, *, axis: layout.Axis = None) -> Set:
    """The hyperplane ⟨a, x⟩ = b.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.hyperplane([1, 1], 1).project(jnp.array([0.0, 0.0])))
        [0.5 0.5]

    Args:
        a: The normal: a number, an array that broadcasts, a vector with one entry for each entry
            of the parameters or of a slice, or a tree of those that is a prefix of the parameters.
        b: One number.
        axis: As in `l2_ball`.
    """
    return Hyperplane(*equation(a, b), axis=layout.checked_axis(axis))


def halfspace(a: PyTree, b: Scalar, *, axis: layout.Axis = None) -> Set:
    """The half-space ⟨a, x⟩ ≤ b. The arguments are those of `hyperplane`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> print(cx.sets.halfspace([1, 1], 1).project(jnp.array([2.0, 2.0])))
        [0.5 0.5]
    """
    return Halfspace(*equation(a, b), axis=layout.checked_axis(axis))


def affine(A: Any, b: Any, *, axis: layout.Axis = None) -> Set:
    """The affine set A x = b. A is factorised once, here; its rows may be dependent.

    Equations that contradict each other are an error, or give NaN projections if traced.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> domain = cx.sets.affine([[1, 1, 0], [0, 0, 1]], [2, 5])
        >>> print(domain.project(jnp.array([0.0, 0.0, 0.0])))
        [1. 1. 5.]

    Args:
        A: A dense matrix with one column for each entry of the parameters, in leaf order.
        b: One number, or one for each row.
        axis: As in `l2_ball`.
    """
    matrix, target = checks.real_array("A", A), checks.real_array("b", b)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"A must be a matrix with entries, but it has shape {matrix.shape}")
    if target.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"b has shape {target.shape} but A has {len(matrix)} rows; give one number for each"
        )
    with checks.eagerly(matrix, target):
        basis, offset = _orthonormalize(matrix, target)
    if checks.anywhere(lambda v: v != v, offset):
        raise ValueError("A x = b has no solution; correct b, or drop the rows of A that conflict")
    return Affine(basis, offset, axis=layout.checked_axis(axis))


@jax.jit
def _orthonormalize(matrix: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An equivalent system with orthonormal or zero rows; its offset is NaN if there is none."""
    dtype = trees.working_dtype((matrix, target))
    units = _power_of_two(jnp.max(jnp.abs(matrix.astype(dtype)), axis=1))
    growth = 4 + math.sqrt(max(matrix.shape))
    noise, target_noise = (
        growth * numerics.storage_error(v) for v in trees.widen((matrix, target))
    )
    matrix, target = matrix / units[:, None], target / units
    # The derivative of an SVD is infinite at repeated singular values. So it only preconditions
    # the rows, and derivatives come from the Cholesky factorisation of what is nearly an identity.
    left, values, _ = jnp.linalg.svd(jax.lax.stop_gradient(matrix), full_matrices=False)
    kept = values > noise * values[0]
    whiten = numerics.divide(left.T, (values * kept)[:, None])
    system = dot(whiten, jnp.column_stack([matrix, target]))
    gram = dot(system[:, :-1], system[:, :-1].T) + jnp.diag(~kept)
    system = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), system, lower=True)
    basis, offset = system[:, :-1], system[:, -1]
    residual = numerics.norm(dot(matrix, dot(offset, basis)) - target)
    solvable = residual <= 16 * max(noise, target_noise) * values[0] * numerics.norm(offset)
    return basis, jnp.where(solvable, offset, jnp.nan)
