"""What each of JAX's primitives adds to the graph."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from constrax.certification import arithmetic, choices, curves
from constrax.certification.enclosures import Array
from constrax.certification.graph import Graph, Rule, numbered


class Varying(NamedTuple):
    """An array that depends on the point."""

    wires: Array


class UnsupportedError(Exception):
    """An operation that has no bound. The message names it."""


class Call(NamedTuple):
    """An equation of a jaxpr, with its operands: each is `Varying` or a constant."""

    graph: Graph
    equation: Any
    operands: list[Any]

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def wires(self) -> list[Array]:
        """Those of all operands."""
        return [wires_of(self.graph, operand) for operand in self.operands]

    def fixed(self, place: int, role: str) -> Any:
        """An operand that must not depend on the point."""
        if isinstance(self.operands[place], Varying):
            raise UnsupportedError(f"{self.equation.primitive.name} with a varying {role}")
        return self.operands[place]


Translation: TypeAlias = Callable[[Call], Any]

_FLOOR = functools.partial(arithmetic.staircase, below=1.0, above=0.0)
_CEIL = functools.partial(arithmetic.staircase, below=0.0, above=1.0)
_ROUND = functools.partial(arithmetic.staircase, below=0.5, above=0.5)


def wires_of(graph: Graph, value: Any) -> Array:
    """The wires of a varying array, or new ones for a constant."""
    return value.wires if isinstance(value, Varying) else graph.constant(value)


@functools.cache
def rounding_to(dtype: np.dtype) -> Rule:
    """The rule of a cast to a floating format."""
    info = jnp.finfo(dtype)
    return functools.partial(arithmetic.rounded, relative=float(info.eps), least=float(info.tiny))


def _elementwise(rule: Rule, order: int = 1) -> Translation:
    return lambda call: call.graph.apply(rule, *call.wires()[::order])


def _negate(call: Call) -> Array:
    return call.graph.apply(arithmetic.subtract, call.graph.constant(0), *call.wires())


def _divide(call: Call) -> Array:
    x, y = call.wires()
    return call.graph.multiply(x, call.graph.apply(curves.power(-1.0), y))


def _raised(graph: Graph, x: Array, exponent: float) -> Array:
    if not math.isfinite(exponent):
        raise UnsupportedError(f"pow with the exponent {exponent}")
    if exponent in (0, 1):
        return x if exponent else graph.constant(np.ones(x.shape))
    return graph.apply(curves.power(float(exponent)), x)


def _power(call: Call) -> Array:
    graph, (x, y), exponent = call.graph, np.broadcast_arrays(*call.wires()), call.operands[1]
    if isinstance(exponent, Varying):
        logarithm = graph.apply(curves.CURVES["log"], x)
        return graph.apply(curves.CURVES["exp"], graph.multiply(logarithm, y))
    exponents, result = np.broadcast_to(np.asarray(exponent, float), x.shape), x.copy()
    for each in np.unique(exponents):
        result[exponents == each] = _raised(graph, x[exponents == each], each)
    return result


def _sign(call: Call) -> Array:
    graph, (x,), zero = call.graph, call.wires(), call.graph.constant(0)
    sides = graph.apply(choices.greater, x, zero), graph.apply(choices.greater, zero, x)
    return graph.apply(arithmetic.subtract, *sides)


def _clamp(call: Call) -> Array:
    lower, x, upper = call.wires()
    return call.graph.apply(choices.minimum, call.graph.apply(choices.maximum, x, lower), upper)


def _select(call: Call) -> Array:
    flag, *cases = call.wires()
    if not isinstance(call.operands[0], Varying):
        return np.choose(np.asarray(call.operands[0], int), cases, mode="clip")
    if call.equation.invars[0].aval.dtype != bool or len(cases) != 2:
        raise UnsupportedError("select_n with a varying index")
    return call.graph.where(flag, cases[1], cases[0])


def _not(call: Call) -> Array:
    return call.graph.apply(choices.equal, *call.wires(), call.graph.constant(0))


def _is_finite(call: Call) -> Array:
    size = call.graph.apply(choices.absolute, *call.wires())
    return call.graph.apply(choices.greater, call.graph.constant(np.inf), size)


def _convert(call: Call) -> Array:
    (x,), graph = call.wires(), call.graph
    old, new = call.equation.invars[0].aval.dtype, call.equation.outvars[0].aval.dtype
    if old in (bool, new):
        return x
    if new == np.dtype(bool):
        return graph.apply(choices.unequal, x, graph.constant(0))
    if not jnp.issubdtype(new, jnp.floating):
        raise UnsupportedError(f"convert_element_type from {old} to {new}")
    if jnp.issubdtype(old, jnp.floating):
        before, after = jnp.finfo(old), jnp.finfo(new)
        if after.nmant >= before.nmant and after.nexp >= before.nexp:
            return x
    return graph.apply(rounding_to(new), x)


def _grouped(x: Array, *groups: tuple[int, ...]) -> Array:
    """An array with an axis for the other axes, and then one for each group of axes."""
    named = [axis for group in groups for axis in group]
    others = tuple(axis for axis in range(x.ndim) if axis not in named)
    lengths = [math.prod(x.shape[axis] for axis in group) for group in (others, *groups)]
    return x.transpose(*others, *named).reshape(lengths)


def _sum(call: Call) -> Array:
    return call.graph.total(_grouped(call.wires()[0], call.params["axes"]))


def _reduction(join: Callable[[Graph, Array, Array], Array]) -> Translation:
    def translate(call: Call) -> Array:
        x = _grouped(call.wires()[0], call.params["axes"])
        if not x.shape[1]:
            raise UnsupportedError(f"{call.equation.primitive.name} of nothing")
        while half := x.shape[1] // 2:
            pairs = join(call.graph, x[:, :half], x[:, half : 2 * half])
            x = np.concatenate([pairs, x[:, 2 * half :]], axis=1)
        return x

    return translate


def _cumulative_sum(call: Call) -> Array:
    (x,), axis = call.wires(), call.params["axis"]
    places = _grouped(numbered(x.shape), (axis,))
    pairs = (np.triu_indices if call.params["reverse"] else np.tril_indices)(x.shape[axis])
    return call.graph.combine(x, 1, places[:, pairs[0]], places[:, pairs[1]], x.size)


def _dot(call: Call) -> Array:
    """Each operand is arranged as (its free axes, the batch, the contracted axes)."""
    contracted, batch = call.params["dimension_numbers"]
    x, y = (
        _grouped(v.wires if isinstance(v, Varying) else np.asarray(v, float), *groups)
        for v, *groups in zip(call.operands, batch, contracted, strict=True)
    )
    rows = numbered((x.shape[1], len(x), len(y)))

    def paired(x: Array, y: Array) -> tuple[Array, Array]:
        return x.swapaxes(0, 1)[:, :, None], y.swapaxes(0, 1)[:, None]

    if not isinstance(call.operands[0], Varying):
        wires, (weights, columns) = y, paired(x, numbered(y.shape))
    elif not isinstance(call.operands[1], Varying):
        wires, (columns, weights) = x, paired(numbered(x.shape), y)
    else:
        return call.graph.total(call.graph.multiply(*paired(x, y)))
    return call.graph.combine(wires, weights, rows[..., None], columns, rows.size)


ARITHMETIC: dict[str, Translation] = {
    **{name: _elementwise(curve) for name, curve in curves.CURVES.items()},
    "add": _elementwise(arithmetic.add),
    "add_any": lambda call: call.graph.add(*call.wires()),
    "ceil": _elementwise(_CEIL),
    "cumsum": _cumulative_sum,
    "div": _divide,
    "dot_general": _dot,
    "floor": _elementwise(_FLOOR),
    "integer_pow": lambda call: _raised(call.graph, call.wires()[0], call.params["y"]),
    "mul": lambda call: call.graph.multiply(*call.wires()),
    "pow": _power,
    "reduce_prod": _reduction(Graph.multiply),
    "reduce_sum": _sum,
    "round": _elementwise(_ROUND),
    "sub": _elementwise(arithmetic.subtract),
    "abs": _elementwise(choices.absolute),
    "neg": _negate,
    "sign": _sign,
}
"""For floating results only: integers wrap around, and their division truncates."""

LOGIC: dict[str, Translation] = {
    "and": _elementwise(choices.minimum),
    "not": _not,
    "or": _elementwise(choices.maximum),
    "reduce_and": _reduction(lambda graph, x, y: graph.apply(choices.minimum, x, y)),
    "reduce_or": _reduction(lambda graph, x, y: graph.apply(choices.maximum, x, y)),
    "xor": _elementwise(choices.unequal),
}
"""For booleans only: on integers these work bit by bit."""

CHOICES: dict[str, Translation] = {
    "clamp": _clamp,
    "convert_element_type": _convert,
    "eq": _elementwise(choices.equal),
    "ge": _elementwise(choices.at_least),
    "gt": _elementwise(choices.greater),
    "is_finite": _is_finite,
    "le": _elementwise(choices.at_least, order=-1),
    "lt": _elementwise(choices.greater, order=-1),
    "max": _elementwise(choices.maximum),
    "min": _elementwise(choices.minimum),
    "ne": _elementwise(choices.unequal),
    "reduce_max": LOGIC["reduce_or"],
    "reduce_min": LOGIC["reduce_and"],
    "select_n": _select,
}
