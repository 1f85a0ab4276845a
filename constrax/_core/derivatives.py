"""Giving a function a derivative rule of its own, for arguments that are any pytrees."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from constrax._core.types import PyTree

Rule = Callable[[PyTree, tuple[bool, ...], list[Any]], tuple[PyTree, PyTree]]
"""`rule(argument, moves, tangents)` gives a result and its tangent. `moves` says which leaves of
the argument are differentiated, and `tangents` has an entry for each of those."""


def may_be_differentiated(tree: PyTree) -> bool:
    """Whether any real leaf is traced. What is traced by `jit` may be differentiated later."""
    return any(map(_is_real_tracer, jax.tree.leaves(tree)))


def split(tree: PyTree, chosen: Sequence[bool]) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """Some leaves of a tree, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, chosen, strict=True))
    rest = [None if taken else leaf for leaf, taken in pairs]

    def rebuild(values: list[Any]) -> PyTree:
        given = iter(values)
        filled = [next(given) if taken else leaf for leaf, taken in zip(rest, chosen, strict=True)]
        return jax.tree.unflatten(structure, filled)

    return [leaf for leaf, taken in pairs if taken], rebuild


def call_with_rule(fn: Callable[[PyTree], PyTree], rule: Rule, argument: PyTree) -> PyTree:
    """`fn(argument)`, differentiated by `rule`. Neither may close over a traced value.

    The rule is traced only if the call is differentiated, and makes no zeros for the other leaves.
    """
    if not may_be_differentiated(argument):
        return fn(argument)
    is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(argument)]
    traced, rebuild = split(argument, is_traced)

    @jax.custom_jvp
    def call(leaves: list[Any]) -> PyTree:
        return fn(rebuild(leaves))

    def call_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        given = iter(tangents[0])
        spread = [next(given) if traced else None for traced in is_traced]
        moves = tuple(
            not isinstance(tangent, SymbolicZero | None) and _is_real(tangent) for tangent in spread
        )
        result, moved = rule(rebuild(primals[0]), moves, list(itertools.compress(spread, moves)))
        return result, jax.tree.map(_tangent_of, result, moved)

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call(traced)


def nan_unless(valid: jax.Array, tangents: PyTree) -> PyTree:
    """Tangents that are NaN unless `valid`.

    In reverse mode a cotangent of zero stays zero, so that one failed member of a batch can be
    masked out of a loss.
    """

    def forward(_: Any, tangent: jax.Array) -> jax.Array:
        return jnp.where(valid, tangent, jnp.nan)

    def reverse(_: Any, cotangent: jax.Array) -> jax.Array:
        return jnp.where(valid | (cotangent == 0), cotangent, jnp.nan)

    def gated(tangent: jax.Array) -> jax.Array:
        if not _is_real(tangent):
            return tangent
        return jax.lax.custom_linear_solve(lambda v: v, tangent, forward, reverse)

    return jax.tree.map(gated, tangents)


def _tangent_of(value: jax.Array, tangent: Any) -> Any:
    """Inside `shard_map` even an integer's tangent must vary with it, which no array of it can."""
    return tangent if _is_real(value) else SymbolicZero(jax.typeof(value).to_tangent_aval())


def _is_real_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and _is_real(leaf)


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)
