"""Many constraints aggregated into fewer."""

import jax
import jax.numpy as jnp

from constrax._core import checks, reductions
from constrax._core.node import static
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Pullback, Rows, Wrapper, check_family, pick


def aggregate(
    constraints: Constraints, groups: int = 1, *, temperature: Scalar | None = None
) -> Constraints:
    """Replaces consecutive constraints by their maximum, or by a smooth bound on it.

    The maximum describes the same feasible set with fewer, costlier constraints, which cuts the
    bookkeeping of the sampling methods.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> family = cx.constraints.aggregate(cx.constraints.monotonic(5), 2)
        >>> print(family.values(jnp.array([0.0, 2.0, 1.0, 3.0, 6.0])))  # the worst of each two
        [ 1. -2.]

    Args:
        constraints: The family to aggregate.
        groups: How many constraints are left. Group sizes differ by at most one.
        temperature: If given, τ log Σ exp(cᵢ/τ) replaces the maximum. It is up to τ log(group size)
            larger, so it shrinks the feasible set, and empties it if there are equalities.
    """
    check_family(constraints)
    if temperature is not None:
        temperature = checks.scalar("temperature", temperature, above=0)
    return Groups(constraints, temperature, None, checks.count("groups", groups))


class Groups(Wrapper):
    temperature: Scalar | None
    # Of a subset of uneven groups: which of the members are not padding.
    present: jax.Array | None
    groups: int = static()

    def size(self, params: PyTree) -> int:
        return min(self.groups, self.family.size(params))

    def _members(self, groups: jax.Array, total: int) -> tuple[jax.Array, jax.Array | None]:
        """The members of some groups, one group a row, and which are not repeats for padding."""
        length, longer = divmod(total, min(self.groups, total))
        slots = jnp.arange(length + (longer > 0), dtype=jnp.int32)[None]
        if not longer:
            return groups[:, None] * length + slots, pick(self.present, groups)
        starts = (groups * length + jnp.minimum(groups, longer))[:, None]
        lengths = (length + (groups < longer))[:, None]
        return starts + jnp.minimum(slots, lengths - 1), slots < lengths

    def _table(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Values laid out one group a row, and their indices in the family."""
        total = values.shape[0]
        count = min(self.groups, total)
        members, present = self._members(jnp.arange(count, dtype=jnp.int32), total)
        table = pick(values, members) if total % count else values.reshape(count, -1)
        return table if present is None else jnp.where(present, table, -jnp.inf), members

    def totals(self, weights: jax.Array) -> jax.Array:
        """The sum over each group of non-negative weights, given one for each member."""
        return jnp.sum(jnp.maximum(self._table(weights)[0], 0), axis=1) if weights.size else weights

    def evaluate(self, params: PyTree) -> Rows:
        values = self.family.evaluate(params).values()
        if values.shape[0] == 0:
            return Rows(values)
        table, _ = self._table(values)
        if self.temperature is None:
            return Rows(reductions.largest(table, -jnp.inf))
        temperature = jnp.asarray(self.temperature, table.dtype)
        return Rows(temperature * jax.nn.logsumexp(table / temperature, axis=1))

    def _leaders(self, params: PyTree) -> tuple[Constraints, jax.Array]:
        """The most violated member of each group, and its value."""
        values = self.family.evaluate(params).values()
        table, members = self._table(values)
        leaders = members[:, 0] + reductions.first_largest(table)
        return self.family.subset(leaders, params), pick(values, leaders)

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        if self.temperature is not None or self.size(params) == 0:
            return super().linearize(params)
        alone = self.family.size(params) <= self.groups
        leaders, values = (self.family, None) if alone else self._leaders(params)
        rows, pullback = leaders.linearize(params)
        values = rows.values() if values is None else values
        return Rows(values), lambda weights: pullback(weights * rows.side())

    def gradient_norms(self, params: PyTree) -> jax.Array:
        if self.temperature is not None or self.size(params) == 0:
            return super().gradient_norms(params)
        return self._leaders(params)[0].gradient_norms(params)

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        members, present = self._members(indices, self.family.size(params))
        family = self.family.subset(members.reshape(-1), params)
        return Groups(family, self.temperature, present, indices.shape[0])


def is_maximum(family: object) -> bool:
    """Whether a family is an `aggregate` that holds exactly where all of its rows do."""
    return isinstance(family, Groups) and family.temperature is None
