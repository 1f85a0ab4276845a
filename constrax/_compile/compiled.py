"""Compiling a driver once for each kind of problem, whatever its values."""

import contextlib
import enum
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from constrax._compile import guards, internals, manual_axes
from constrax._compile.cache import Cache
from constrax._compile.staging import Staged, is_dynamic, remembered, stage
from constrax._compile.templates import DRIVER
from constrax._core.node import Node
from constrax._core.transfer import as_it_is_now, auto_sharded, has_explicit_axes
from constrax._core.types import PyTree

# A program takes some megabytes.
_CAPACITY = 64

_programs = Cache("programs", _CAPACITY)


class Effort(enum.Enum):
    """How far LLVM optimises a program. A solver is hundreds of tiny kernels, which gain little.

    `LEAST` compiles three times as fast as `FULL`, and its loops are not vectorised. `SOME` saves a
    third of the time, and gathers and scatters are as fast as before.
    """

    LEAST, SOME, FULL = 0, 1, None


class _Rest(NamedTuple):
    """What is left of the arguments without their arrays: None stands for each of those."""

    structure: Any
    leaves: tuple[Any, ...]


def call(
    fn: Callable[..., PyTree],
    *args: PyTree,
    fallback: dict[str, Hashable] | None = None,
    effort: Effort = Effort.FULL,
    **static: Hashable,
) -> PyTree:
    """`fn(*args, **static)`, compiled only the first time. `fn` must close over nothing.

    Arrays and floats among the leaves of `args` are traced. Other leaves (strings, integers) and
    the keyword arguments select the program, as static arguments of `jit` do. Code among the
    arguments is best staged first; if some is not, the whole call is.
    If XLA rejects the program, it is built again with `fallback` in place of those keywords.
    A program that is part of a larger one is compiled with that one's `effort`.
    """
    rest, arrays = _split(args)
    effort = Effort.FULL if internals.transformed() else effort
    key = fn, rest, tuple(map(type, rest.leaves)), tuple(static.items()), effort
    plain = all(isinstance(leaf, int | str | enum.Enum | None) for leaf in rest.leaves)

    def attempt(static: dict[str, Hashable], arrays: list[Any]) -> PyTree:
        if plain and (program := _programs.get(key)) is not None:
            return program(arrays)
        if not plain or holds_code(rest.structure):
            return _prepared(fn, rest, static, arrays)()
        program = jax.jit(_of_arrays(fn, rest, static), compiler_options=options(effort) or None)
        result = program(arrays)
        _programs.put(key, program)
        return result

    try:
        return manual_axes.per_device(functools.partial(attempt, static), arrays)
    except jax.errors.JaxRuntimeError:
        if not fallback:
            raise
        _programs.drop(key)
        return attempt(static | fallback, arrays)


@functools.cache
def options(effort: Effort) -> dict[str, Any]:
    """Those of the options for this effort that this XLA knows."""
    if effort is Effort.FULL:
        return {}
    wanted = {"xla_backend_optimization_level": effort.value, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x).lower(0.0).compile({name: value})
            known[name] = value
    return known


def prepare(fn: Callable[..., PyTree], *args: PyTree, **static: Hashable) -> Callable[[], PyTree]:
    """Stages a whole call, and returns a function that makes it."""
    rest, arrays = _split(args)
    return _prepared(fn, rest, static, arrays)


def _prepared(
    fn: Callable[..., PyTree], rest: _Rest, static: dict[str, Hashable], arrays: list[Any]
) -> Callable[[], PyTree]:
    whole = remembered(functools.partial(_stage_whole, fn, rest, static), arrays)
    return functools.partial(call, Staged.__call__, whole, arrays)


def _split(args: PyTree) -> tuple[_Rest, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    if any(map(has_explicit_axes, leaves)):
        args = jax.tree.map(auto_sharded, args, is_leaf=lambda node: type(node) is Staged)
        leaves = jax.tree.leaves(args)
    rest = _Rest(structure, tuple(None if is_dynamic(leaf) else leaf for leaf in leaves))
    pairs = zip(leaves, rest.leaves, strict=True)
    return rest, [as_it_is_now(leaf) for leaf, other in pairs if other is None]


def _of_arrays(fn: Callable[..., PyTree], rest: _Rest, static: dict[str, Hashable]) -> Any:
    def driver(arrays: list[Any]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in rest.leaves]
        return fn(*jax.tree.unflatten(rest.structure, leaves), **static)

    driver.__name__ = DRIVER
    return driver


def _stage_whole(
    fn: Callable[..., PyTree], rest: _Rest, static: dict[str, Hashable], arrays: list[Any]
) -> Staged:
    # The numbers within a driver's own loops never vary, and help the compiler.
    return stage(_of_arrays(fn, rest, static), arrays, deep=False)


def holds_code(structure: Any) -> bool:
    """Whether a tree has a function of the user's in it, or a family, set or term of their own."""
    kind, settings = structure.node_data() or (object, ())
    if kind is Partial:
        blank = jax.tree.unflatten(structure, [None] * structure.num_leaves)
        if not guards.is_export(blank.func):
            return True
    elif issubclass(kind, Node) and (not guards.is_export(kind) or any(map(callable, settings))):
        return True
    return any(map(holds_code, structure.children()))
