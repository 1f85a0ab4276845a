"""Several families as one."""

import collections
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax

from constrax._core import reductions, trees
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, OnPart, Pullback, Rows, check_family, pick


def concatenate(*families: Constraints, **named: Constraints) -> Constraints:
    """All constraints of the families, numbered in the order given.

    A family that is passed by keyword has that name in `constrax.multipliers`,
    `constrax.violations`, `by_name` and a printed result. If it is a concatenation itself, its
    members are called "name/inner", where "inner" is their own name or their place.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> budget, rising = cx.constraints.linear([1, 1, 1], upper=4), cx.constraints.monotonic(3)
        >>> print(cx.constraints.concatenate(budget, rising).values(jnp.array([1.0, 3.0, 2.0])))
        [ 2. -2.  1.]
    """
    members = (*families, *named.values())
    for family in members:
        check_family(family, "each of families")
    if len(members) == 1 and not named:
        return members[0]
    joined = Concatenation(members, (*(None for _ in families), *named) if named else ())
    names = labels(names_of(joined))
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(
            f"two families are called {repeated[0]!r}; rename one. One without a name is called by "
            "its place"
        )
    return joined


def by_name(constraints: Constraints, vector: jax.Array, params: PyTree) -> dict[str, PyTree]:
    """A number for each constraint, split by name and in the shapes of the members' outputs.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> family = cx.constraints.concatenate(
        ...     budget=cx.constraints.inequality(lambda x: x.sum() - 4),
        ...     ceiling=cx.constraints.inequality(lambda x: x - 1),
        ... )
        >>> x = jnp.eye(2)
        >>> print(cx.constraints.by_name(family, family.values(x), x)["ceiling"])
        [[ 0. -1.]
         [-1.  0.]]

    Args:
        constraints: A family. A member without a name is listed under its place, such as "0".
        vector: Such as `constraints.values(params)`, or the multipliers of `constrax.minimize`.
        params: Supplies shapes only.
    """
    check_family(constraints)
    params = trees.as_floats(params)
    types = [member.output_types(params) for member in members_of(constraints)]
    if jnp.shape(vector) != (trees.size(types),):
        raise ValueError(
            f"vector has shape {jnp.shape(vector)}; it needs one entry for each of the "
            f"{trees.size(types)} constraints"
        )
    return dict(zip(labels(names_of(constraints)), trees.arranged(vector, types), strict=True))


def in_order(constraints: Constraints, entries: PyTree) -> PyTree:
    """A dictionary of `by_name` as a tuple in the members' order, or the only member's entry.

    JAX would sort its keys. Anything else is left as it is.
    """
    keys = labels(names_of(constraints))
    if not isinstance(entries, dict) or set(entries) != set(keys):
        return entries
    return entries[keys[0]] if len(keys) == 1 else tuple(entries[key] for key in keys)


def members_of(family: Constraints) -> list[Constraints]:
    """The families that were concatenated, however deeply, in order."""
    if isinstance(family, Concatenation):
        return [inner for member in family.members for inner in members_of(member)]
    if isinstance(family, OnPart):
        return [family._replace(family=inner) for inner in members_of(family.family)]
    return [family]


def names_of(family: Constraints) -> list[str | None]:
    """The name of each of `members_of(family)`, or None."""
    if isinstance(family, OnPart):
        return names_of(family.family)
    if not isinstance(family, Concatenation):
        return [None]
    found: list[str | None] = []
    for name, member in itertools.zip_longest(family.names, family.members):
        inner = names_of(member)
        if name is not None:
            inner = [name] if inner == [None] else [f"{name}/{label}" for label in labels(inner)]
        found += inner
    return found


def labels(names: Sequence[str | None]) -> list[str]:
    """The names, and the places of the members that have none."""
    return [str(place) if name is None else name for place, name in enumerate(names)]


class Union(Constraints):
    """Members whose rows are merged by `_merge`; `_share` is its transpose."""

    members: tuple[Constraints, ...]

    def _merge(self, vectors: list[jax.Array], params: PyTree) -> jax.Array:
        raise NotImplementedError

    def _share(self, weights: jax.Array, params: PyTree) -> list[jax.Array]:
        raise NotImplementedError

    def _merge_rows(self, parts: list[Rows], params: PyTree) -> Rows:
        output = self._merge([rows.output for rows in parts], params)
        lower, upper = (self._merge([rows.bounds()[i] for rows in parts], params) for i in (0, 1))
        return Rows(output, None if all(rows.lower is None for rows in parts) else lower, upper)

    def evaluate(self, params: PyTree) -> Rows:
        return self._merge_rows([member.evaluate(params) for member in self.members], params)

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        parts = [member.linearize(params) for member in self.members]

        def pullback(weights: jax.Array) -> PyTree:
            shares = zip(parts, self._share(weights, params), strict=True)
            gradients = [part[1](share) for part, share in shares]
            zeros = optax.tree.zeros_like(trees.widen(params))
            return functools.reduce(optax.tree.add, gradients, zeros)

        return self._merge_rows([rows for rows, _ in parts], params), pullback

    def gradient_norms(self, params: PyTree) -> jax.Array:
        return self._merge([member.gradient_norms(params) for member in self.members], params)


class Concatenation(Union):
    # Empty, or one for each member.
    names: tuple[str | None, ...] = static(default=())

    def _starts(self, params: PyTree) -> list[int]:
        return [0, *itertools.accumulate(member.size(params) for member in self.members)]

    def _merge(self, vectors: list[jax.Array], params: PyTree) -> jax.Array:
        return trees.flat(vectors).astype(trees.working_dtype(params))

    def _share(self, weights: jax.Array, params: PyTree) -> list[jax.Array]:
        return [weights[start:stop] for start, stop in itertools.pairwise(self._starts(params))]

    def size(self, params: PyTree) -> int:
        return self._starts(params)[-1]

    def violation(self, params: PyTree) -> jax.Array:
        params = trees.as_floats(params)
        each = [member.violation(params) for member in self.members]
        return reductions.largest(self._merge(each, params))

    def checks(self, params: PyTree) -> int:
        return sum(member.checks(params) for member in self.members)

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        members: list[Constraints] = []
        owners = jnp.zeros_like(indices)
        spans = itertools.pairwise(self._starts(params))
        for member, (start, stop) in zip(self.members, spans, strict=True):
            if stop > start:
                owners = jnp.where(indices >= start, len(members), owners)
                members.append(
                    member.subset(jnp.clip(indices - start, 0, stop - start - 1), params)
                )
        return Interleaved(tuple(members), owners)

    def warm_start(self, params: PyTree) -> PyTree:
        starts = tuple(member.warm_start(params) for member in self.members)
        return starts if jax.tree.leaves(starts) else ()

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        if not warm_start:
            return self, warm_start
        pairs = [m.near(params, w) for m, w in zip(self.members, warm_start, strict=True)]
        return self._replace(members=tuple(m for m, _ in pairs)), tuple(w for _, w in pairs)


class Interleaved(Union):
    """A subset of a concatenation: every member offers a row for each slot, and one owns it."""

    owners: jax.Array

    def _merge(self, vectors: list[jax.Array], params: PyTree) -> jax.Array:
        return jax.lax.select_n(self.owners, *vectors)

    def _share(self, weights: jax.Array, params: PyTree) -> list[jax.Array]:
        return [jnp.where(self.owners == i, weights, 0) for i in range(len(self.members))]

    def size(self, params: PyTree) -> int:
        return self.owners.shape[0]

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        members = tuple(member.subset(indices, params) for member in self.members)
        return Interleaved(members, pick(self.owners, indices))
