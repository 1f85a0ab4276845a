"""Reading a function's program for kinks and zeros, and rewriting it more plainly."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend
import numpy as np

from constrax._compile import internals
from constrax._core.types import PyTree

_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k", "sqrt"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "argmax", "argmin"}
_STEPS = _KINKS | _COMPARISONS | {"sign", "floor", "ceil", "round"}
# A custom derivative around one of these is a smooth function made stable, as softplus is.
_SMOOTHING = {"exp", "log1p"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_BODIES = _CALLS | {"custom_vjp_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_LOOP_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}
# These give zero if their first operand is zero,
_ZERO_IF_FIRST = {
    *("broadcast_in_dim", "convert_element_type", "copy", "div", "neg", "pvary", "reduce_sum"),
    *("reshape", "reshard", "sharding_constraint", "slice", "squeeze", "transpose"),
    "constrax_retype",
}
# and these if all are.
_ZERO_IF_ALL = {"add", "add_any", "concatenate", "sub"}


def is_affine(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> bool:
    """Whether the program that differentiates `fn` never reads the point."""
    return not internals.reads(lambda x, v: jax.jvp(fn, (x,), (v,))[1], x, x)[0]


def has_kinks(fn: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Whether `fn` applies abs, a maximum, a sort or a root to something that depends on x."""
    jaxpr = _live(fn, x)
    return _applies(_KINKS, jaxpr, set(jaxpr.invars))


def has_steps(fn: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Whether `fn` compares or rounds something that depends on x, which no derivative shows."""
    jaxpr = _live(fn, x)
    return _applies(_STEPS, jaxpr, set(jaxpr.invars))


def has_callbacks(jaxpr: Any) -> bool:
    """Whether a program calls Python, which may raise where JAX would give NaN."""
    inner = internals.jaxprs_in_params or (lambda params: ())
    return any(
        "callback" in equation.primitive.name or any(map(has_callbacks, inner(equation.params)))
        for equation in jaxpr.eqns
    )


def _live(fn: Callable[[jax.Array], Any], x: jax.Array) -> Any:
    """The program without what its result does not need, such as a loss's auxiliary metrics."""
    jaxpr = jax.make_jaxpr(fn)(x).jaxpr
    if internals.dce_jaxpr is None:
        return jaxpr
    return internals.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]


def _applies(names: set[str], jaxpr: Any, varying: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        flags = [not internals.is_literal(v) and v in varying for v in equation.invars]
        if not any(flags) or name == "stop_gradient":
            continue
        varying.update(equation.outvars)
        if name in names:
            return True
        for inner, marks in _bodies(equation, flags):
            smooth = name.startswith("custom_") and _SMOOTHING & set(_names(inner))
            if not smooth and _applies(names, inner, set(itertools.compress(inner.invars, marks))):
                return True
    return False


def _bodies(equation: Any, flags: list[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """The programs that an equation runs, and which inputs of each vary if its own flagged do."""
    name, params = equation.primitive.name, equation.params
    if (inner := called(equation)) is not None:
        yield getattr(inner, "jaxpr", inner), flags
    elif name == "cond":
        yield from ((branch.jaxpr, flags[1:]) for branch in params["branches"])
    elif name in _LOOP_BODIES:
        body = params[_LOOP_BODIES[name]].jaxpr
        # From the second trip on, a real input may vary if the body gives one of its type.
        given = {v.aval for v in body.outvars if jax.dtypes.issubdtype(v.aval.dtype, np.inexact)}
        pairs = zip(body.invars, flags[len(flags) - len(body.invars) :], strict=True)
        yield body, [flag or variable.aval in given for variable, flag in pairs]


def _names(jaxpr: Any) -> Any:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if equation.primitive.name in _CALLS:
            yield from _names(equation.params[_CALLS[equation.primitive.name]].jaxpr)


def always_zero(fn: Callable[..., PyTree], *args: PyTree) -> tuple[bool, ...]:
    """For each leaf of the result, whether the program shows it to be zero for any arguments."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return tuple(_zeros(jaxpr, [False] * len(jaxpr.invars)))


def stay_zero(
    init: Callable[[], PyTree], step: Callable[..., tuple[PyTree, PyTree]], *args: PyTree
) -> tuple[bool, ...]:
    """`always_zero` of the first result of `step(state, *args)`, whose second is the next state."""
    first, state = jax.make_jaxpr(init, return_shape=True)()
    closed, (result, _) = jax.make_jaxpr(step, return_shape=True)(state, *args)
    zeros, count = _zeros(first.jaxpr, []), len(jax.tree.leaves(result))
    while True:
        found = _zeros(closed.jaxpr, zeros + [False] * (len(closed.jaxpr.invars) - len(zeros)))
        kept = [was and stays for was, stays in zip(zeros, found[count:], strict=True)]
        if kept == zeros:
            return tuple(found[:count])
        zeros = kept


def _zeros(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    known = {variable for variable, zero in zip(jaxpr.invars, inputs, strict=True) if zero}

    def is_zero(atom: Any) -> bool:
        return not np.any(atom.val) if internals.is_literal(atom) else atom in known

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(is_zero, equation.invars)]
        if name in _CALLS:
            outputs = _zeros(equation.params[_CALLS[name]].jaxpr, operands)
        elif name == "cond":
            each = (_zeros(branch.jaxpr, operands[1:]) for branch in equation.params["branches"])
            outputs = [*map(all, zip(*each, strict=True))]
        else:
            outputs = [
                (name in _ZERO_IF_FIRST and operands[0])
                or (name in _ZERO_IF_ALL and all(operands))
                or (name in ("mul", "dot_general") and any(operands))
                or (name == "integer_pow" and operands[0] and equation.params["y"] > 0)
                or (name == "select_n" and all(operands[1:]))
            ]
        known.update(v for v, zero in zip(equation.outvars, outputs, strict=False) if zero)
    return [*map(is_zero, jaxpr.outvars)]


def silenced(fn: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`fn` for arguments of these types, without the callbacks whose results it does not use."""
    closed, result = jax.make_jaxpr(fn, return_shape=True)(*args)
    quiet = jax.extend.core.jaxpr_as_fun(_silenced(closed))
    return lambda *args: jax.tree.unflatten(
        jax.tree.structure(result), quiet(*jax.tree.leaves(args))
    )


def _silenced(part: Any) -> Any:
    """A program, or a parameter of a primitive that may hold programs."""
    if type(part) is tuple:
        return tuple(map(_silenced, part))
    if not (isinstance(part, jax.extend.core.ClosedJaxpr) and part.effects):
        return part
    equations = []
    for equation in part.jaxpr.eqns:
        if equation.effects and not equation.outvars:
            continue
        params = {name: _silenced(value) for name, value in equation.params.items()}
        equations.append(equation.replace(params=params))
    return part.replace(jaxpr=part.jaxpr.replace(eqns=equations))


def flattened(
    fn: Callable[[jax.Array], jax.Array], x: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """`fn` with calls and sparse products written out, and all that is constant computed.

    Sparsity detection follows indices only if they are constants, and knows no BCOO primitive.
    """
    closed = jax.make_jaxpr(fn)(x)
    return lambda x: _evaluate(closed, x)[0]


def _evaluate(closed: Any, *args: Any) -> list[Any]:
    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return _evaluate(params[_CALLS[primitive.name]], *inputs)
        if (rule := internals.sparse_rule(primitive.name)) is not None:
            return _evaluate(jax.make_jaxpr(functools.partial(rule, **params))(*inputs), *inputs)
        with jax.ensure_compile_time_eval():
            found = primitive.bind(*inputs, **params)
        return found if primitive.multiple_results else [found]

    return interpreted(closed, args, apply)


def interpreted(
    program: Any, args: Sequence[Any], apply: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """The outputs of a jaxpr, closed or not, if `apply` gives those of each equation."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if internals.is_literal(variable) else values[variable]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def called(equation: Any) -> Any:
    """The jaxpr that an equation merely calls, whatever its derivative; or else None."""
    return equation.params.get(_BODIES.get(equation.primitive.name))


def is_mutable(variable: Any) -> bool:
    """Whether a variable of a jaxpr is a `jax.Ref`."""
    return hasattr(variable.aval, "inner_aval")


def custom_name(equation: Any) -> str:
    """The name of the `custom_jvp` function that an equation calls, or else an empty string."""
    if equation.primitive.name != "custom_jvp_call":
        return ""
    return called(equation).jaxpr.debug_info.func_name
