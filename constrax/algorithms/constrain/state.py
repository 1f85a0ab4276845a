"""The state of `constrain`, and what can be read from it."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.climbing import Climbing
from constrax.algorithms.constrain.estimated import Estimated
from constrax.algorithms.constrain.examples import Examples
from constrax.algorithms.constrain.penalty import Outcome
from constrax.algorithms.constrain.pool import Pool
from constrax.algorithms.constrain.whole import Whole
from constrax.algorithms.constrain.working_set import WorkingSet
from constrax.constraints import Rows
from constrax.constraints.unions import labels
from constrax.transforms.averaging import RecentAverageState
from constrax.transforms.common import Tally

Rule: TypeAlias = Whole | Estimated | Examples | WorkingSet | Pool | Climbing | None
"""One member's multipliers, and what sets its penalty. None if it has no rows, or new ones."""


class Residual(NamedTuple):
    """What `value_and_grad`, which sees only the state, must know of a returned constraint.

    Attributes:
        bound: For the next call.
        final_bound: At the end of its schedule.
        is_equality: Whether the residual must equal its bound.
        is_due: Whether the next call measures.
        frozen: None for each frozen leaf and () for the others, so that it is known when tracing.
    """

    bound: jax.Array
    final_bound: jax.Array
    is_equality: jax.Array
    is_due: jax.Array
    frozen: tuple[tuple[()] | None, ...]

    def rows(self, output: jax.Array, *, final: bool = False) -> Rows:
        """The rows of a residual that has been laid flat."""
        bound = self.final_bound if final else self.bound
        return Rows(output - bound, jnp.where(self.is_equality, 0, jnp.full_like(bound, -jnp.inf)))


class Named(NamedTuple):
    """The state of a member with a name.

    Attributes:
        rule: As of any member.
        violations: As last seen, in the shape of the member's output.
        residual: None unless the loss returns the member.
    """

    rule: Rule
    violations: PyTree
    residual: Residual | None

    def after(self, outcome: Outcome) -> "Named":
        """The state once a step is done."""
        seen = trees.flat(self.violations)
        if outcome.values is None:
            seen = jnp.full_like(seen, outcome.violation)
        elif outcome.places is None:
            seen = jnp.maximum(outcome.values, 0)
        else:
            # The optimizer may skip a bad batch, whose rows may not come again for long.
            places = jnp.where(jnp.isfinite(outcome.values), outcome.places, seen.size)
            seen = seen.at[places].set(0, mode="drop").at[places].max(outcome.values, mode="drop")
        return self._replace(rule=outcome.rule, violations=trees.unflat(seen, self.violations))


Entry: TypeAlias = Rule | dict[str, Named]
"""The state of a member. A name is the one key of a dictionary, so that no leaf is a string."""


def opened(entry: Entry) -> tuple[str | None, Any, Rule]:
    """An entry's name, `Named` state and rule. Without a name, the first two are None."""
    if not isinstance(entry, dict):
        return None, None, entry
    ((name, named),) = entry.items()
    return name, named, named.rule


class Polished(NamedTuple):
    """The average put back where averaging moved it from, and the mean normal that does so."""

    answer: PyTree
    mean_normal: PyTree


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        inner: The wrapped optimizer's.
        response: How that optimizer responds to gradients, as a packed `Response`.
        members: An `Entry` for each concatenated family.
        warm_starts: What each family carries between steps.
        normals: A normal of `domain` and a subgradient of `prox`, for those that are given.
        average: Of the recent points, unless that is turned off. It also counts the calls.
        polished: None unless the average needs it, for a proximal term or a set that is not convex.
        worst_violation: As the last step saw it.
        checks: The constraints evaluated.
        seed: For the random draws.
    """

    inner: optax.OptState
    response: jax.Array
    members: tuple[Entry, ...]
    warm_starts: tuple[PyTree, ...]
    normals: tuple[PyTree, ...]
    average: RecentAverageState
    polished: Polished | None
    worst_violation: jax.Array
    checks: Tally
    seed: jax.Array

    @property
    def multipliers(self) -> PyTree:
        """What `constrax.multipliers` returns: with a grid or a region, a list by member."""
        members, worst = trees.unboxed((self.members, self.worst_violation))
        entries, none = [*map(opened, members)], jnp.zeros((*worst.shape, 0), worst.dtype)
        found = [_reported(rule, named, none) for _, named, rule in entries]
        names = [name for name, _, _ in entries]
        if any(name is not None for name in names):
            return dict(zip(labels(names), found, strict=True))
        if any(isinstance(rule, Pool | Climbing) for _, _, rule in entries):
            return found
        return jnp.concatenate([none, *found], axis=-1)

    def named(self) -> dict[str, Named]:
        """The members that have names."""
        entries = map(opened, trees.unboxed(self.members))
        return {name: named for name, named, _ in entries if name is not None}

    def named_violations(self) -> dict[str, PyTree]:
        """What `constrax.violations` returns."""
        return {name: named.violations for name, named in self.named().items()}

    def returned(self) -> dict[str, Any]:
        """The `Named` states of the members that the loss returns."""
        return {name: named for name, named in self.named().items() if named.residual is not None}

    def is_returned(self) -> bool:
        """Whether the loss returns all members."""
        return len(self.returned()) == len(self.members)

    def kept_answer(self) -> PyTree:
        """What `constrax.solution` returns; None if that is the last point."""
        return self.average.mean if self.polished is None else self.polished.answer


def _reported(rule: Rule, named: Named | None, none: jax.Array) -> PyTree:
    if isinstance(rule, Pool | Climbing):
        return rule.listed()
    if rule is None or (means := rule.mean_multipliers) is None:
        return none
    if named is None:
        return means
    # Under `vmap` every leaf has the runs' axes in front.
    runs = none.ndim - 1
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[runs:], x.dtype), named.violations)
    return trees.arranged(means, shapes)
