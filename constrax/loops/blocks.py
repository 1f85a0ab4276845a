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

FIRST_BLOCK = 16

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
    """What the members of a `vmap` share, so that no step pays for a batched loop condition."""

    cursor: Cursor
    done: jax.Array
    block: jax.Array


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
        args = (*old[:2], jnp.zeros_like(old.loss_sum)), source.draw(pace.cursor, longest), count
        params, state, loss_sum = one_kernel.call(steps, *args) if fuse else steps(*args)

        finite = _finite(params, state, old.optimizer) & (
            jnp.isfinite(loss_sum) | (not checks_loss)
        )
        retry = anyone(~finite & ~old.diverged) & (count > 1)
        cursor = source.advance(pace.cursor, jnp.where(retry, 0, count))
        diverged = old.diverged | (~finite & ~retry)
        new = Walker(params, state, cursor, old.loss_sum + loss_sum, diverged)
        walker = _choose(diverged | retry, old._replace(diverged=diverged), new)
        length = jnp.where(retry, count // 2, jnp.minimum(2 * pace.block, longest))
        pace = Pace(cursor, pace.done + jnp.where(retry, 0, count), length)
        after_block(pace.done)
        return walker, pace

    return jax.lax.while_loop(lambda c: (c[1].done < until) & anyone(~c[0].diverged), block, start)


def _choose(flag: jax.Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jax.lax.select(flag, x, y), a, b)


def _finite(params: PyTree, state: PyTree, before: PyTree) -> jax.Array:
    """Whether all is finite, but for state that never was (some optimizers start from infinity)."""
    flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(params)]
    for new, old in zip(jax.tree.leaves(state), jax.tree.leaves(before), strict=True):
        if jnp.issubdtype(new.dtype, jnp.floating):
            flags.append(jnp.all(jnp.isfinite(new) | ~jnp.isfinite(old)))
    return jnp.all(trees.flat(flags) > 0)
