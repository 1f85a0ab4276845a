"""Rewriting small scatters as loops, which a single CPU kernel can hold."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_MOST_ROWS = 4096


def is_loopable(equation: core.JaxprEqn) -> bool:
    """Whether an equation sets or adds to a few whole rows of an array."""
    if equation.primitive.name not in ("scatter", "scatter-add"):
        return False
    operand, indices, updates = (_shape(variable) for variable in equation.invars)
    numbers, places = equation.params["dimension_numbers"], indices[:-1]
    return (
        tuple(numbers.scatter_dims_to_operand_dims) == tuple(numbers.inserted_window_dims) == (0,)
        and not numbers.operand_batching_dims
        and tuple(numbers.update_window_dims) == tuple(range(len(places), len(updates)))
        and updates == places + operand[1:]
        and 0 < math.prod(places) <= _MOST_ROWS
    )


def as_loops(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The program with every loopable scatter, however deeply nested, replaced by its loop."""
    return jaxpr.replace(eqns=[_rewritten(equation) for equation in jaxpr.eqns])


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
    if is_loopable(equation):
        adds = equation.primitive.name == "scatter-add"
        drops = equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        loop = jax.jit(functools.partial(_row_by_row, adds=adds, drops=drops))
        (call,) = jax.make_jaxpr(loop)(*(variable.aval for variable in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    def nested(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(nested, value))
        if isinstance(value, core.ClosedJaxpr) and _has_scatter(value.jaxpr):
            return core.ClosedJaxpr(as_loops(value.jaxpr), value.consts)
        return value

    return equation.replace(params={name: nested(v) for name, v in equation.params.items()})


def _has_scatter(jaxpr: core.Jaxpr) -> bool:
    return any(map(is_loopable, jaxpr.eqns)) or any(map(_has_scatter, core.subjaxprs(jaxpr)))


def _row_by_row(
    operand: jax.Array, indices: jax.Array, updates: jax.Array, *, adds: bool, drops: bool
) -> jax.Array:
    indices, updates = indices.reshape(-1), updates.reshape(-1, *operand.shape[1:])

    def row(array: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

    def write(position: jax.Array, operand: jax.Array) -> jax.Array:
        index = row(indices, position)
        old, new = row(operand, index), row(updates, position)
        new = old + new if adds else new
        new = jnp.where((index >= 0) & (index < len(operand)), new, old) if drops else new
        return jax.lax.dynamic_update_index_in_dim(
            operand, new, index, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(indices)), write, operand)
