"""The gradient of a function that reads only a few entries of the parameters, in sparse form.

The function's trace is run with an array of positions beside each parameter. Indexing and
reshaping act on both. Whatever any other operation takes counts as read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from constrax._compile import internals
from constrax._core import trees
from constrax._core.types import PyTree

# These only move the entries of their first operand.
_PICKS = frozenset({"dynamic_slice", "gather", "slice", "split"})
_MOVES = _PICKS | {"broadcast_in_dim", "copy", "reshape", "rev", "squeeze", "transpose"}
_CALLS = frozenset({"jit", "pjit"})
# Merging repeated entries costs the square of their number.
_MOST_ENTRIES = 32


class Pattern(NamedTuple):
    """How many entries a function reads, and whether it is affine in them."""

    entries: int
    affine: bool


def pattern(fn: Callable[..., jax.Array], params: PyTree, *args: Any) -> Pattern | None:
    """That of the scalar `fn(params, *args)`; None if it reads many entries, or that is unknown."""
    try:
        (entries,) = jax.eval_shape(lambda p, *a: _run(fn, p, a, None)[1], params, *args).shape
        if not 0 < entries <= _MOST_ENTRIES:
            return None
        used = internals.reads(lambda p, *a: gradient(fn, p, *a)[1], params, *args)[0]
    except internals.TRACING_ERRORS:  # A fault of the function is raised where it is evaluated.
        return None
    return Pattern(entries, not any(jax.tree.leaves(used)))


def gradient(
    fn: Callable[..., jax.Array], params: PyTree, *args: Any
) -> tuple[jax.Array, jax.Array]:
    """Positions in `trees.flat(params)`, and the derivatives there. A repeated position gets 0."""
    like = jax.eval_shape(lambda: _run(fn, params, args, None)[1])
    shifts = jnp.zeros(like.shape, trees.working_dtype(params))
    slopes, columns = jax.grad(lambda s: _run(fn, params, args, s), has_aux=True)(shifts)
    # An index out of range may read a constant, whose position is −1.
    slopes, columns = jnp.where(columns < 0, 0, slopes), jnp.maximum(columns, 0)
    same = columns[:, None] == columns[None]
    repeated = jnp.any(jnp.tril(same, -1), axis=1)
    return columns, jnp.where(repeated, 0, jnp.sum(jnp.where(same, slopes[None], 0), axis=1))


class _Value(NamedTuple):
    """An array and, if it consists of entries of the parameters, their positions."""

    array: Any
    positions: jax.Array | None = None


def _run(
    fn: Callable[..., jax.Array], params: PyTree, args: Any, shifts: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The value with a shift added to each entry that is read, and the positions of those."""
    columns = [jnp.zeros(0, jnp.int32)]

    def read(value: _Value) -> Any:
        if value.positions is None:
            return value.array
        start = trees.size(columns)
        columns.append(value.positions.reshape(-1))
        if shifts is None:
            return value.array
        shift = shifts[start : trees.size(columns)].reshape(value.array.shape)
        return value.array + shift.astype(value.array.dtype)

    inputs, first = [], 0
    for leaf in jax.tree.leaves(params):
        positions = first + jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape)
        inputs.append(_Value(leaf, positions))
        first += leaf.size
    closed = jax.make_jaxpr(lambda *args: fn(*args))(params, *args)
    (output,) = _interpret(closed, inputs + list(map(_Value, jax.tree.leaves(args))), read)
    return read(output), jnp.concatenate(columns)


def _interpret(closed: Any, inputs: list[_Value], read: Callable[[_Value], Any]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, map(_Value, closed.consts), strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def look_up(atom: Any) -> _Value:
        return _Value(atom.val) if internals.is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(look_up, equation.invars))
        if name in _CALLS:
            results = _interpret(equation.params["jaxpr"], operands, read)
        elif name in _MOVES and operands[0].positions is not None:
            rest = list(map(read, operands[1:]))
            unfilled = {"fill_value": -1} if name == "gather" else {}
            arrays = _bind(equation, [operands[0].array, *rest])
            positions = _bind(equation, [operands[0].positions, *rest], **unfilled)
            results = list(map(_Value, arrays, positions))
        else:
            results = list(map(_Value, _bind(equation, list(map(read, operands)))))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(look_up, jaxpr.outvars))


def _bind(equation: Any, operands: list[Any], **changes: Any) -> list[Any]:
    found = equation.primitive.get_bind_params(equation.params | changes)
    functions, settings = ((), found) if isinstance(found, dict) else found
    results = equation.primitive.bind(*functions, *operands, **settings)
    return results if equation.primitive.multiple_results else [results]
