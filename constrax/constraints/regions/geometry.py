"""A bounded set of points of one shape, handled as flat vectors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, trees
from constrax._core.draws import Draws
from constrax._core.node import Node, static
from constrax._core.types import PyTree
from constrax.sets import Set, layout, product
from constrax.sets.boxes import Box

# From this many diameters away, the nearest point of a set is about its farthest in that direction.
_FAR = 100
# Worst points often lie on the boundary, so draws come from a box this much wider and are then
# projected. That puts a sixth of a box's coordinates on a face.
_WIDENING = 1.2
# This share of the draws comes from a far wider box still, and so lands on an edge or a corner.
_CORNER_SHARE = 0.25


class Region(Node):
    """A set, with a box that is about as large.

    Attributes:
        domain: The set.
        centre: That of the box, shaped as the user's function takes a point.
        radii: Its half-widths, laid flat. They are equal unless the set is that box, since any
            other set is projected onto in the Euclidean metric.
        is_box: Whether it is.
    """

    domain: Set
    centre: PyTree
    radii: jax.Array
    is_box: bool = static()

    @classmethod
    def of(cls, domain: Any, shape: int | Sequence[int] | None, name: str = "region") -> "Region":
        """Checks the user's arguments."""
        checks.instance(name, domain, Set, "a set from constrax.sets, such as box(lower, upper)")
        with checks.eagerly(domain):
            origin = _origin(name, domain, shape)
            diameter = domain.diameter(origin)
            if checks.anywhere(lambda length: length == np.inf, diameter):
                raise ValueError(
                    f"{name} must be bounded, as a box with finite sides, a ball or a simplex is; "
                    "from_projection needs its diameter="
                )
            if isinstance(domain, Box):
                lower, upper = (_filled(side, origin) for side in domain.bounds(origin))
                centre, radii = lower / 2 + upper / 2, upper / 2 - lower / 2
            else:
                centre, radii = _extent(domain, origin, diameter)
            return cls(domain, trees.arranged(centre, origin), radii, isinstance(domain, Box))

    @property
    def dimension(self) -> int:
        """The length of a flat point."""
        return self.radii.shape[-1]

    def shaped(self, points: jax.Array) -> PyTree:
        """Flat points, along the last axis, as the user sees them."""
        return trees.arranged(points, self.centre)

    def project(self, point: jax.Array) -> jax.Array:
        """The nearest flat point of the set."""
        return trees.flat(self.domain.project(self.shaped(point)))

    def placed(self, offsets: jax.Array) -> jax.Array:
        """The points nearest to `centre + radii · offsets`, one for each row."""
        centre, radii = (x.astype(offsets.dtype) for x in (trees.flat(self.centre), self.radii))
        return jax.vmap(lambda offset: self.project(centre + radii * offset))(offsets)

    def scaled(self, moves: jax.Array) -> jax.Array:
        """Differences of points, in radii."""
        radii = jnp.where(self.radii > 0, self.radii, 1).astype(moves.dtype)
        return moves / jnp.broadcast_to(radii, moves.shape)

    def drawn(self, draws: Draws, count: int, dtype: np.dtype) -> jax.Array:
        """Random points from all of the set, with more on its boundary than are its due."""
        spread = draws.fork(0).uniform(jnp.arange(count))[:, None]
        if self.is_box:
            widths = _WIDENING * jnp.maximum(_CORNER_SHARE / spread, 1)
        else:
            # In many dimensions nearly all of the box lies outside the set.
            widths = _WIDENING * jnp.sqrt(spread)
        return self.placed((widths * self.directions(draws, count)).astype(dtype))

    def directions(self, draws: Draws, count: int) -> jax.Array:
        """Rows of entries that are uniform between −1 and 1."""
        return 2 * draws.uniform(jnp.arange(count * self.dimension).reshape(count, -1)) - 1

    def pairs(self) -> "Region":
        """The region of two points of this one."""
        both = product(self.domain.on(0), self.domain.on(1))
        return Region(both, (self.centre,) * 2, jnp.tile(self.radii, 2), self.is_box)


def _origin(name: str, domain: Set, shape: int | Sequence[int] | None) -> PyTree:
    """Zeros, shaped like a point."""
    if shape is not None:
        lengths = shape if isinstance(shape, Sequence) else [shape]
        return jnp.zeros([checks.count("each length in shape", length) for length in lengths])
    if not isinstance(domain, Box):
        raise ValueError(
            f"only a box tells the shape of its points, and {name} is none; pass shape=, such as "
            "shape=3 for vectors of three entries"
        )
    sides = [_as_vector(side) for side in (domain.lower, domain.upper) if side is not None]
    if len(sides) == 2 and layout.same_structure(*sides):
        return jax.tree.map(lambda a, b: jnp.zeros(np.broadcast_shapes(a.shape, b.shape)), *sides)
    origin = jax.tree.map(jnp.zeros_like, max(sides, key=trees.size, default=jnp.zeros(())))
    if not trees.size(origin):
        raise ValueError(f"the bounds of {name} have no entries; give one for each coordinate")
    return origin


def _as_vector(side: PyTree) -> PyTree:
    """A tuple of numbers is a tree to JAX, but is meant as one vector."""
    is_numbers = type(side) is tuple and all(getattr(x, "shape", None) == () for x in side)
    return jnp.stack(side) if is_numbers else side


def _filled(side: PyTree, origin: PyTree) -> jax.Array:
    return trees.flat(jax.tree.map(jnp.add, side, origin))


def _extent(domain: Set, origin: PyTree, diameter: Any) -> tuple[jax.Array, jax.Array]:
    """The centre of the box around a set, and its largest half-width for each axis."""

    def nearest(point: jax.Array) -> jax.Array:
        return trees.flat(domain.project(trees.arranged(point, origin)))

    inside = nearest(trees.flat(origin))
    reach = _FAR * diameter * jnp.eye(inside.size, dtype=inside.dtype)
    lower, upper = (jnp.diag(jax.vmap(nearest)(inside[None] + sign * reach)) for sign in (-1, 1))
    return lower / 2 + upper / 2, jnp.full_like(inside, jnp.max(upper - lower) / 2)
