"""What a method is given beside its problem, and what it gives back."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from constrax._core import watch
from constrax._core.control import choose, first_that_holds, is_one_of
from constrax._core.node import Node
from constrax._core.watch import Progress
from constrax._linalg.precision import rounding
from constrax.solver.model.problem import INFINITE_BOUND, Problem

AnyOutcome = TypeVar("AnyOutcome", bound="Outcome")


class Claim(enum.IntEnum):
    """Why a method stopped. It is no status: `verdict.judge` checks it first."""

    RUNNING = 0
    OPTIMAL = 1
    INFEASIBLE = 2  # The multipliers are a certificate.
    UNBOUNDED = 3  # x is feasible, and there is a ray.
    NOT_FINITE = 4  # At the first point.
    OUT_OF_STEPS = 5
    OUT_OF_TIME = 6
    STALLED = 7  # This method gets no further, and the next may try.
    PAUSED = 8  # It is time to look at the rows outside the working set.
    RAY = 9  # There is a ray, but no feasible point is known.


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        tol: The error that counts as converged.
        aim: The error to try for while that is cheap; at most `tol`.
        steps: The most steps, those of earlier methods included.
        watch: The name of the `watch`, if there is one.
        pause: On a working set, the share of the first error at which a method may pause.
        accepted: The error at which a first-order method's point goes to the judge.
    """

    tol: jax.Array
    aim: jax.Array
    steps: jax.Array
    watch: jax.Array | None = None
    pause: jax.Array | None = None
    accepted: jax.Array | None = None

    def is_late(self, progress: Progress) -> jax.Array:
        """See `watch.is_late`."""
        return jnp.bool_(False) if self.watch is None else watch.is_late(self.watch, progress)


class Ray(NamedTuple):
    """A point far out, and the direction in which the loss goes on falling from it."""

    origin: jax.Array
    direction: jax.Array

    def far_from(self, x: jax.Array) -> jax.Array:
        """A point so far along the direction that only a row's slope along it counts."""
        step = self.direction / jnp.max(jnp.abs(self.direction))
        return x + step * (INFINITE_BOUND / rounding(step))


class Outcome(Node):
    """Where a method ended, or where the next begins.

    Attributes:
        y: The multipliers of all outputs.
        claim: A `Claim`.
        loss: With the proximal term. NaN if the method does not know it, as for the next two.
        error: By the method's own stopping rule.
        infeasibility: The part of `error` that is due to violations.
        lengths: The size of each variable.
        ray: If one was found. Its origin is also where a certificate of infeasibility holds.
        warm: Whether the multipliers are worth starting from.
        scale: A size that the method has found, for its next run. NaN at first.
        points: The `pools.Points` that y belongs to. A method sees only rows, and gets none.
    """

    x: jax.Array
    y: jax.Array
    claim: jax.Array
    steps: jax.Array
    loss: jax.Array
    error: jax.Array
    infeasibility: jax.Array
    lengths: jax.Array
    ray: Ray
    warm: jax.Array
    scale: jax.Array
    points: tuple

    @staticmethod
    def start(x: jax.Array, y: jax.Array, *, warm: jax.Array | bool = False) -> "Outcome":
        """A solve that is about to begin at (x, y)."""
        unknown, zeros = jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x)
        return Outcome(
            x=x,
            y=y,
            claim=jnp.int32(Claim.RUNNING),
            steps=jnp.int32(0),
            loss=unknown,
            error=unknown,
            infeasibility=unknown,
            lengths=jnp.ones_like(x),
            ray=Ray(zeros, zeros),
            warm=jnp.asarray(warm, bool),
            scale=unknown,
            points=(),
        )

    def restarted(self, x: jax.Array, y: jax.Array, *, warm: jax.Array | bool = False) -> "Outcome":
        """A start at (x, y) that goes on from these steps."""
        start = Outcome.start(x, y, warm=warm)
        return start._replace(steps=self.steps, scale=self.scale, points=self.points)

    def fields(self) -> dict:
        """Those of `Outcome` itself, by name, to which a subclass adds its own."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Outcome)}

    def claiming(self, claim: jax.Array | Claim) -> Self:
        return self._replace(claim=jnp.asarray(claim, jnp.int32))

    def progress(self) -> Progress:
        return Progress(self.steps, self.loss, self.error, self.infeasibility)

    def stopped(self, limits: Limits, *, passed: jax.Array, finished: jax.Array | bool) -> Self:
        """With the claim of a method whose point has `passed`, or that has nothing left to try."""
        spent, late = self.steps >= limits.steps, limits.is_late(self.progress())
        claims = {
            Claim.OPTIMAL: passed & (finished | spent | late),
            Claim.OUT_OF_STEPS: spent,
            Claim.OUT_OF_TIME: late,
            Claim.STALLED: finished,
        }
        return self.claiming(first_that_holds(claims, Claim.RUNNING))

    def is_better(self, old: "Outcome", tol: jax.Array) -> jax.Array:
        """Ranks points that pass by error, other feasible ones by loss, the rest by violation."""
        feasible = (self.infeasibility <= tol) & (old.infeasibility <= tol)
        passing = (self.error <= tol) | (old.error <= tol)
        nearer = self.infeasibility <= old.infeasibility
        failing = jnp.where(feasible, self.loss <= old.loss, nearer)
        better = jnp.where(passing, self.error <= old.error, failing)
        return (better & ~jnp.isnan(self.error)) | jnp.isnan(old.error)


Solve = Callable[[Problem, Outcome, Limits], Outcome]
"""Every method: from a problem, a start and the limits to where it ended."""


def merged(old: AnyOutcome, new: AnyOutcome, tol: jax.Array) -> AnyOutcome:
    """The outcome of two runs in turn: the later one's steps and claim, and the better point."""
    # A run that could not start says nothing, and a feasible point refutes a local certificate.
    void = (new.claim == Claim.NOT_FINITE) & ~jnp.isnan(old.error)
    void |= (new.claim == Claim.INFEASIBLE) & (old.infeasibility <= tol)
    final = is_one_of(new.claim, Claim.OPTIMAL, Claim.INFEASIBLE, Claim.UNBOUNDED, Claim.RAY)
    kept = old._replace(steps=new.steps).claiming(jnp.where(void, Claim.STALLED, new.claim))
    return choose(~void & (final | new.is_better(old, tol)), new, kept)
