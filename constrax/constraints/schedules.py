"""Bounds that move during training."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from constrax._core import checks
from constrax._core.part import Part
from constrax._core.types import PyTree, Rate, Scalar
from constrax.constraints.base import Constraints, OnPart, Pullback, Rows, Wrapper, check_family
from constrax.constraints.unions import Concatenation, members_of

# Beyond the end of any schedule, with room left for a schedule's own arithmetic in int32.
_LAST_STEP = np.int32(2**30)


def with_bound(constraints: Constraints, bound: Rate) -> Constraints:
    """A family whose bounds are moved by a number, or by an optax schedule of the step.

    `fn(params) <= 0` becomes `fn(params) <= bound(step)`, and likewise an equality. Outside an
    optimizer, as in `.violation(params)` and in the result of a run, the schedule's last value
    counts.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> tightening = optax.linear_schedule(4.0, 1.0, transition_steps=500)
        >>> budget = cx.constraints.with_bound(cx.constraints.inequality(jnp.sum), tightening)
        >>> print(budget.values(jnp.ones(3)))
        [2.]
    """
    check_family(constraints)
    bound = checks.scalar("bound", bound, schedule=True)
    if isinstance(constraints, Concatenation):
        members = tuple(with_bound(member, bound) for member in constraints.members)
        return constraints._replace(members=members)
    if isinstance(constraints, OnPart) and len(members_of(constraints)) > 1:
        return constraints._replace(family=with_bound(constraints.family, bound))
    schedule = checks.function("bound", bound) if callable(bound) else Partial(_constant, bound)
    return Scheduled(constraints, schedule, _LAST_STEP)


def _constant(bound: Scalar, step: jax.Array) -> Scalar:
    return bound


class Clock(NamedTuple):
    """The step at which a schedule is read next."""

    step: jax.Array


class Scheduled(Wrapper):
    schedule: Partial
    step: jax.Array | np.int32

    @property
    def bound(self) -> jax.Array:
        return jnp.asarray(self.schedule(self.step))

    def _moved(self, rows: Rows) -> Rows:
        return rows._replace(output=rows.output - self.bound.astype(rows.output.dtype))

    def evaluate(self, params: PyTree) -> Rows:
        return self._moved(self.family.evaluate(params))

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        rows, pullback = self.family.linearize(params)
        return self._moved(rows), pullback

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return self._replace(family=self.family.subset(indices, params))

    def gradient_norms(self, params: PyTree) -> jax.Array:
        return self.family.gradient_norms(params)

    def output_types(self, params: PyTree) -> PyTree:
        return self.family.output_types(params)

    def loosened(self, amount: Scalar) -> Constraints | None:
        return self.family.loosened(self.bound + amount)

    def warm_start(self, params: PyTree) -> PyTree:
        return Clock(jnp.zeros((), jnp.int32)), self.family.warm_start(params)

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        clock, inner = warm_start
        family, inner = self.family.near(params, inner)
        later = Clock(optax.safe_increment(clock.step))
        return self._replace(family=family, step=clock.step), (later, inner)


def unwrapped(member: Constraints, kind: type) -> Any:
    """A family of this kind, with `.on` and `with_bound` folded into its `fn`; or else None."""
    if isinstance(member, OnPart) and (inner := unwrapped(member.family, kind)) is not None:
        return inner._replace(fn=Partial(_on_part, member.part, inner.fn))
    if isinstance(member, Scheduled) and (inner := unwrapped(member.family, kind)) is not None:
        return inner._replace(fn=Partial(_above, member.bound, inner.fn))
    return member if isinstance(member, kind) else None


def _on_part(part: Part, fn: Partial, params: PyTree, *place: PyTree) -> PyTree:
    return fn(part.get(params), *place)


def _above(bound: jax.Array, fn: Partial, params: PyTree, *place: PyTree) -> PyTree:
    return jax.tree.map(lambda output: output - bound, fn(params, *place))
