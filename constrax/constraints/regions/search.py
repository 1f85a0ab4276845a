"""The largest values of a function on a region, by ascent from many starts.

The starts are the best of a sample, and the points of a regular grid that beat their neighbours, as
in the topographical method of Törn and Viitanen (1992). Each climbs by the spectral projected
gradient method of Birgin, Martínez and Raydan (2000), and keeps only the steps that gain. In a box
each coordinate also learns a scale, by the rule of Jacobs (1988): a trained network's violations
lie along narrow ridges, on which plain ascent stalls.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions, selection
from constrax._core.draws import Draws
from constrax.constraints import chunks
from constrax.constraints.regions.geometry import Region

Outputs: TypeAlias = Callable[[jax.Array], jax.Array]
"""From a flat point to a vector of values."""

# The sample has this many points for each start, and the grid at most as many.
_SAMPLES_PER_START = 16
# A climb in one dimension ends in ten steps. These are for narrow ridges in many.
_STEPS = 80
# The first step, in radii. Longer ones leave the peak that a start was chosen for.
_FIRST_STEP = 0.1
# Where the slope does not flatten, a step that gained is doubled. One that lost is cut by more.
_GROWTH, _CUT = 2.0, 0.25
# On a face nearly all of a step may point outwards, so it can be this many radii long.
_LONGEST_STEP = 1e3
# A coordinate's scale grows by the first factor while its slope keeps its sign, and else shrinks by
# the second. It stays above this share of the largest, so that it can recover.
_STEADY, _TURNED, _LEAST_SCALE = 1.5, 0.5, 1e-3
# A radius of 0 counts as this, so that a slope still says which way the region should grow.
_NO_RADIUS = 1e-15
# Scores, in float32, that rank a grid's other points below its peaks.
_LEAST_PEAK = -1e30


class Stride(NamedTuple):
    """How each of some points takes its next step.

    Attributes:
        lengths: In radii, before the step is projected.
        scales: A factor on the slope for each coordinate, at most 1.
    """

    lengths: jax.Array
    scales: jax.Array

    @classmethod
    def first(cls, points: jax.Array, longest: float = _FIRST_STEP) -> "Stride":
        """Of points that have not moved yet."""
        return cls(jnp.full(len(points), longest, points.dtype), jnp.ones_like(points))


class Climbers(NamedTuple):
    """Points that each climb one output.

    Attributes:
        points: One flat point a row.
        outputs: Which output each climbs.
        values: Of that output.
        slopes: Its gradient, with the point measured in radii.
    """

    points: jax.Array
    outputs: jax.Array
    values: jax.Array
    slopes: jax.Array

    @classmethod
    def at(cls, fn: Outputs, region: Region, points: jax.Array, outputs: jax.Array) -> "Climbers":
        """With their values and slopes."""
        radii = jnp.where(region.radii > 0, region.radii, _NO_RADIUS)

        def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            value, gradient = jax.value_and_grad(lambda point: fn(point)[row[1]])(row[0])
            return jnp.append(gradient * radii.astype(gradient.dtype), value)

        table = chunks.mapped(one, (points, outputs))
        # A root has no slope at 0, and a norm has none at the origin.
        slopes = jnp.where(jnp.isfinite(table[:, :-1]), table[:, :-1], 0)
        return cls(points, outputs, table[:, -1], slopes)

    def trials(self, region: Region, stride: Stride, draws: Draws) -> jax.Array:
        """Where the next steps lead.

        With no slope to follow, as in the derivative of a ReLU network, they go anywhere.
        """
        steepest = self._steepest(stride.scales)[:, None]
        anywhere = region.directions(draws, len(steepest)).astype(steepest.dtype)
        # On a peak the compiler may round a slope to 0 in one use and not in the next.
        uphill = stride.scales * self.slopes / jnp.maximum(steepest, jnp.finfo(steepest.dtype).tiny)
        directions = jnp.where(steepest > 0, jnp.clip(uphill, -1, 1), anywhere)
        moves = stride.lengths[:, None] * directions * region.radii[None].astype(steepest.dtype)
        return jax.vmap(region.project)(self.points + moves)

    def after(self, tried: "Climbers", region: Region, stride: Stride) -> tuple["Climbers", Stride]:
        """At the trials that are higher or NaN, and the strides that those suggest."""
        gained = ~(tried.values <= self.values) & ~jnp.isnan(self.values)
        move, scales = region.scaled(tried.points - self.points), stride.scales
        if region.is_box:
            has_turned = jnp.sign(self.slopes) * jnp.sign(tried.slopes) < 0
            scales *= jnp.where(has_turned, _TURNED, jnp.where(move != 0, _STEADY, 1))
            scales = jnp.maximum(scales / jnp.max(scales, axis=1, keepdims=True), _LEAST_SCALE)
        # Barzilai and Borwein's step, from the curvature along the last one.
        flattening = jnp.sum(move * (self.slopes - tried.slopes), axis=1)
        secant = jnp.sum(move**2 / scales, axis=1) / flattening * tried._steepest(scales)
        longer = jnp.where((flattening > 0) & (secant > 0), secant, _GROWTH * stride.lengths)
        lengths = jnp.where(gained, jnp.minimum(longer, _LONGEST_STEP), _CUT * stride.lengths)
        # A shorter step would never leave a plateau.
        lengths = jnp.where(self._steepest(scales) > 0, lengths, _FIRST_STEP)
        moved = (by_row(gained, *pair) for pair in zip(tried, self, strict=True))
        return Climbers(*moved), Stride(lengths, scales)

    def chosen(self, places: jax.Array) -> "Climbers":
        """Some of them."""
        return Climbers(*(field[places] for field in self))

    def _steepest(self, scales: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(scales * self.slopes), axis=1)


def by_row(flags: jax.Array, this: jax.Array, that: jax.Array) -> jax.Array:
    """`where` with a flag for each row."""
    return jnp.where(flags.reshape(-1, *(1,) * (this.ndim - 1)), this, that)


def maxima(fn: Outputs, region: Region, count: int, dtype: np.dtype) -> Climbers:
    """`count` local maxima for each output in turn, not all distinct."""
    return climbed(fn, region, _starts(fn, region, count, dtype), count)


def _starts(fn: Outputs, region: Region, count: int, dtype: np.dtype) -> Climbers:
    """`count` promising points for each output in turn. They are the same at every call."""
    size, draws = _SAMPLES_PER_START * count, Draws.at(jnp.zeros(2, jnp.uint32), 1)
    length = int((size + 0.5) ** (1 / region.dimension))
    # An odd length takes in the centre. With a length of 2 the grid is the corners.
    length -= length > 4 and length % 2 == 0
    shape = (length,) * region.dimension if length > 1 else (1,)
    grid = region.placed(_grid(shape, region.dimension, dtype))
    points = jnp.concatenate([grid, region.drawn(draws, size, dtype)])
    table = chunks.mapped(fn, points).T
    scores = jnp.where(jnp.isnan(table), jnp.inf, table)

    # Beyond the peaks, the grid gives points at random, which spread over the region.
    luck = 2 * _LEAST_PEAK * (1 + draws.fork(1).uniform(jnp.arange(len(grid))))
    on_grid = scores[:, : len(grid)]
    ranks = jnp.where(_is_peak(on_grid, shape), jnp.maximum(on_grid, _LEAST_PEAK), luck[None])
    peaks = min(len(grid), 3 * count // 4)
    places = jnp.concatenate([selection.top(ranks, peaks), selection.top(scores, count - peaks)], 1)
    outputs = jnp.repeat(jnp.arange(len(table), dtype=jnp.int32), count)
    return Climbers.at(fn, region, points[places.reshape(-1)], outputs)


def _grid(shape: tuple[int, ...], dimension: int, dtype: np.dtype) -> jax.Array:
    """Offsets between −1 and 1, a point a row. A grid of one point is the centre."""
    if shape == (1,):
        return jnp.zeros((1, dimension), dtype)
    digits = jnp.unravel_index(jnp.arange(np.prod(shape), dtype=jnp.int32), shape)
    return jnp.stack(digits, axis=1).astype(dtype) * (2 / (shape[0] - 1)) - 1


def _is_peak(scores: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Which points of each row's grid beat their neighbours. Of equal ones, the first does."""
    count, flags = len(scores), jnp.ones(scores.shape, bool)
    for axis, length in enumerate(shape):
        lines = scores.reshape(count, length**axis, length, -1)
        rises = lines[:, :, 1:] > lines[:, :, :-1]
        edge = jnp.ones_like(lines[:, :, :1], bool)
        is_top = jnp.concatenate([edge, rises], axis=2) & jnp.concatenate([~rises, edge], axis=2)
        flags &= is_top.reshape(count, -1)
    return flags


def climbed(fn: Outputs, region: Region, start: Climbers, count: int) -> Climbers:
    """Each at a local maximum, or at a NaN. `count` is that of `maxima`."""
    spacing = (_SAMPLES_PER_START * count) ** (-1 / region.dimension)

    def step(index: jax.Array, carry: tuple[Climbers, Stride]) -> tuple[Climbers, Stride]:
        old, stride = carry
        trials = old.trials(region, stride, Draws.at(jnp.ones(2, jnp.uint32), index))
        return old.after(Climbers.at(fn, region, trials, old.outputs), region, stride)

    stride = Stride.first(start.points, min(spacing, _FIRST_STEP))
    return jax.lax.fori_loop(0, _STEPS, step, (start, stride))[0]


def best(found: Climbers, count: int) -> Climbers:
    """For each output, the highest of its `count` points. NaN counts as highest."""
    places = reductions.first_largest(found.values.reshape(-1, count))
    return found.chosen(places + count * jnp.arange(len(places), dtype=jnp.int32))
