"""A box that surely holds a region, and the parts of smaller boxes that surely do not."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import trees
from constrax.certification.enclosures import SLACK, TINY, Array, down, up
from constrax.certification.majorants import Cut
from constrax.constraints.regions.geometry import Region
from constrax.sets.balls import L2Ball
from constrax.sets.simplex_set import L1Ball, Simplex

# A projection is taken to be right to this many units in the last place of the points' norms.
_PROJECTION_ULPS = 256
# A point this many half-diagonals from a box's centre is beyond a boundary that crosses the box.
_PUSH = 2.0


class Cover:
    """A region, as branch and bound sees it. Points are columns.

    Attributes:
        lower: A corner of the box around it.
        upper: The opposite corner.
    """

    def __init__(self, region: Region, dtype: np.dtype) -> None:
        self.region, domain = region, region.domain
        # Other sets may hold data, or code of the user's, that is only as exact as float32.
        is_exact = region.is_box or isinstance(domain, L2Ball | L1Ball | Simplex)
        self._dtype = np.dtype(float) if is_exact else dtype
        self._accuracy = _PROJECTION_ULPS * float(np.finfo(float if is_exact else np.float32).eps)
        ones = np.ones(region.dimension)
        if region.is_box:
            self.lower, self.upper = self._nearest(np.outer(ones, [-np.inf, np.inf])).T
        elif isinstance(domain, Simplex):
            self.lower, self.upper = 0 * ones, float(domain.scale) * ones
        elif isinstance(domain, L2Ball | L1Ball):
            self.lower, self.upper = -float(domain.radius) * ones, float(domain.radius) * ones
        else:
            self.lower, self.upper = self._extent()
        if not np.all(np.isfinite(self.upper - self.lower) & (self.lower <= self.upper)):
            raise ValueError("the region has no finite extent; check its bounds or its projection")

    def misses(self, centre: Array, radii: Array) -> Array:
        """Which boxes are farther from the region than their corners are from their centres."""
        if self.region.is_box:
            return np.zeros(centre.shape[1], bool)
        nearest = self._nearest(centre)
        return _length(centre - nearest) > _length(radii) + self._doubt(centre, nearest)

    def excludes(self, points: Array) -> Array:
        """Which points of the box around the region are not in the region."""
        if self.region.is_box:
            return np.zeros(points.shape[1], bool)
        nearest = self._nearest(points)
        return _length(points - nearest) > self._doubt(points, nearest)

    def cuts(self, centre: Array, radii: Array, gradient: Array) -> tuple[Cut, ...]:
        """Half-spaces that hold a convex region: seen from each centre, and from uphill of it."""
        if self.region.is_box or not self.region.domain.convex:
            return ()
        with np.errstate(all="ignore"):
            uphill = np.nan_to_num(gradient / radii, posinf=0, neginf=0)
            pushed = centre + _PUSH * _length(radii) * (uphill / (_length(uphill) + TINY))
        return self._cut(centre, centre, radii), self._cut(pushed, centre, radii)

    def _cut(self, point: Array, centre: Array, radii: Array) -> Cut:
        """If z projects to p, then (z − p) · (x − p) ≤ 0 for all x in a convex set.

        An error of δ in p changes that product by at most δ(|z − p| + |x − p| + δ).
        """
        nearest = self._nearest(point)
        normal, doubt = point - nearest, self._doubt(point, nearest)
        lengths = _length(normal), _length(centre - nearest) + _length(radii)
        allowance = doubt * (lengths[0] + lengths[1] + doubt) + SLACK * lengths[0] * lengths[1]
        return Cut(normal * radii, np.sum(normal * (nearest - centre), axis=0) + allowance)

    def _extent(self) -> tuple[Array, Array]:
        """From the distance t of a point that is R along an axis from a member c.

        Any member x is within the diameter D of c, and so x − c is at most R − t + D² / 2R there.
        """
        inside = self._nearest(np.asarray(trees.flat(self.region.centre), float)[:, None])
        doubt = self._doubt(inside, inside)
        diameter = float(self.region.domain.diameter(self.region.centre))
        diameter = diameter * (1 + self._accuracy) + doubt
        # This balances D² / 2R against the error of a projection from so far away.
        far = diameter / math.sqrt(self._accuracy)

        def reach(sign: int) -> Array:
            points = inside + sign * far * np.eye(len(inside))
            nearest = self._nearest(points)
            distance = _length(points - nearest) - self._doubt(points, nearest)
            return np.minimum(far - distance + diameter**2 / (2 * far), diameter)

        return down(inside[:, 0] - reach(-1)), up(inside[:, 0] + reach(1))

    def _doubt(self, points: Array, nearest: Array) -> Array:
        """How far a computed projection may be from the true one."""
        size = _length(points) + _length(nearest) + _length(np.asarray(self.region.radii, float))
        return self._accuracy * size + TINY

    def _nearest(self, points: Array) -> Array:
        with jax.enable_x64(np.float64 in (self._dtype, jnp.result_type(float))):
            rows = jnp.asarray(padded(points.T), self._dtype)
            found = compiled.call(_projected, self.region, rows, effort=compiled.Effort.LEAST)
        return np.asarray(found, float)[: points.shape[1]].T


def padded(rows: Array) -> Array:
    """The rows, repeated up to a power of 32, so that few shapes are compiled."""
    length = 32
    while length < len(rows):
        length *= 32
    return np.resize(rows, (length, rows.shape[1]))


def _projected(region: Region, points: jax.Array) -> jax.Array:
    return jax.vmap(region.project)(points)


def _length(columns: Array) -> Array:
    return np.linalg.norm(columns, axis=0)
