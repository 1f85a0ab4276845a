"""`for_all`, and the finite family of some of its points."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._compile import compiled
from constrax._core import checks, reductions, trees
from constrax._core.draws import Draws
from constrax._core.node import static
from constrax._core.types import PyTree
from constrax.constraints import chunks
from constrax.constraints.base import Constraints, Rows, check_family, pick
from constrax.constraints.functions import as_outputs
from constrax.constraints.regions import search
from constrax.constraints.regions.geometry import Region
from constrax.constraints.regions.search import Climbers
from constrax.constraints.schedules import unwrapped
from constrax.constraints.unions import labels, members_of, names_of
from constrax.sets import Set

# By default each output gets this many starts, unless all together would have more than these.
_STARTS, _MOST_STARTS = 512, 4096
# A start needs a point of the grid and one of the sample.
_FEWEST_STARTS = 2
# The points that a step of the papers' methods draws.
_DRAWS = 256
# A point is pushed this many radii uphill, to learn which part of the boundary holds it.
_PUSH = 1e-3
# It is on the boundary if it comes back to within this share of how far it went outside.
_STRAY = 0.1


def for_all(
    fn: Callable[[PyTree, Any], PyTree],
    region: Set,
    *,
    shape: int | Sequence[int] | None = None,
    starts: int | None = None,
) -> Constraints:
    """`fn(params, u) <= 0` for every point u of a bounded set.

    `constrain`, `minimize` and `project` hunt for the points that violate it. The papers' methods
    act on the worst of 256 points that they draw at each step. `values` and `violation` give the
    largest value of each output that a search finds, and `worst_point` says where. A search can
    miss a narrow peak: `constrax.certify` gives a proof.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> above_the_arch = cx.constraints.for_all(
        ...     lambda height, t: t * (1 - t) - height, cx.sets.box(0, 1)
        ... )
        >>> result = cx.project(0.0, above_the_arch)
        >>> print(result.solution.round(3), result.multipliers.points.round(2))
        0.25 [0.5]

    Args:
        fn: For one point. It returns a number, an array or a pytree of them.
        region: A box, or another bounded set such as a ball or a simplex.
        shape: That of u. A box tells it by the shape of its bounds, so `box(0, 1)` gives a number.
        starts: The points from which the search climbs, for each output. They are picked from up to
            32 times as many. By default 512, or 4,096 shared among more than eight outputs.
    """
    return on_region(checks.function("fn", fn), Region.of(region, shape), starts)


def on_region(fn: Partial, region: Region, starts: int | None = None) -> "ForAll":
    """`for_all` with its region checked already."""
    if starts is not None:
        starts = checks.count("starts", starts, at_least=_FEWEST_STARTS)
    return ForAll(fn, region, None, starts)


class Worst(NamedTuple):
    """The worst that a search of a region found.

    Attributes:
        point: Shaped as the constraint's function takes it.
        value: The function's there. It is negative if the constraint holds with room to spare.
        output: Which of the function's numbers that is, counted as they are laid flat.
    """

    point: PyTree
    value: jax.Array
    output: jax.Array


def worst_point(constraints: Constraints, params: PyTree) -> Worst | dict[str, Worst]:
    """Where a constraint on a region is most violated, as far as a search finds.

    The answer has a `point`, the `value` there, and which `output` has that value. For a
    concatenation it is a dictionary, with each member on a region under its name or its place.

    Examples:
        >>> import constrax as cx
        >>> family = cx.constraints.for_all(lambda a, t: t * (a - t) - 1, cx.sets.box(0, 5))
        >>> worst = cx.constraints.worst_point(family, 4.0)
        >>> print(worst.point.round(2), worst.value.round(2))
        2.0 3.0
    """
    check_family(constraints)
    params, members = trees.as_floats(params), members_of(constraints)
    pairs = zip(labels(names_of(constraints)), map(as_for_all, members), strict=True)
    found = {label: member.worst(params) for label, member in pairs if member is not None}
    if not found:
        raise TypeError("constraints has no member on a region; for a list of rows, use .values")
    return found["0"] if names_of(constraints) == [None] else found


class ForAll(Constraints):
    """One constraint for each output of `fn`: its maximum over the region.

    Attributes:
        step: If given, `evaluate` takes the worst of that step's draws, and does not search.
    """

    fn: Partial
    region: Region
    step: jax.Array | None
    starts: int | None = static()

    def at(self, params: PyTree, point: jax.Array) -> jax.Array:
        """All outputs at a flat point."""
        outputs = as_outputs(self.fn(params, self.region.shaped(point)), params)
        if not outputs.size:
            raise ValueError("fn returns no numbers, so there is nothing to hold on the region")
        return outputs

    def size(self, params: PyTree) -> int:
        params = trees.as_floats(params)
        return jax.eval_shape(lambda: self.at(params, self._any_point(params))).size

    def output_types(self, params: PyTree) -> PyTree:
        return jax.eval_shape(lambda: self.fn(params, self.region.shaped(self._any_point(params))))

    def checks(self, params: PyTree) -> int:
        return _DRAWS * self.size(params)

    def starts_each(self, params: PyTree) -> int:
        """The starts of a search, for each output."""
        shared = max(_MOST_STARTS // self.size(params), _FEWEST_STARTS)
        return self.starts or min(_STARTS, shared)

    def searched(self, params: PyTree) -> Climbers:
        """Local maxima, `starts_each` for each output in turn. They have no derivative."""
        family, params = jax.lax.stop_gradient((self, params))
        fn, count = functools.partial(family.at, params), family.starts_each(params)
        found = search.maxima(fn, family.region, count, trees.working_dtype(params))
        return jax.lax.stop_gradient(found)

    def worst(self, params: PyTree) -> Worst:
        """See `worst_point`."""
        peaks = compiled.call(_peaks, self, params)
        found = peaks.chosen(reductions.first_largest(peaks.values))
        return Worst(self.region.shaped(found.points), found.values, found.outputs)

    def evaluate(self, params: PyTree) -> Rows:
        """By Danskin's theorem, a maximum has the derivative of the point that attains it."""
        return (self.at_worst if self.step is None else self._drawn)(params).evaluate(params)

    def at_worst(self, params: PyTree) -> "AtPoints":
        """Each output at the worst point that a search finds for it."""
        peaks = compiled.call(_peaks, self, params)
        return AtPoints(self, self._held(peaks), peaks.outputs)

    def warm_start(self, params: PyTree) -> PyTree:
        return jnp.zeros((), jnp.uint32)

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        return self._replace(step=warm_start), warm_start + 1

    def _drawn(self, params: PyTree) -> "AtPoints":
        """For each output, the worst of this step's draws."""
        draws = Draws.at(jnp.zeros(2, jnp.uint32), self.step).fork(0)
        points = self.region.drawn(draws, _DRAWS, trees.working_dtype(params))
        table = chunks.mapped(functools.partial(self.at, params), points)
        places = reductions.first_largest(jax.lax.stop_gradient(table).T)
        return AtPoints(self, points[places], jnp.arange(len(places), dtype=jnp.int32))

    def _held(self, peaks: Climbers) -> jax.Array:
        """The points, with the derivative by which those on the boundary follow the region."""
        moved = jax.vmap(self.region.project)(self.pushed(peaks))
        return peaks.points + (moved - jax.lax.stop_gradient(moved))

    def pushed(self, peaks: Climbers) -> jax.Array:
        """Points that project onto these local maxima, from outside where they are on a face."""
        points, slopes, radii = peaks.points, peaks.slopes, self.region.radii[None]
        project = jax.vmap(self.region.project)
        lengths = _PUSH * jnp.where(radii > 0, radii, 1)
        if self.region.is_box:
            lengths = jnp.maximum(lengths, _PUSH * jnp.abs(points))
            beyond = points + (lengths * jnp.sign(slopes)).astype(points.dtype)
            return jax.lax.stop_gradient(jnp.where(project(beyond) == points, beyond, points))
        steepest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
        push = lengths * (slopes / jnp.where(steepest > 0, steepest, 1))
        beyond = points + push.astype(points.dtype)
        normals = beyond - project(beyond)
        # Inside, the slope is noise, and may have carried the point across a face nearby.
        strays = reductions.norm(project(points + normals) - points)
        is_held = strays <= _STRAY * reductions.norm(normals)
        return jax.lax.stop_gradient(search.by_row(is_held, points + normals, points))

    def _any_point(self, params: PyTree) -> jax.Array:
        return jnp.zeros(self.region.dimension, trees.working_dtype(params))


class AtPoints(Constraints):
    """One output of a `ForAll` at each of some flat points."""

    whole: ForAll
    points: jax.Array
    outputs: jax.Array

    def size(self, params: PyTree) -> int:
        return self.outputs.shape[0]

    def evaluate(self, params: PyTree) -> Rows:
        def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            return self.whole.at(params, row[0])[row[1]]

        return Rows(chunks.mapped(one, (self.points, self.outputs)))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return self._replace(points=pick(self.points, indices), outputs=pick(self.outputs, indices))


def as_for_all(member: Constraints) -> ForAll | None:
    """A family on a region, perhaps on a part, as one on all the parameters. Others give None."""
    return unwrapped(member, ForAll)


def has_regions(constraints: PyTree) -> bool:
    """Whether a family on a region is anywhere in a tree."""
    return bool(trees.find(constraints, lambda node: isinstance(node, ForAll)))


def _peaks(family: ForAll, params: PyTree) -> Climbers:
    """The best point for each output."""
    return search.best(family.searched(params), family.starts_each(params))
