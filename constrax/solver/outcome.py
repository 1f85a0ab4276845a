"""What the solver's loops are told, and what they hand on."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from constrax.solver.problem import Point

T = TypeVar("T")

RUNNING = -1
PAUSED = -2
"""The point is good enough, or far enough, that the rows outside the working set need a look."""
STALLED = -3
"""More steps would not help."""
STRAINED = -4
"""Products with the derivatives are too slow a way to solve this problem."""
CROWDED = -5
"""A working set cannot settle the matter: all rows are needed."""


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        tol: The error that counts as converged.
        aim: The error to try for while that is cheap; at most `tol`.
        steps: The most steps.
    """

    tol: jax.Array
    aim: jax.Array
    steps: jax.Array


class Outcome(NamedTuple):
    """The best point of a run, and how the run ended.

    Attributes:
        lengths: The size of each variable there.
        home: A length within which the answer was expected; 0 until there is one.
        status: A `Status`, or one of this module's codes.
    """

    point: Point
    error: jax.Array
    loss: jax.Array
    violation: jax.Array
    lengths: jax.Array
    home: jax.Array
    status: jax.Array
    steps: jax.Array

    @classmethod
    def at(cls, point: Point, steps: jax.Array) -> "Outcome":
        unknown, zero = jnp.full((), jnp.nan, point.x.dtype), jnp.zeros((), point.x.dtype)
        lengths = jnp.ones_like(point.x)
        return cls(point, unknown, unknown, unknown, lengths, zero, jnp.int32(RUNNING), steps)


def choose(flag: jax.Array, this: T, that: T) -> T:
    return jax.lax.cond(flag, lambda: this, lambda: that)


def first_status(conditions: dict[int, jax.Array]) -> jax.Array:
    """The first status whose condition holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(holds, jnp.int32(code), status)
    return status
