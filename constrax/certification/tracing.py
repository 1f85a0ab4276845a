"""From a function of a point to a `Program`, by way of its jaxpr."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import inspection
from constrax.certification import idioms, indexing, primitives
from constrax.certification.enclosures import HUGE
from constrax.certification.graph import Graph, Program
from constrax.certification.primitives import Call, Translation, UnsupportedError, Varying, wires_of

_ARITHMETIC = primitives.ARITHMETIC | {"scatter-add": indexing.scatter_add}

TRANSLATIONS = _ARITHMETIC | primitives.LOGIC | primitives.CHOICES | indexing.MOVES
"""By the name of the primitive."""


class _Unbounded(NamedTuple):
    """The result of an operation that has no bound. It does no harm unless an output needs it."""

    operation: str


def traced(fn: Callable[[jax.Array], jax.Array], dimension: int, dtype: np.dtype) -> Program:
    """The program of a function from a vector to a vector."""
    closed, graph = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((dimension,), dtype)), Graph(dimension)
    interpret = functools.partial(_interpret, graph)
    (result,) = inspection.interpreted(closed, [Varying(np.arange(dimension))], interpret)
    if isinstance(result, _Unbounded):
        raise NotImplementedError(
            f"certify has no bound for {result.operation}, which the constraint applies to "
            "something that depends on the point; write that step with the operations listed in "
            "docs/proofs.md, or search with constraints.worst_point"
        )
    return graph.finish(wires_of(graph, _stored(result, dtype)))


def _interpret(graph: Graph, equation: Any, operands: list[Any]) -> list[Any]:
    body = inspection.called(equation)
    unbounded = [x for x in operands if isinstance(x, _Unbounded)]
    varies = any(isinstance(x, Varying) for x in operands)
    if body is not None:
        if varies and not unbounded and (idiom := idioms.recognised(equation)):
            return _translated(graph, equation, operands, idiom)
        return inspection.interpreted(body, operands, functools.partial(_interpret, graph))
    if any(inspection.is_mutable(variable) for variable in equation.invars):
        # It would pass for a constant, whatever had been written to it.
        unbounded = [_Unbounded("a mutable array (jax.Ref)")]
    if unbounded:
        return unbounded[:1] * len(equation.outvars)
    if not varies:
        results = equation.primitive.bind(*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]
    try:
        return _translated(graph, equation, operands, _translation(equation))
    except UnsupportedError as error:
        return [_Unbounded(str(error))] * len(equation.outvars)


def _translation(equation: Any) -> Translation:
    name = equation.primitive.name
    if name not in TRANSLATIONS:
        raise UnsupportedError(f"the primitive {name}")
    kind = jnp.floating if name in _ARITHMETIC else bool if name in primitives.LOGIC else None
    dtypes = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
    for dtype in dtypes:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise UnsupportedError(f"{name} of {dtype}")
    if kind is not None and not jnp.issubdtype(dtypes[-1], kind):
        raise UnsupportedError(f"{name} of {dtypes[-1]}")
    return TRANSLATIONS[name]


def _stored(value: Any, dtype: np.dtype) -> Any:
    """A jaxpr may keep a constant in more digits than its type has."""
    return value if isinstance(value, Varying) else np.asarray(value).astype(dtype)


def _translated(
    graph: Graph, equation: Any, operands: list[Any], translate: Translation
) -> list[Any]:
    types = [variable.aval for variable in equation.outvars]
    dtype = types[0].dtype
    is_float = jnp.issubdtype(dtype, jnp.floating)
    graph.limit = min(float(jnp.finfo(dtype).max), HUGE) if is_float else HUGE
    stored = [_stored(x, v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True)]
    found = translate(Call(graph, equation, stored))
    # Half precision is too coarse to be taken for real arithmetic.
    computes = equation.primitive.name in (*_ARITHMETIC, "custom_jvp_call")
    if computes and jnp.finfo(dtype).bits < jnp.finfo(np.float32).bits:
        found = graph.apply(primitives.rounding_to(dtype), found)
    results = found if isinstance(found, list | tuple) else [found]
    return [Varying(np.reshape(x, aval.shape)) for x, aval in zip(results, types, strict=True)]
