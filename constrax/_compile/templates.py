"""Splitting a traced function into a template and the values that fill it.

`jax.jit` builds a function's arrays and numbers into its program. That keeps them alive, takes
long for a large matrix, and means compiling again for another learning rate. Here they become
arguments.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import internals
from constrax._compile.fingerprints import Description, Fingerprint, by_value
from constrax._compile.internals import is_literal

# The name under which `compiled` jits a driver, whose few constants never vary.
DRIVER = "driver"
# In half precision a reciprocal would be rounded too coarsely.
_RECIPROCALS = "float32", "float64"


class Lifted(NamedTuple):
    """A jaxpr whose first inputs take `values`, and its key, which leaves those out."""

    jaxpr: Any
    values: list[Any]
    key: Fingerprint


def lift(closed: Any, *, deep: bool = True) -> Lifted:
    """Makes variables of the constants and real literals; if `deep`, within control flow too."""
    jaxpr, description = closed.jaxpr, Description()
    variables, values = list(jaxpr.constvars), list(closed.consts)
    description.bind([*jaxpr.constvars, *jaxpr.invars])

    def variable_for(value: Any, aval: Any) -> Any:
        variables.append(internals.Var(aval))
        values.append(np.asarray(value, aval.dtype) if np.isscalar(value) else value)
        description.bind(variables[-1:])
        return variables[-1]

    def operands(name: str, atoms: list[Any]) -> list[Any]:
        return [
            variable_for(atom.val, atom.aval) if _varies(atom, name, place) else _detached(atom)
            for place, atom in enumerate(atoms)
        ]

    # Value numbering: an equation that repeats another shares its variables, so that XLA still
    # merges the two, as when the loss and a constraint evaluate one network.
    earlier: dict[Hashable, Any] = {}
    original: dict[Any, Any] = {}

    def plain(equation: Any) -> tuple[Any, Hashable]:
        operation = description.operation(equation)
        meaning = [
            by_value(atom.val) if is_literal(atom) else original.get(atom, atom)
            for atom in equation.invars
        ]
        name, atoms = equation.primitive.name, equation.invars
        lone_number = all(map(is_literal, atoms)) and any(_varies(a, name, 0) for a in atoms)
        if (twin := earlier.get((operation, *meaning))) is not None and not lone_number:
            original.update(zip(equation.outvars, twin.outvars, strict=True))
            pairs = zip(atoms, twin.invars, strict=True)
            atoms = [shared if is_literal(own) else own for own, shared in pairs]
            return equation.replace(invars=atoms), operation
        earlier[operation, *meaning] = equation.replace(invars=operands(name, atoms))
        return earlier[operation, *meaning], operation

    def opened(
        equation: Any, bodies: list[Any], rebuild: functools.partial[Any]
    ) -> tuple[Any, Hashable]:
        parts = [lift(body, deep=deep) for body in bodies]
        given = [
            variable_for(value, variable.aval)
            for part in parts
            for variable, value in zip(part.jaxpr.invars, part.values, strict=False)
        ]
        stand_in = internals.Primitive(equation.primitive.name)
        stand_in.multiple_results = True
        stand_in.bind = functools.partial(
            _evaluate, rebuild, [(p.jaxpr, len(p.values)) for p in parts]
        )
        atoms = given + operands(stand_in.name, equation.invars)
        operation = description.opened(equation, [part.key for part in parts], rebuild.args)
        return equation.replace(primitive=stand_in, invars=atoms, params={}), operation

    equations = []
    for equation in map(_without_division, jaxpr.eqns):
        inside = _inside(equation, deep)
        lifted, operation = plain(equation) if inside is None else opened(equation, *inside)
        description.use(operation, lifted.invars)
        description.bind(lifted.outvars)
        equations.append(lifted)
    results = operands("return", jaxpr.outvars)
    description.use("return", results)
    inputs, names = [*variables, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    template = internals.Jaxpr([], inputs, results, equations, jaxpr.effects, names)
    return Lifted(template, values, description.finish())


def _detached(atom: Any) -> Any:
    # A literal may be a view of the user's array, which may change while the template lives.
    if is_literal(atom) and isinstance(atom.val, np.ndarray):
        return internals.Literal(atom.val.copy(), atom.aval)
    return atom


def _without_division(equation: Any) -> Any:
    """Division by a literal as a product, which XLA would make of it: faster, and rounded alike."""
    if equation.primitive.name != "div":
        return equation
    dividend, divisor = equation.invars
    if not is_literal(divisor) or divisor.aval.shape or divisor.aval.dtype.name not in _RECIPROCALS:
        return equation
    with np.errstate(divide="ignore", over="ignore"):
        inverse = internals.Literal(
            np.reciprocal(divisor.aval.dtype.type(divisor.val)), divisor.aval
        )
    product = _product()
    return equation.replace(
        primitive=product.primitive, params=product.params, invars=[dividend, inverse]
    )


@functools.cache
def _product() -> Any:
    x = jax.ShapeDtypeStruct((), np.float32)
    return jax.make_jaxpr(jax.lax.mul)(x, x).eqns[0]


def _varies(atom: Any, operation: str, place: int) -> bool:
    """Whether an operand is a literal that may differ next time, and is no help to the compiler."""
    if not is_literal(atom):
        return False
    if atom.aval.shape:
        return True
    if not jnp.issubdtype(atom.aval.dtype, jnp.floating) or not np.isfinite(atom.val):
        return False
    if operation in ("broadcast_in_dim", "pad"):
        return bool(atom.val != 0)
    # XLA turns these powers into products and roots.
    return not (operation == "pow" and place == 1 and atom.val in (-1, -0.5, 0.5, 1, 2, 3))


def _inside(equation: Any, deep: bool) -> tuple[list[Any], functools.partial[Any]] | None:
    """The bodies of an equation that is to be opened, and how to put it together from them."""
    name, params = equation.primitive.name, equation.params
    if name == "jit" and _hides_arrays(equation):
        return [params["jaxpr"]], functools.partial(_call)
    if deep and name == "cond" and set(params) == {"branches"}:
        return list(params["branches"]), functools.partial(_switch)
    if deep and name == "while":
        counts = params["cond_nconsts"], params["body_nconsts"]
        return [params["cond_jaxpr"], params["body_jaxpr"]], functools.partial(_loop, *counts)
    if deep and name == "scan" and (sizes := internals.scan_sizes(params)) is not None:
        options = params["length"], params["reverse"], params["unroll"]
        return [params["jaxpr"]], functools.partial(_scan, *sizes, options)
    return None


def _hides_arrays(equation: Any) -> bool:
    """Whether this is a `jit` that keeps arrays to itself, where a trace does not collect them."""
    if equation.primitive.name != "jit" or equation.params["name"] == DRIVER:
        return False
    inner = equation.params["jaxpr"]
    literals = (atom for e in inner.jaxpr.eqns for atom in e.invars if is_literal(atom))
    arrays = bool(inner.consts) or any(atom.aval.shape for atom in literals)
    return arrays or any(map(_hides_arrays, inner.jaxpr.eqns))


def _evaluate(rebuild: Callable[..., Any], parts: list[tuple[Any, int]], *args: Any) -> list[Any]:
    bodies = []
    for jaxpr, count in parts:
        values, args = args[:count], args[count:]
        bodies.append(functools.partial(internals.eval_jaxpr, jaxpr, [], *values))
    return rebuild(bodies, *args)


def _call(bodies: list[Any], *args: Any) -> list[Any]:
    return bodies[0](*args)


def _switch(bodies: list[Any], index: jax.Array, *args: Any) -> list[Any]:
    return jax.lax.switch(index, bodies, *args)


def _loop(for_test: int, for_body: int, bodies: list[Any], *args: Any) -> list[Any]:
    (test, body), fixed = bodies, for_test + for_body
    return jax.lax.while_loop(
        lambda carry: test(*args[:for_test], *carry)[0],
        lambda carry: body(*args[for_test:fixed], *carry),
        list(args[fixed:]),
    )


def _scan(
    fixed: int, carried: int, options: tuple[Any, ...], bodies: list[Any], *args: Any
) -> list[Any]:
    def body(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*args[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    start, rows = list(args[fixed : fixed + carried]), list(args[fixed + carried :])
    carry, stacked = jax.lax.scan(body, start, rows, *options)
    return carry + stacked


@functools.cache
def supported() -> bool:
    """Whether this JAX's programs can be taken apart and put together as is done here."""

    def trial(x: jax.Array) -> jax.Array:
        x = jax.lax.while_loop(lambda x: x < 2.0, lambda x: jax.nn.relu(x) + 3.0, x)
        x = jax.lax.scan(lambda total, y: (total + x * y, y), x, jnp.ones(2, x.dtype))[0]
        return jax.lax.cond(x > 4.0, lambda: x / 5.0, lambda: x)

    if None in (internals.ClosedJaxpr, internals.Literal):
        return False
    try:
        x = jax.ShapeDtypeStruct((), np.float32)
        jaxpr, values, key = lift(jax.make_jaxpr(trial)(x))
        jax.eval_shape(lambda x: internals.eval_jaxpr(jaxpr, [], *values, x), x)
    except internals.TRACING_ERRORS:
        return False
    return key.has_rules
