"""Taking a family apart into smooth rows and cones, and joining their multipliers again."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import cast

import jax
import jax.numpy as jnp

from constrax._core import reductions, trees
from constrax._core.part import Part
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.groups import Groups, is_maximum
from constrax.constraints.proxies import Proxied
from constrax.constraints.schedules import Scheduled
from constrax.constraints.unions import Concatenation, concatenate
from constrax.prox import Term
from constrax.rates.family import Measured, Rates
from constrax.rates.held_out import Steered
from constrax.sets import Set
from constrax.sets.base import factors_of
from constrax.sets.tails import TailBound

_UNSOLVABLE: dict[type, str] = {
    Proxied: (
        "with_proxy, whose gradients are not those of its values; pass the proxy itself, or "
        "train with constrain"
    ),
    **dict.fromkeys((Measured, Rates, Steered), "rates, which jump; train with constrain"),
}


@dataclasses.dataclass(frozen=True)
class Composite:
    """A set or a proximal term h, applied to M(x).

    Attributes:
        image: M, from the parameters to a tree. None is the identity.
        like: A tree shaped like M(x).
        start: Where M(x) begins among the outputs.
    """

    h: Set | Term
    image: Callable[[PyTree], PyTree] | None
    like: PyTree
    start: int = 0

    @property
    def size(self) -> int:
        return trees.size(self.like)

    @property
    def is_read(self) -> jax.Array:
        """Which of its outputs h depends on."""
        leaves, read = jax.tree.leaves(self.like), self.h._positions(self.like)
        return jnp.concatenate([jnp.full(x.size, i in read) for i, x in enumerate(leaves)])

    @property
    def spread(self) -> Scalar:
        """The fewest outputs that share the force with which h balances the loss."""
        return self.h.spread(self.size) if isinstance(self.h, TailBound) else 1

    def of(self, vector: jax.Array) -> jax.Array:
        """Its part of a vector over the outputs."""
        return vector[self.start : self.start + self.size]

    def own(self, vector: jax.Array) -> jax.Array:
        """The same, with 0 for the leaves that h leaves free, which may have other sizes."""
        return jnp.where(self.is_read, self.of(vector), 0)

    def factors(self) -> list["Composite"]:
        """Those of a product of sets, each on the same outputs; or else itself."""
        return [dataclasses.replace(self, h=h) for h in factors_of(self.h)]

    def put(self, vector: jax.Array, part: jax.Array) -> jax.Array:
        """That vector with its part replaced."""
        return jnp.concatenate([vector[: self.start], part, vector[self.start + self.size :]])

    def prox(self, u: jax.Array, step: Scalar) -> jax.Array:
        return trees.flat(self.h.prox(trees.unflat(u, self.like), step))

    def value(self, u: jax.Array) -> jax.Array:
        """That of a proximal term."""
        return cast(Term, self.h).value(trees.unflat(u, self.like))


@dataclasses.dataclass(frozen=True)
class Members:
    """The innermost families of `whole`, each with its cone, or None if it is smooth."""

    whole: Constraints
    like: PyTree
    parts: tuple[tuple[Constraints, Composite | None], ...]

    @classmethod
    def of(cls, whole: Constraints, like: PyTree) -> "Members":
        # Raises the family's own error if it does not fit the parameters.
        jax.eval_shape(lambda: whole.evaluate(like))
        return cls(whole, like, tuple((f, _cone(f, like)) for f in _leaves(whole, ())))

    def smooth(self) -> list[Constraints]:
        return [family for family, cone in self.parts if cone is None]

    def cones(self) -> list[Composite]:
        return [cone for _, cone in self.parts if cone is not None]

    @property
    def plain(self) -> bool:
        """Whether the smooth rows are the constraints of `whole`, one for one."""
        return not self.cones() and not trees.find(self.whole, is_maximum)

    def cone_violation(self, params: PyTree) -> jax.Array:
        values = [family.values(params) for family, cone in self.parts if cone is not None]
        return reductions.largest(trees.flat(values))

    def join(self, params: PyTree, smooth: jax.Array, normals: list[jax.Array]) -> jax.Array:
        """The multipliers of `whole`, from those of the smooth rows and a normal of each cone."""
        shares, start, remaining = [], 0, iter(normals)
        for family, cone in self.parts:
            if cone is None:
                shares.append(smooth[start : start + family.size(params)])
                start += family.size(params)
                continue
            normal = trees.unflat(next(remaining), cone.like)
            if cone.image is None:
                shares.append(family.multipliers(params, normal))
            else:
                inner = family.family if isinstance(family, OnPart) else family
                shares.append(inner.multipliers(cone.image(params), normal))
        return _joined(self.whole, params, iter(shares).__next__).astype(smooth.dtype)

    def smooth_share(self, name: str, multipliers: jax.Array) -> jax.Array:
        """The multipliers of the smooth rows, from those that the argument `name` gives.

        They are zeros if `whole` has pooled some of them.
        """
        if multipliers.shape != ((count := self.whole.size(self.like)),):
            raise ValueError(
                f"{name} has multipliers of shape {multipliers.shape}, but there are {count} "
                "constraints; pass one for each"
            )
        multipliers = multipliers.astype(trees.working_dtype(self.like))
        sizes = [family.size(self.like) for family, _ in self.parts]
        if trees.find(self.whole, is_maximum):
            return jnp.zeros(concatenate(*self.smooth()).size(self.like), multipliers.dtype)
        shares = jax.lax.split(multipliers, sizes) if sizes else []
        kept = [s for s, (_, cone) in zip(shares, self.parts, strict=True) if cone is None]
        return trees.flat(kept).astype(multipliers.dtype)


def _cone(family: Constraints, like: PyTree) -> Composite | None:
    """A set of the parameters themselves is preferred: the answer then lies in it exactly."""
    if not family.size(like):
        return None
    whole_leaves = not isinstance(family, OnPart) or family.part.picks_leaves(like)
    if whole_leaves and (direct := family.as_set()) is not None:
        return Composite(direct, None, like)
    if (cone := family.as_cone()) is None:
        return None

    def image(params: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), family.image(params))

    dtype = trees.working_dtype(like)
    return Composite(cone, image, jax.eval_shape(image, like))


def _leaves(family: Constraints, path: tuple) -> Iterator[Constraints]:
    if reasons := [why for kind, why in _UNSOLVABLE.items() if isinstance(family, kind)]:
        raise TypeError(f"constraints cannot be solved for: it holds {reasons[0]}")
    if isinstance(family, Concatenation):
        for member in family.members:
            yield from _leaves(member, path)
    elif isinstance(family, OnPart):
        yield from _leaves(family.family, path + family.part.path)
    elif isinstance(family, Groups) and is_maximum(family):
        yield from _leaves(family.family, path)
    elif isinstance(family, Scheduled) and (cone := family.loosened(0)) is not None:
        yield from _leaves(cone, path)
    else:
        yield OnPart(family, Part(path)) if path else family


def _joined(family: Constraints, params: PyTree, take: Callable[[], jax.Array]) -> jax.Array:
    """Visits the leaves in the order of `_leaves`."""
    if isinstance(family, Concatenation):
        return trees.flat([_joined(member, params, take) for member in family.members])
    if isinstance(family, OnPart):
        return _joined(family.family, family.part.get(params), take)
    if isinstance(family, Groups) and is_maximum(family):
        return family.totals(jnp.abs(_joined(family.family, params, take)))
    return take()
