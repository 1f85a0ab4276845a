"""Smooth functions that JAX writes with kinks or bit masks, for the sake of their rounding.

A call is recognised by its whole program. Its name would prove nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from constrax._compile import inspection, internals
from constrax.certification import arithmetic, curves
from constrax.certification.enclosures import Array
from constrax.certification.primitives import Call, Translation


def _logaddexp(call: Call) -> Array:
    graph, (x, y) = call.graph, call.wires()
    softplus = graph.apply(curves.SOFTPLUS, graph.apply(arithmetic.subtract, x, y))
    return graph.apply(arithmetic.add, softplus, y)


def _gaussian(call: Call) -> Array:
    graph, (x,) = call.graph, call.wires()
    exponent = graph.apply(arithmetic.subtract, graph.constant(0), graph.multiply(x, x))
    return graph.apply(curves.CURVES["exp"], exponent)


# By JAX's name for the call: a function in which JAX makes it, and its translation.
_IDIOMS: dict[str, tuple[Callable[..., Any], Translation]] = {
    "logaddexp": (jnp.logaddexp, _logaddexp),
    "exp_neg_sq": (lambda x: jax.jvp(jax.lax.erfc, (x,), (x,)), _gaussian),
}


def recognised(equation: Any) -> Translation | None:
    """The translation of a call, if it is one of these."""
    name = inspection.custom_name(equation)
    if name not in _IDIOMS:
        return None
    maker, translation = _IDIOMS[name]
    try:
        model = jax.make_jaxpr(maker)(*(variable.aval for variable in equation.invars))
    except internals.TRACING_ERRORS:
        return None
    return translation if str(inspection.called(equation)) in _programs(model, name) else None


def _programs(closed: Any, name: str) -> list[str]:
    """Those of the calls of that name."""
    found = []
    for equation in closed.jaxpr.eqns:
        if (body := inspection.called(equation)) is not None:
            found += (
                [str(body)] if inspection.custom_name(equation) == name else _programs(body, name)
            )
    return found
