"""Control flow that stays lazy under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from constrax._core.checks import is_traced

T = TypeVar("T")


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
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.zeros((), bool), fn(carry[1])), (flag, operand)
    )[1]
