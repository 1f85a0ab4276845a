"""Keys that are equal only if two traced programs compute the same."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from constrax._compile import internals

# Of these equations only the function itself is compared: its rule is a new object at each trace.
_WITH_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Fingerprint:
    """A long key, hashed once.

    Attributes:
        has_rules: Whether the program holds a custom derivative, which the key leaves out.
    """

    def __init__(self, parts: Hashable, has_rules: bool = False) -> None:
        self._parts, self._hash, self.has_rules = parts, hash(parts), has_rules

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)


class Description:
    """A fingerprint in the making. Variables are numbered in the order in which they appear."""

    def __init__(self) -> None:
        self._parts: list[Hashable] = []
        self._numbers: dict[Any, int] = {}
        self._has_rules = False

    def bind(self, variables: list[Any]) -> None:
        """Adds variables that get their values here."""
        for variable in variables:
            self._numbers[variable] = len(self._parts)
            self._parts.append(variable.aval)

    def use(self, label: Hashable, atoms: list[Any]) -> None:
        """Adds an operation on variables and literals."""
        operands = (
            (atom.aval, by_value(atom.val)) if internals.is_literal(atom) else self._numbers[atom]
            for atom in atoms
        )
        self._parts.append((label, *operands))

    def operation(self, equation: Any) -> Hashable:
        """What an equation does to its operands."""
        name, params = equation.primitive.name, equation.params
        if name in _WITH_RULES:
            self._has_rules, params = True, {name: params[_WITH_RULES[name]]}
        elif name == "custom_vmap_call":
            params = params | {"rule": getattr(params["rule"], "rule", params["rule"])}
        settings = tuple((key, self._setting(value)) for key, value in params.items())
        return equation.primitive, settings, equation.ctx

    def opened(self, equation: Any, bodies: list[Fingerprint], settings: Hashable) -> Hashable:
        """`operation` for control flow whose bodies have been given keys of their own."""
        self._has_rules |= any(body.has_rules for body in bodies)
        return equation.primitive, tuple(bodies), settings, equation.ctx

    def _setting(self, value: Any) -> Any:
        if isinstance(value, internals.ClosedJaxpr | internals.Jaxpr):
            inner = fingerprint(value)
            self._has_rules |= inner.has_rules
            return inner
        if isinstance(value, tuple | list):
            return type(value), *map(self._setting, value)
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            return by_value(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def finish(self) -> Fingerprint:
        """The key."""
        return Fingerprint(tuple(self._parts), self._has_rules)


# JAX hands out one object for every call of a jitted function, so each is described once.
_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(program: Any) -> Fingerprint:
    """The key of a jaxpr, closed or not, with the values of its constants."""
    if (known := _known.get(program)) is not None:
        return known
    jaxpr, description = getattr(program, "jaxpr", program), Description()
    description.use(tuple(map(by_value, getattr(program, "consts", ()))), [])
    description.bind([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        description.use(description.operation(equation), equation.invars)
        description.bind(equation.outvars)
    description.use("return", jaxpr.outvars)
    _known[program] = description.finish()
    return _known[program]


def by_value(value: Any) -> Hashable:
    """A key for a number or an array, under which NaN equals NaN and −0 differs from 0."""
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return object()
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return value.dtype, by_value(jax.random.key_data(value))
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(content).digest() if array.ndim else content
