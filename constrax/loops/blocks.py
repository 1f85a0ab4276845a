"""Taking steps in blocks, and finding the last finite point without checking every step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._compile import one_kernel
from constrax._compile.staging import Staged
from constrax._core import trees
from constrax._core.control import anyone, bounded_while
from constrax._core.types import PyTree
from constrax.loops.batches import Cursor, Source
from constrax.result import Cause

_FIRST_BLOCK = 16

STOPPED = -1


class Totals(NamedTuple):
    """The sums of the loss and the auxiliary values since a record.

    Steps are added to `partial`, and that to `earlier` at fixed steps. So a long sum keeps its
    digits, and its rounding does not depend on where blocks and calls happen to end.
    """

    earlier: dict[str, PyTree]
    partial: dict[str, PyTree]
    steps: jax.Array

    @classmethod
    def none(cls, step: Staged, zeros: Callable[..., Any] = jnp.zeros) -> "Totals":
        """Those of no step."""
        nothing = jax.tree.map(lambda value: zeros(value.shape, value.dtype), step.result[2])
        return cls(nothing, nothing, zeros((), jnp.int32))

    def means(self) -> dict[str, PyTree]:
        """The totals for each step."""
        count = jnp.maximum(self.steps, 1)
        return jax.tree.map(lambda a, b: (a + b) / count.astype(a.dtype), *self[:2])

    def opened(self, since_record: jax.Array, period: int) -> "Totals":
        """As the next step finds them."""
        zeros = optax.tree.zeros_like(self)
        folded = self._replace(earlier=optax.tree.add(*self[:2]), partial=zeros.partial)
        kept = optax.tree.where(since_record % period == 0, folded, self)
        return optax.tree.where(since_record == 0, zeros, kept)


class Walker(NamedTuple):
    """One run as of its last finite step. Under `vmap`, each member has its own.

    Attributes:
        totals: Since the record before that step.
        halt: 0 while the run goes on; then a `Cause`, or `STOPPED`.
    """

    params: PyTree
    optimizer: optax.OptState
    cursor: Cursor
    totals: Totals
    halt: jax.Array


class Pace(NamedTuple):
    """What goes on when a member of a `vmap` stops, and so need not be batched.

    `counters` are the leaves of the optimizer's state that are not floating. While they are shared,
    so are the members' draws and the conditions of their loops.
    """

    cursor: Cursor
    counters: list[jax.Array | None]
    done: jax.Array
    block: jax.Array


def begin(
    step: Staged, params: PyTree, state: PyTree, cursor: Cursor, longest: int
) -> tuple[Walker, Pace]:
    """What `walk` starts from."""
    zero = jnp.int32(0)
    pace = Pace(cursor, _counters(state), zero, jnp.int32(min(_FIRST_BLOCK, longest)))
    return Walker(params, state, cursor, Totals.none(step), zero), pace


def walk(
    step: Staged,
    source: Source,
    start: tuple[Walker, Pace],
    until: jax.Array,
    *,
    every: int,
    longest: int,
    fuse: bool,
    after_block: Callable[[jax.Array], None],
    bound: int | None = None,
) -> tuple[Walker, Pace]:
    """Takes steps until `until` are done, or every member has halted.

    A block that ends in a value that is not finite is thrown away and tried at half the length,
    down to the one step at fault. Blocks double again after each success.

    Args:
        step: From parameters, optimizer state and batch to the next two and what is to be summed.
        every: The sums start afresh after each multiple of so many steps.
        bound: The most steps, if reverse mode is to pass through them. Each is then a block.
    """
    # `optax.apply_if_finite` is there to survive a batch whose loss is not finite.
    survives = trees.find(start[0].optimizer, lambda s: isinstance(s, optax.ApplyIfFiniteState))

    def steps(carry: PyTree, means: PyTree, drawn: PyTree, count: jax.Array) -> PyTree:
        def one(index: jax.Array, carry: PyTree) -> PyTree:
            params, state, values = step(carry[0], carry[1], source.batch(drawn, index))
            return params, state, jax.tree.map(_added, carry[2], values, means)

        if bound is not None:
            return one(jnp.int32(0), carry)
        return jax.lax.fori_loop(jnp.int32(0), count, one, carry)

    def block(carry: tuple[Walker, Pace]) -> tuple[Walker, Pace]:
        old, pace = carry
        since_record = pace.done % every
        count = jnp.minimum(pace.block, until - pace.done)
        count = jnp.minimum(count, longest - since_record % longest)
        totals = old.totals.opened(since_record, longest)
        first = old.params, _with_counters(old.optimizer, pace.counters), totals.partial
        args = first, old.totals.means(), source.draw(pace.cursor, longest), count
        params, state, sums = one_kernel.call(steps, *args) if fuse else steps(*args)

        fault = _fault(None if survives else sums["loss"], params, state, old.optimizer)
        going = old.halt == 0
        retry = anyone(going & (fault != 0)) & (count > 1)
        halt = jnp.where(going & ~retry, fault, old.halt)
        cursor, length = source.advance(pace.cursor, count), jnp.minimum(2 * pace.block, longest)
        new = params, state, cursor, Totals(totals.earlier, sums, totals.steps + count)
        kept = jax.lax.cond((halt != 0) | retry, lambda: old[:-1], lambda: new)
        onwards = Pace(cursor, _counters(state), pace.done + count, length)
        pace = jax.lax.cond(retry, lambda: pace._replace(block=count // 2), lambda: onwards)
        after_block(pace.done)
        return Walker._make((*kept, halt)), pace

    def going(carry: tuple[Walker, Pace]) -> jax.Array:
        return (carry[1].done < until) & anyone(carry[0].halt == 0)

    return bounded_while(going, block, start, bound)


def _added(total: jax.Array, value: jax.Array, mean: jax.Array) -> jax.Array:
    # A value for each row of a short batch has no place in the sum, and leaves the mean as is.
    return total + (value if value.shape == total.shape else mean).astype(total.dtype)


def _counters(state: PyTree) -> list[jax.Array | None]:
    return [None if jnp.issubdtype(x.dtype, jnp.floating) else x for x in jax.tree.leaves(state)]


def _with_counters(state: PyTree, counters: list[jax.Array | None]) -> PyTree:
    leaves, structure = jax.tree.flatten(state)
    pairs = zip(leaves, counters, strict=True)
    return jax.tree.unflatten(structure, [leaf if new is None else new for leaf, new in pairs])


def _fault(loss: jax.Array | None, params: PyTree, state: PyTree, before: PyTree) -> jax.Array:
    """The `Cause`, apart from state that never was finite: some optimizers start from infinity."""
    flags = [(Cause.LOSS, jnp.bool_(True) if loss is None else jnp.isfinite(loss))]
    flags += [(Cause.PARAMETERS, jnp.isfinite(leaf)) for leaf in jax.tree.leaves(params)]
    for new, old in zip(jax.tree.leaves(state), jax.tree.leaves(before), strict=True):
        if jnp.issubdtype(new.dtype, jnp.floating):
            flags.append((Cause.STATE, jnp.isfinite(new) | ~jnp.isfinite(old)))
    # One reduction compiles faster than one for each leaf.
    codes = [(~finite).reshape(-1).astype(jnp.int8) * jnp.int8(cause) for cause, finite in flags]
    return jnp.max(jnp.concatenate(codes)).astype(jnp.int32)
