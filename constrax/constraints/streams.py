"""Constraints that depend on the current minibatch."""

import math
import warnings
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._core import checks, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, Rows, check_family
from constrax.constraints.examples import of_examples
from constrax.constraints.functions import Function

Size: TypeAlias = int | tuple[int, ...]


def per_batch(
    fn: Callable[[PyTree, PyTree], PyTree],
    *,
    size: Size | None = None,
    equality: bool = False,
    index: Callable[[PyTree], jax.Array] | None = None,
) -> Constraints:
    """Every entry of `fn(params, batch)` is at most 0.

    `constrax.run` hands each batch to the optimizer; in your own loop call
    `update(..., batch=batch)`. To evaluate the family yourself, use `.given(batch)`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> family = cx.constraints.per_batch(lambda w, x: jnp.mean(w * x) - 1, size=1)
        >>> print(family.given(jnp.array([1.0, 3.0])).values(2.0))
        [3.]

    Args:
        fn: Returns a number, an array or a pytree of them.
        size: How many entries it returns, or their shape. Needed by methods that keep something
            for each constraint, such as a multiplier, since `init` sees no batch.
        equality: Ask for `fn(params, batch) == 0` instead.
        index: From a batch to the id of each entry, if `fn` returns one for each example. `size`
            is then the number of examples in the data, and the ids lie below it.
            `constrax.constrain` keeps a multiplier for each, and touches only the batch's.
    """
    build = Partial(_equality if equality else _inequality, checks.function("fn", fn))
    family = Streamed(build, checked_shape("size", size))
    if index is None:
        return family
    if size is None:
        raise ValueError("index needs size, the number of examples in the data")
    return family._replace(index=checks.function("index", index))


def streamed(build: Callable[[PyTree], Constraints], *, size: Size | None = None) -> Constraints:
    """A family that is built from each batch, so that there may be no end to the constraints.

    For rows `(a, b)` of equations: `streamed(lambda ab: linear(ab[0], ab[1], ab[1]))`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> family = cx.constraints.streamed(lambda A: cx.constraints.linear(A, upper=1))
        >>> print(family.given(jnp.eye(2)).values(jnp.array([3.0, 0.0])))
        [ 2. -1.]

    Args:
        build: From a batch to its family.
        size: As in `per_batch`.
    """
    return Streamed(checks.function("build", build), checked_shape("size", size))


def checked_shape(name: str, size: Size | None) -> tuple[int, ...] | None:
    """The shape that a declared size stands for. One constraint is a scalar."""
    if isinstance(size, tuple):
        return tuple(checks.count(name, length) for length in size)
    if size is None:
        return None
    return (length,) if (length := checks.count(name, size)) > 1 else ()


def streams_of(constraints: Constraints) -> list["Streamed"]:
    """The members of a family that are built from the batch."""
    return trees.find(constraints, lambda node: isinstance(node, Streamed))


def depends_on_batch(constraints: Constraints) -> bool:
    """Whether any member of a family is built from the batch."""
    return bool(streams_of(constraints))


def has_new_rows(constraints: Constraints, params: PyTree, batch: PyTree) -> bool:
    """Whether each batch brings rows of its own, as opposed to estimates of the same rows.

    It does if the rows multiply with the batch, or come from `streamed` without a size.
    """
    if any(stream.brings_rows for stream in streams_of(constraints)):
        return True
    grows = of_examples(lambda batch: zeros_like_output(constraints.given(batch), params), batch)
    if grows is not None and grows.any() != grows.all():
        warnings.warn(
            "one function returns both means and entries for each example, so the means too are "
            "made to hold on every batch; concatenate two families instead",
            stacklevel=2,
        )
    return grows is not None and bool(grows.any())


def zeros_like_output(family: Constraints, params: PyTree) -> PyTree:
    """Arrays in the shapes in which a family's constraints were written."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), family.output_types(params))


class UnknownSizeError(ValueError):
    """The size of a batch-dependent family was needed and not declared."""


class Streamed(Constraints):
    build: Partial
    declared: tuple[int, ...] | None = static()
    index: Partial | None = None

    @property
    def brings_rows(self) -> bool:
        """Whether its rows are known to be each batch's own, however many there are."""
        is_function = self.build.func in (_equality, _inequality)
        return self.index is not None or (self.declared is None and not is_function)

    def size(self, params: PyTree) -> int:
        if self.declared is None:
            raise UnknownSizeError(
                "this method must know the number of constraints before it sees a batch; pass "
                "size= to per_batch or streamed"
            )
        return math.prod(self.declared)

    def output_types(self, params: PyTree) -> PyTree:
        flat = super().output_types(params)
        return flat.update(shape=self.declared)

    def evaluate(self, params: PyTree) -> Rows:
        raise ValueError(
            "these constraints depend on a batch, which is not known here; use .given(batch), or "
            "a method that takes constraints from each batch (full_touch, sasc, add_lagrangian)"
        )

    def given(self, batch: PyTree) -> Constraints:
        if batch is None:
            raise ValueError(
                "these constraints depend on a batch; call update(..., batch=batch), or give "
                "constrax.run its data="
            )
        family = self.build(batch)
        check_family(family, "the result of build")
        return family


def _call(fn: Partial, batch: PyTree, params: PyTree) -> PyTree:
    return fn(params, batch)


def _inequality(fn: Partial, batch: PyTree) -> Constraints:
    return Function(Partial(_call, fn, batch), equality=False)


def _equality(fn: Partial, batch: PyTree) -> Constraints:
    return Function(Partial(_call, fn, batch), equality=True)
