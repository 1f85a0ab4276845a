"""A family on a region as a stored one: a pool of its points, which searches renew."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from constrax._core import selection, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints
from constrax.constraints.regions.family import AtPoints, ForAll
from constrax.constraints.regions.geometry import Region
from constrax.constraints.regions.peaks import Peaks
from constrax.constraints.regions.search import Climbers, by_row
from constrax.result import PointMultipliers

Points: TypeAlias = tuple[tuple[jax.Array, jax.Array], ...]
"""The points and the outputs of each pool of a problem."""

# A peak is flat, so its place is known only to the root of the rounding. Points within this many
# times that are on one peak.
_SAME_PEAK = 10


def first(
    whole: ForAll, params: PyTree, held: int, given: PointMultipliers
) -> tuple[AtPoints, jax.Array]:
    """A pool and its multipliers, with room for `held` rows and for all that a search brings.

    It begins with the given points, moved into the region, which may have changed. The others are
    random.
    """
    size, dtype = whole.size(params), trees.working_dtype(params)
    each = -(-held // size) + whole.starts_each(params)
    points = spare(whole.region, jnp.zeros((size * each, whole.region.dimension), dtype))
    outputs = jnp.repeat(jnp.arange(size, dtype=jnp.int32), each)
    count = min(len(given.values), held)
    places = jnp.argsort(-jnp.abs(given.values))[:count]
    known = jax.vmap(whole.region.project)(jax.vmap(trees.flat)(given.points)[places])
    points = points.at[:count].set(jax.lax.stop_gradient(known).astype(dtype))
    pool = AtPoints(whole, points, outputs.at[:count].set(given.outputs[places]))
    return pool, jnp.zeros(len(outputs), dtype).at[:count].set(given.values[places])


def of(tree: PyTree) -> list[AtPoints]:
    """The pools among some families."""
    return trees.find(tree, _is_pool)


def points_of(tree: PyTree) -> Points:
    """Where those are."""
    return tuple((pool.points, pool.outputs) for pool in of(tree))


def replaced(tree: PyTree, pools: Sequence[AtPoints]) -> PyTree:
    """Some families with other pools in place of theirs."""
    new = iter(pools)
    return jax.tree.map(lambda node: next(new) if _is_pool(node) else node, tree, is_leaf=_is_pool)


def moved(tree: PyTree, points: Points) -> PyTree:
    """Some families with their pools at other points."""
    pairs = zip(of(tree), points, strict=True)
    return replaced(tree, [AtPoints(pool.whole, *place) for pool, place in pairs])


def places_among(
    families: Sequence[Constraints], params: PyTree
) -> Iterator[tuple[AtPoints, slice]]:
    """Each pool among some families, and its place among their rows."""
    ends = itertools.accumulate((family.size(params) for family in families), initial=0)
    for family, (start, stop) in zip(families, itertools.pairwise(ends), strict=True):
        if isinstance(family, AtPoints):
            yield family, slice(start, stop)


def renewed(
    families: Sequence[Constraints], params: PyTree, y: jax.Array
) -> tuple[Points, jax.Array]:
    """The points of the pools after a search of each, and y with 0 for the rows that gave way."""
    new: list[AtPoints] = []
    for pool, place in places_among(families, params):
        found = pool.whole.searched(params)
        is_new = is_distinct(pool.whole.region, found, pool.whole.starts_each(params))
        pool, multipliers = refilled(pool, found, is_new, y[place])
        new, y = [*new, pool], y.at[place].set(multipliers)
    return points_of(new), y


def refilled(
    pool: AtPoints, found: Climbers, is_new: jax.Array, y: jax.Array
) -> tuple[AtPoints, jax.Array]:
    """A pool with maxima in place of its rows of least |y|, and y with 0 for those."""
    points = by_row(is_new, found.points, spare(pool.whole.region, found.points))
    places = jnp.argsort(jnp.abs(y), stable=True)[: len(points)]
    new = pool.points.at[places].set(points), pool.outputs.at[places].set(found.outputs)
    return AtPoints(pool.whole, *new), y.at[places].set(0)


def followed(
    pool: AtPoints, params: PyTree, found: Climbers, worth: jax.Array, near: jax.Array
) -> tuple[AtPoints, jax.Array, Peaks, jax.Array]:
    """The pool with one row on each peak that binds, in place of those near it.

    Also which of the maxima are still to be added, the peaks, and their multipliers.
    """
    region, count = pool.whole.region, len(pool.outputs) - len(found.outputs)
    is_new = is_distinct(region, found, pool.whole.starts_each(params))
    held = selection.top(jnp.log(worth), count)
    points, outputs, worth = pool.points[held], pool.outputs[held], worth[held]

    is_kin = (outputs[:, None] == found.outputs[None]) & is_new[None]
    apart = jnp.where(is_kin, distances(region, points, found.points), jnp.inf)
    nearest, gaps = jnp.argmin(apart, axis=1), jnp.min(apart, axis=1)
    peaks = Peaks.of(pool.whole, params, found.chosen(nearest))
    is_near = peaks.is_regular & (worth > 0) & (gaps <= near)
    # The rows come by their worth, so the first that is near a peak has the largest multiplier.
    order = jnp.arange(count)
    firsts = jnp.full(len(is_new), count).at[nearest].min(jnp.where(is_near, order, count))
    targets = by_row(firsts[nearest] == order, peaks.tops(params), spare(region, points))
    pool = pool._replace(points=pool.points.at[held].set(by_row(is_near, targets, points)))
    return pool, is_new & (firsts == count), peaks, worth


def spare(region: Region, like: jax.Array) -> jax.Array:
    """Points all over the region, for rows that have no other use. They keep a solve bounded."""
    offsets = region.directions(Draws.at(jnp.zeros(2, jnp.uint32), len(like)), len(like))
    return jax.lax.stop_gradient(region.placed(offsets.astype(like.dtype)))


def is_distinct(region: Region, found: Climbers, count: int) -> jax.Array:
    """Which of a search's maxima, `count` for each output, are the highest on their peaks."""
    by_output = jax.tree.map(lambda field: field.reshape(-1, count, *field.shape[1:]), found)
    highest = jax.lax.map(lambda peaks: highest_on_peak(region, peaks), by_output)
    return (highest == jnp.arange(count)[None]).reshape(-1)


def highest_on_peak(region: Region, found: Climbers, is_rival: Any = True) -> jax.Array:
    """For each of some local maxima, the place of the highest of its rivals on the same peak."""
    resolution = _SAME_PEAK * float(jnp.finfo(found.points.dtype).eps) ** 0.5
    is_near = distances(region, found.points, found.points) <= resolution
    return jnp.argmax(jnp.where(is_rival & is_near, found.values[None], -jnp.inf), axis=1)


def distances(region: Region, points: jax.Array, others: jax.Array) -> jax.Array:
    """Between all pairs, in radii along the axis where they differ most."""
    return jnp.max(jnp.abs(region.scaled(points[:, None] - others[None])), axis=2)


def _is_pool(node: object) -> bool:
    return isinstance(node, AtPoints)
