"""A polyhedral set as bounds and linear rows, which an interior-point method can use."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.functions import Function
from constrax.sets import Set, numerics
from constrax.sets.base import Product, Restricted
from constrax.sets.boxes import Box, clip
from constrax.sets.planes import Affine, Halfspace, Hyperplane
from constrax.sets.section import BoxSection
from constrax.sets.simplex_set import Simplex
from constrax.sets.vectors import VectorSet


class Polyhedron(NamedTuple):
    """Bounds on each entry, as trees shaped like the parameters, and linear rows."""

    lower: PyTree
    upper: PyTree
    rows: tuple[Constraints, ...] = ()
    bounded: bool = True


def as_polyhedron(domain: Set, like: PyTree) -> Polyhedron | None:
    """The same set, or None if it is not one of the polyhedra known here."""
    free = Polyhedron(_full(like, -jnp.inf), _full(like, jnp.inf), bounded=False)
    if isinstance(domain, Restricted):
        inner = as_polyhedron(domain.inner, domain.part.get(like))
        if inner is None:
            return None
        lower, upper = map(domain.part.put, free[:2], inner[:2])
        rows = tuple(OnPart(family, domain.part) for family in inner.rows)
        return Polyhedron(lower, upper, rows, inner.bounded)
    if isinstance(domain, Product):
        for factor in domain.factors:
            if (part := as_polyhedron(factor, like)) is None:
                return None
            free = Polyhedron(
                jax.tree.map(jnp.maximum, free.lower, part.lower),
                jax.tree.map(jnp.minimum, free.upper, part.upper),
                free.rows + part.rows,
                free.bounded or part.bounded,
            )
        return free
    if type(domain) is Box:
        return _boxed(free, domain.bounds(like))
    if type(domain) is Simplex:
        total = _rows(domain, lambda v: numerics.total(jnp.positive, v) - domain.scale)
        return Polyhedron(_full(like, 0), free.upper, total)
    if type(domain) is BoxSection:
        plane = _rows(domain, lambda v, normal, *_: domain.plane._excess(v, normal))
        return _boxed(free, domain.box.bounds(like, domain.axis))._replace(rows=plane)
    if isinstance(domain, Hyperplane):
        equality = not isinstance(domain, Halfspace)
        return free._replace(rows=_rows(domain, Partial(Hyperplane._excess, domain), equality))
    if type(domain) is Affine and domain.axis is None:
        return free._replace(
            rows=(Function(Partial(lambda x: domain._excess(trees.flat(x))), True),)
        )
    return None


def _full(like: PyTree, value: float) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), like)


def _boxed(free: Polyhedron, bounds: tuple[PyTree, PyTree]) -> Polyhedron:
    """The corners of a box, rounded inwards to the dtype; NaN if it is empty."""
    return Polyhedron(*(jax.tree.map(clip, corner, *bounds) for corner in free[:2]))


def _rows(
    domain: VectorSet, excess: Callable[..., jax.Array], equality: bool = True
) -> tuple[Constraints]:
    """One row for each vector of the set."""

    def one(vector: PyTree, *coefficients: PyTree) -> jax.Array:
        return excess(vector, *coefficients).reshape(
            () if domain.axis is None else (1,) * vector.ndim
        )

    return (Function(Partial(lambda x: domain._each_vector(one, x)), equality),)
