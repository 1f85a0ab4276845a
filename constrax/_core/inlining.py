"""Bringing out the arrays that a jitted function closes over."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from constrax._core.types import PyTree

_LARGE = 1024


def inlined(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn` of arrays, with those `jit` calls in it expanded that hold large constants.

    A trace collects the arrays that plain functions close over, but a nested `jit` keeps its own,
    where `compiled.call` could not turn them into arguments.
    """

    def expanded(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        results = _evaluate(closed, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return expanded


class _Expansion(core.Primitive):
    """Stands in for a `jit` equation, and evaluates its body in place."""

    multiple_results = True

    def bind(self, *args: Any, **params: Any) -> list[Any]:
        return _evaluate(params["jaxpr"], *args)


def _evaluate(closed: Any, *args: Any) -> list[Any]:
    equations = [
        equation.replace(primitive=_Expansion("expansion")) if _hides(equation) else equation
        for equation in closed.jaxpr.eqns
    ]
    return jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts, *args)


def _hides(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    large = any(getattr(constant, "size", 0) > _LARGE for constant in inner.consts)
    return large or any(map(_hides, inner.jaxpr.eqns))
