"""Norms that do not overflow, allowances for rounding, and derivatives of iterations."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.reductions import root
from constrax._core.types import PyTree, Scalar

MAX_REFINEMENTS = 48
"""Each refinement gains a mantissa; this many cross the whole range of float64."""


def total(fn: Callable[..., jax.Array], x: PyTree, *others: PyTree) -> jax.Array:
    """The sum of an elementwise function over all entries of trees of the same structure."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(fn, x, *others))]
    return functools.reduce(operator.add, sums) if sums else jnp.zeros((), jnp.float32)


def all_true(tests: PyTree) -> jax.Array:
    """Whether every entry of a tree of booleans is true."""
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(tests)), jnp.array(True))


@jax.jit(inline=True)
def all_finite(x: PyTree) -> jax.Array:
    """Whether a tree is free of NaN and infinities."""
    return all_true(jax.tree.map(jnp.isfinite, x))


def divide(numerator: Any, denominator: jax.Array, otherwise: Any = 0) -> jax.Array:
    """A quotient that is `otherwise`, with finite derivatives, where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def safe_factor(squares: jax.Array) -> jax.Array:
    """A power of two that brings a vector into the range where its squares can be summed.

    Args:
        squares: The plain sum of squares, which may have overflowed or underflowed.
    """
    big = 2.0 ** (jnp.finfo(squares.dtype).maxexp * 5 // 8)
    one = jnp.ones_like(squares)
    return jnp.where(squares > big, 1 / big, jnp.where(squares < 1 / big, big, one))


def scaled_norm(x: PyTree) -> tuple[jax.Array, jax.Array]:
    """`‖factor · x‖` and `factor`, a power of two for which that norm is safe to compute."""
    factor = safe_factor(total(jnp.square, jax.lax.stop_gradient(x)))
    # Of constant zeros the factor is a constant too, which the compiler squares first: 0 · ∞.
    factor = jnp.where(total(jnp.abs, jax.lax.stop_gradient(x)) == 0, 1, factor)
    return root(total(lambda leaf: jnp.square(leaf * factor), x)), factor


def norm(x: PyTree) -> jax.Array:
    """The Euclidean norm of all entries of a tree."""
    length, factor = scaled_norm(x)
    return length / factor


def hypot(lengths: list[Scalar]) -> Scalar:
    """The norm of a few lengths: a Python number if they all are, or if one is `math.inf`."""
    numbers = [length for length in lengths if isinstance(length, int | float)]
    if len(numbers) == len(lengths) or math.inf in numbers:
        return math.hypot(*numbers)
    return norm(trees.widen(lengths))


def sum_error(x: PyTree) -> float:
    """A bound on the relative error of a sum over a tree, in its working dtype."""
    return float(jnp.finfo(trees.working_dtype(x)).eps) * (4 + math.log2(trees.size(x) + 1))


def storage_error(x: PyTree) -> float:
    """The relative spacing of the numbers in the narrowest dtype of a tree."""
    return max((float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x)), default=0.0)


def rounding(x: PyTree) -> float:
    """The relative error of a sum that is made right, stored like `x`, and summed again."""
    return storage_error(x) + 2 * sum_error(x)


def negligible(like: jax.Array) -> float:
    """The size below which products lose digits to underflow."""
    info = jnp.finfo(like.dtype)
    return float(info.tiny / info.eps)


def within(violation: jax.Array, allowance: Any, tol: Scalar | None) -> jax.Array:
    """Whether every violation is at most `tol`, or by default at most its allowance."""
    limit = allowance + 4 * negligible(violation) if tol is None else tol
    return jnp.all((violation <= limit) & (violation < jnp.inf))


@jax.custom_jvp
def with_derivative_of(formula: PyTree, value: PyTree) -> PyTree:
    """`value`, differentiated as `formula`.

    An iteration finds the value accurately, and a closed form that is equal to it in exact
    arithmetic gives the derivatives. The compiler drops the closed form when none is wanted.
    """
    return value


@with_derivative_of.defjvp
def _with_derivative_of_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    return with_derivative_of(*primals), tangents[0]


def refine(
    step: Callable[[PyTree], PyTree], unfinished: Callable[[PyTree], jax.Array], start: PyTree
) -> PyTree:
    """Repeats a step while it is needed, at most `MAX_REFINEMENTS` times.

    A step from far away leaves an error in proportion to the distance, which can be large beside
    the result. Neither function may close over a value that is being differentiated.
    """
    return jax.lax.while_loop(
        lambda state: unfinished(state[0]) & (state[1] < MAX_REFINEMENTS),
        lambda state: (step(state[0]), state[1] + 1),
        (start, 0),
    )[0]
