"""Taking steps in blocks, and finding the last finite point without checking every step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.control import anyone
from constrax._core.types import PyTree
from constrax.loops import one_kernel
from constrax.loops.batches import Cursor, Source

_FIRST_BLOCK = 16

Step = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree, jax.Array]]
"""From parameters, optimizer state and batch to the next two and the loss."""


class Walker(NamedTuple):
    """One run as of its last finite step. Under `vmap`, each member has its own."""

    params: PyTree
    optimizer: optax.OptState
    cursor: Cursor
    loss_sum: jax.Array
    diverged: jax.Array


class Pace(NamedTuple):
    """What goes on when a member of a `vmap` stops, and so need not be batched.

    `counters` are the leaves of the optimizer's state that are not floating. While they are shared,
    so are the members' draws and the conditions of their loops.
    """

    cursor: Cursor
    counters: list[jax.Array | None]
    done: jax.Array
    block: jax.Array


def begin(params: PyTree, state: PyTree, cursor: Cursor, longest: int) -> tuple[Walker, Pace]:
    """What `walk` starts from."""
    no_loss = jnp.zeros((), trees.working_dtype(params))
    pace = Pace(cursor, _counters(state), jnp.int32(0), jnp.int32(min(_FIRST_BLOCK, longest)))
    return Walker(params, state, cursor, no_loss, jnp.bool_(False)), pace


def walk(
    step: Step,
    source: Source,
    start: tuple[Walker, Pace],
    until: jax.Array,
    *,
    longest: int,
    checks_loss: bool,
    fuse: bool,
    after_block: Callable[[jax.Array], None],
) -> tuple[Walker, Pace]:
    """Takes steps until `until` are done, or every member has diverged.

    A block that ends in a value that is not finite is thrown away and tried at half the length,
    down to the one step at fault. Blocks double again after each success.
    """

    def steps(carry: PyTree, drawn: PyTree, count: jax.Array) -> PyTree:
        def one(index: jax.Array, carry: PyTree) -> PyTree:
            params, state, value = step(carry[0], carry[1], source.batch(drawn, index))
            return params, state, carry[2] + value.astype(carry[2].dtype)

        return jax.lax.fori_loop(jnp.int32(0), count, one, carry)

    def block(carry: tuple[Walker, Pace]) -> tuple[Walker, Pace]:
        old, pace = carry
        count = jnp.minimum(pace.block, until - pace.done)
        first = (
            old.params,
            _with_counters(old.optimizer, pace.counters),
            jnp.zeros_like(old.loss_sum),
        )
        args = first, source.draw(pace.cursor, longest), count
        params, state, loss_sum = one_kernel.call(steps, *args) if fuse else steps(*args)

        finite = _finite(params, state, old.optimizer) & (
            jnp.isfinite(loss_sum) | (not checks_loss)
        )
        retry = anyone(~finite & ~old.diverged) & (count > 1)
        diverged = old.diverged | (~finite & ~retry)
        cursor, length = source.advance(pace.cursor, count), jnp.minimum(2 * pace.block, longest)
        new = params, state, cursor, old.loss_sum + loss_sum
        kept = jax.lax.cond(diverged | retry, lambda: old[:4], lambda: new)
        onwards = Pace(cursor, _counters(state), pace.done + count, length)
        pace = jax.lax.cond(retry, lambda: pace._replace(block=count // 2), lambda: onwards)
        after_block(pace.done)
        return Walker._make((*kept, diverged)), pace

    return jax.lax.while_loop(lambda c: (c[1].done < until) & anyone(~c[0].diverged), block, start)


def _counters(state: PyTree) -> list[jax.Array | None]:
    return [None if jnp.issubdtype(x.dtype, jnp.floating) else x for x in jax.tree.leaves(state)]


def _with_counters(state: PyTree, counters: list[jax.Array | None]) -> PyTree:
    leaves, structure = jax.tree.flatten(state)
    pairs = zip(leaves, counters, strict=True)
    return jax.tree.unflatten(structure, [leaf if new is None else new for leaf, new in pairs])


def _finite(params: PyTree, state: PyTree, before: PyTree) -> jax.Array:
    """Whether all is finite, but for state that never was (some optimizers start from infinity)."""
    flags = [jnp.isfinite(leaf) for leaf in jax.tree.leaves(params)]
    for new, old in zip(jax.tree.leaves(state), jax.tree.leaves(before), strict=True):
        if jnp.issubdtype(new.dtype, jnp.floating):
            flags.append(jnp.isfinite(new) | ~jnp.isfinite(old))
    # One reduction compiles faster than one for each leaf.
    return jnp.all(jnp.concatenate([flag.reshape(-1) for flag in flags]))
