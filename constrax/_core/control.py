"""Control flow that stays lazy under `vmap`, and loops that reverse mode can pass through."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import optax

from constrax._core import varying
from constrax._core.checks import is_traced

T = TypeVar("T")

_reversible = contextvars.ContextVar("reversible", default=False)


@jax.custom_batching.custom_vmap
def anyone(flag: jax.Array) -> jax.Array:
    """`flag`; under `vmap`, whether it holds for any member, as a value that is not batched."""
    return flag


@anyone.def_vmap
def _anyone_batched(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return anyone(jnp.any(flag)), False


def run_if(flag: jax.Array, fn: Callable[[T], T], operand: T) -> T:
    """`fn(operand)` where `flag` holds, else `operand`.

    `lax.cond` on a batched flag runs both branches at every call. A loop of zero or one trips runs
    its body only when some member of the batch asks for it. The costly work must depend on the
    operand, or the compiler may move it out of the loop.
    """
    if not is_traced(flag):
        # Outside `jit` the loop would be compiled again at every call.
        return fn(operand) if flag else operand
    fn, operand = _settled(fn, operand, flag)
    if _reversible.get():
        return jax.lax.cond(
            anyone(flag), lambda x: jax.lax.cond(flag, fn, lambda x: x, x), lambda x: x, operand
        )
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.zeros_like(flag), fn(carry[1])), (flag, operand)
    )[1]


def computed_if(flag: jax.Array, fn: Callable[[], T]) -> T:
    """`fn()` where `flag` holds, else zeros. Under `vmap` it runs only if some member asks."""
    if not is_traced(flag) and flag:
        return fn()
    program, types = jax.make_jaxpr(fn, return_shape=True)()
    zeros = jax.tree.map(jnp.zeros_like, types)
    if not is_traced(flag):
        return zeros

    def computed() -> T:
        leaves = jax.extend.core.jaxpr_as_fun(program)()
        return optax.tree.where(flag, jax.tree.unflatten(jax.tree.structure(types), leaves), zeros)

    if varying.mesh_axes():
        zeros = varying.like(zeros, jax.eval_shape(computed))
    return jax.lax.cond(anyone(flag), computed, lambda: zeros)


def while_loop(going: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry may come to vary among the devices of a `shard_map`."""
    return jax.lax.while_loop(going, *_settled(body, start, None))


def _settled(fn: Callable[[T], T], start: T, flag: jax.Array | None) -> tuple[Callable[[T], T], T]:
    """`fn` and its argument, cast so that its result varies along the same axes of a mesh."""
    if not varying.mesh_axes():
        return fn, start
    start, before = jax.tree.map(lambda leaf: varying.along(leaf, varying.axes(flag)), start), None
    while before != (now := [*map(varying.axes, jax.tree.leaves(start))]):
        start, before = varying.like(start, jax.eval_shape(fn, start)), now
    return lambda carry: varying.like(fn(carry), start), start


@contextlib.contextmanager
def reversible() -> Iterator[None]:
    """Within it `run_if` is a `cond`, which reverse mode can pass but which copies its operand."""
    token = _reversible.set(True)
    try:
        yield
    finally:
        _reversible.reset(token)


def checkpointed_scan(body: Callable[[T], tuple[T, Any]], start: T, length: int) -> tuple[T, Any]:
    """A scan for which reverse mode keeps about 2 √length carries, and computes the rest again.

    It may call `body` up to √length times too often, and drops those outputs.
    """
    inner = max(1, math.isqrt(length))
    outer = -(-length // inner)

    def scan(fn: Callable[[T], tuple[T, Any]], count: int, carry: T) -> tuple[T, Any]:
        again = jax.checkpoint(fn, prevent_cse=False) if count > 1 else fn
        return jax.lax.scan(lambda carry, _: again(carry), carry, length=count)

    last, outputs = scan(lambda carry: scan(body, inner, carry), outer, start)
    return last, jax.tree.map(lambda x: x.reshape(outer * inner, *x.shape[2:])[:length], outputs)


def bounded_while(
    going: Callable[[T], jax.Array], body: Callable[[T], T], start: T, bound: int | None
) -> T:
    """`lax.while_loop`. Given a bound on its trips, one that reverse mode can pass through."""
    if bound is None:
        return jax.lax.while_loop(going, body, start)

    def trip(carry: T) -> tuple[T, None]:
        return jax.lax.cond(going(carry), body, lambda carry: carry, carry), None

    return checkpointed_scan(trip, start, max(bound, 1))[0]


def choose(flag: jax.Array, this: T, that: T) -> T:
    """One of two trees. A conditional compiles faster than a selection for each leaf."""
    return jax.lax.cond(flag, lambda: this, lambda: that)


def is_one_of(code: jax.Array, *codes: int) -> jax.Array:
    """For codes from 0 to 30, by one shift."""
    return (sum(1 << other for other in codes) >> code) & 1 == 1


def first_that_holds(conditions: dict, otherwise: jax.Array | int) -> jax.Array:
    """The first code whose condition holds."""
    found = jnp.asarray(otherwise, jnp.int32)
    for code, holds in reversed(conditions.items()):
        found = jnp.where(holds, jnp.int32(code), found)
    return found
