"""Compiling a driver once, with the arrays that its functions close over passed as arguments.

`jax.jit` would build those arrays into the program as constants, which for a large matrix takes
longer than the run.
"""

import collections
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from constrax._core import checks
from constrax._core.transfer import auto_sharded
from constrax._core.types import PyTree

_CAPACITY = 64
_SETTINGS = "jax_enable_x64", "jax_default_matmul_precision"


class Program(NamedTuple):
    """A traced function: `run(constants, arrays)` gives the leaves of its result."""

    run: Any
    constants: list[Any]
    result: Any

    def __call__(self, arrays: list[Any]) -> PyTree:
        return jax.tree.unflatten(self.result, self.run(self.constants, arrays))


_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()


def call(
    fn: Callable[..., PyTree],
    *args: PyTree,
    fallback: dict[str, Hashable] | None = None,
    **static: Hashable,
) -> PyTree:
    """`fn(*args, **static)`, traced and compiled only the first time.

    Arrays and floats among the leaves of `args` are traced. Other leaves (functions, strings,
    integers) and the keyword arguments select the program, as static arguments of `jit` do.
    If XLA rejects the program, it is built again with `fallback` in place of those keywords.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(auto_sharded, args))
    traced = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
    arrays = [leaf for leaf, is_array in zip(leaves, traced, strict=True) if is_array]
    others = [leaf for leaf, is_array in zip(leaves, traced, strict=True) if not is_array]
    key = (
        fn,
        structure,
        tuple(jax.typeof(x) if t else _identity(x) for x, t in zip(leaves, traced, strict=True)),
        tuple(static.items()),
        *(getattr(jax.config, setting) for setting in _SETTINGS),
    )
    try:
        program = _programs.get(key)
    except TypeError:
        key, program = None, None  # type: ignore[assignment]
    if program is not None:
        _programs.move_to_end(key)
        return program(arrays)

    def attempt(static: dict[str, Hashable]) -> PyTree:
        def of_arrays(*arrays: jax.Array) -> PyTree:
            sources = iter(others), iter(arrays)
            return fn(*jax.tree.unflatten(structure, [next(sources[t]) for t in traced]), **static)

        program = _trace(of_arrays, arrays)
        result = program(arrays)
        if key is not None and not checks.is_traced(program.constants):
            _remember(key, program, others)
        return result

    try:
        return attempt(static)
    except jax.errors.JaxRuntimeError:
        if not fallback:
            raise
        return attempt(static | fallback)


def _trace(fn: Callable[..., PyTree], arrays: list[Any]) -> Program:
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*arrays)
    jaxpr = closed.jaxpr
    with jax.ensure_compile_time_eval():
        constants = [c if isinstance(c, jax.Array) else jax.device_put(c) for c in closed.consts]

    @jax.jit
    def driver(constants: list[Any], arrays: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, constants, *arrays)

    return Program(driver, constants, jax.tree.structure(shapes))


def _owner(leaf: Any) -> Any:
    # A bound method is a new object at every look-up.
    return leaf.__self__ if inspect.ismethod(leaf) else leaf


def _identity(leaf: Any) -> Any:
    if callable(leaf):
        return id(_owner(leaf)), getattr(leaf, "__func__", None)
    return type(leaf), leaf


def _remember(key: Hashable, program: Program, others: list[Any]) -> None:
    """Keeps a program, and the arrays it holds, no longer than the functions it came from."""
    try:
        for leaf in filter(callable, others):
            weakref.finalize(_owner(leaf), _programs.pop, key, None).atexit = False
    except TypeError:
        return
    _programs[key] = program
    while len(_programs) > _CAPACITY:
        _programs.popitem(last=False)
