"""A family on a region, held at points that climb towards its worst violations.

Each point has one output of the family, and a multiplier that stays with it as it moves. At every
step it tries one step of projected ascent. Fresh points are drawn too, and the worst of them take
the places of slack ones, so that a new peak is found wherever it grows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import reductions, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.measurement import tracked_norms
from constrax.algorithms.constrain.numerics import share_within
from constrax.algorithms.constrain.penalty import Ascent, Check, Outcome, pressure, warm_up
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints, chunks
from constrax.constraints.regions.family import AtPoints, ForAll, as_for_all
from constrax.constraints.regions.geometry import Region
from constrax.constraints.regions.search import Climbers, Stride, by_row
from constrax.result import PointMultipliers

# Half of a step's checks are the points that climb, and half are fresh. A small network ends with
# some tens of active points.
_CHECKS = 256
# A point moves at most this many radii in a step, since its multiplier was learned where it was.
_LONGEST_MOVE = 0.05
# A peak moves as the model learns, so a point that has reached one goes on trying steps this long.
# With shorter ones it falls behind a peak that slides along a flat ridge.
_SHORTEST_STEP = 4e-3
# A step admits one fresh point for this many that it draws.
_DRAWS_PER_NEWCOMER = 16
# Each competes with this many points. They take turns, which leaves a newcomer time to climb.
_RIVALS = 2
# A slack point gives way to a slack newcomer only in one of this many rounds of turns. In ten
# dimensions a narrow peak takes some tens of steps to reach, and a round has eight.
_ROUNDS_TO_CLIMB = 4
# Two points are on one peak within this share of the spacing that the points would have on a grid.
_SAME_PEAK = 0.3


class Climbing(NamedTuple):
    """The state of a family on a region.

    Attributes:
        points: Shaped as the family's function takes them, along a first axis.
        outputs: Which output each holds.
        stride: Each one's next step of ascent.
        multipliers: λ.
        mean_multipliers: Its recent mean.
        squared_norms: Of the rows' gradients.
        curvature: As in `Check`.
    """

    points: PyTree
    outputs: jax.Array
    stride: Stride
    multipliers: jax.Array
    mean_multipliers: jax.Array
    squared_norms: jax.Array
    curvature: jax.Array

    @classmethod
    def start(cls, whole: ForAll, checks: int | None, params: PyTree, draws: Draws) -> "Climbing":
        """At random points."""
        count, dtype = (checks or _CHECKS) // 2, trees.working_dtype(params)
        points = whole.region.drawn(draws, count, dtype)
        multipliers, means, squared_norms = (jnp.zeros(count, dtype) for _ in range(3))
        return cls(
            whole.region.shaped(points),
            jnp.arange(count, dtype=jnp.int32) % whole.size(params),
            Stride.first(points),
            multipliers,
            means,
            squared_norms,
            curvature=jnp.ones((), dtype),
        )

    def listed(self) -> PointMultipliers:
        """The multipliers to report."""
        return PointMultipliers(self.points, self.outputs, self.mean_multipliers)

    def check(self, family: Constraints, step: Step) -> Check:
        """The points once they have climbed, and as many fresh ones."""
        whole, count = as_for_all(family), len(self.outputs)
        points = jax.vmap(trees.flat)(self.points)
        if whole is None or whole.region.dimension != points.shape[1]:
            raise ValueError("the state was made for other constraints; call init again")
        region, params = jax.lax.stop_gradient((whole.region, step.params))
        fn = functools.partial(whole.at, params)

        here = Climbers.at(fn, region, points, self.outputs)
        trials = here.trials(region, self.stride, step.draws.fork(1))
        trials = by_row(self.multipliers == 0, trials, _nearby(region, points, trials))
        there, stride = here.after(
            Climbers.at(fn, region, trials, self.outputs), region, self.stride
        )
        fresh = region.drawn(step.draws.fork(2), count, points.dtype)
        table = chunks.mapped(fn, fresh)
        points, stride, table = jax.lax.stop_gradient((there.points, stride, table))

        chosen = AtPoints(whole, points, self.outputs)
        rows, pullback = step.linearize(chosen)
        squared_norms = tracked_norms(chosen, pullback, self.squared_norms, step)

        def finish(check: Check, ascent: Ascent) -> Outcome:
            multipliers = ascent.at_each_step(step.response.integral_rate)
            moved = Climbing(
                points,
                self.outputs,
                stride._replace(lengths=jnp.maximum(stride.lengths, _SHORTEST_STEP)),
                multipliers,
                step.averaged(self.mean_multipliers, multipliers),
                squared_norms,
                check.curvature,
            )._admitting(region, fresh, table, check, step)
            values = reductions.largest(table.T).at[self.outputs].max(rows.output)
            moved = moved._replace(points=region.shaped(moved.points))
            return Outcome(moved, reductions.largest(values), values)

        return Check(
            *(rows, pullback, self.multipliers, squared_norms, self.curvature),
            count=2 * count,
            finish=finish,
            penalty_scale=warm_up(step, linear=False),
        )

    def _admitting(
        self, region: Region, fresh: jax.Array, table: jax.Array, check: Check, step: Step
    ) -> "Climbing":
        """With the worst fresh points in place of some whose turn it is. The points are flat.

        One that leaves passes its multiplier to the nearest other point of its output.
        """
        count = len(self.outputs)
        groups, width = max(count // _DRAWS_PER_NEWCOMER, 1), min(_RIVALS, count)
        rounds, turn = jnp.divmod(step.calls, -(-count // (groups * width)))
        rivals = (groups * width * turn + jnp.arange(groups * width, dtype=jnp.int32)) % count
        offsets = region.scaled(self.points[rivals, None] - self.points[None])
        is_heir = (self.outputs[rivals, None] == self.outputs[None]).at[:, rivals].set(False)
        distances = jnp.where(is_heir, jnp.max(jnp.abs(offsets), axis=2), jnp.inf)
        is_double = distances.min(axis=1) < _SAME_PEAK * count ** (-1 / region.dimension)

        need = pressure(self.multipliers, check.rows.output, check, step)[rivals]
        need = jnp.where(is_double, -jnp.inf, need).reshape(groups, width)
        weakest = reductions.first_largest(-need) + width * jnp.arange(groups, dtype=jnp.int32)
        places, heirs = rivals[weakest], reductions.first_largest(-distances[weakest])
        drawn, outputs, values = _newcomers(table, groups, step.draws.fork(3))
        # Its gradient is not known yet, and is taken to be like that of its rival.
        offers = jnp.zeros_like(self.multipliers).at[places].set(values)
        offered = pressure(jnp.zeros_like(offers), offers, check, step)[places]
        slack_offer = jnp.where(rounds % _ROUNDS_TO_CLIMB == 0, 0, -jnp.inf)
        admitted = need.reshape(-1)[weakest] <= jnp.where(offered > 0, offered, slack_offer)
        leaving = jnp.where(admitted, places, count)
        heirs = jnp.where(admitted & is_heir[weakest].any(axis=1), heirs, count)

        def replaced(field: jax.Array, new: jax.Array | float) -> jax.Array:
            return field.at[leaving].set(new, mode="drop")

        def passed_on(field: jax.Array) -> jax.Array:
            return replaced(field, 0).at[heirs].add(field[places], mode="drop")

        return self._replace(
            points=replaced(self.points, fresh[drawn]),
            outputs=replaced(self.outputs, outputs),
            stride=Stride(*map(replaced, self.stride, Stride.first(fresh[drawn]))),
            multipliers=passed_on(self.multipliers),
            mean_multipliers=passed_on(self.mean_multipliers),
            squared_norms=replaced(self.squared_norms, 0),
        )


def _nearby(region: Region, points: jax.Array, targets: jax.Array) -> jax.Array:
    """The points, moved towards their targets by at most `_LONGEST_MOVE`."""
    moves = targets - points
    shares = share_within(jnp.asarray(_LONGEST_MOVE), jnp.abs(region.scaled(moves)).max(axis=1))
    moved = points + shares[:, None] * moves
    return moved if region.domain.convex else jax.vmap(region.project)(moved)


def _newcomers(table: jax.Array, groups: int, draws: Draws) -> tuple[jax.Array, ...]:
    """From each group of fresh points, the worst in one output: its place, that output, its value.

    Outputs may differ in their units, so one is drawn at random, among the violated if any is.
    """
    size = len(table) // groups
    table = table[: groups * size].reshape(groups, size, -1)
    is_violated = jnp.any(~(table <= 0), axis=1)
    luck = draws.uniform(jnp.arange(is_violated.size).reshape(is_violated.shape))
    outputs = reductions.first_largest(is_violated + luck)
    values = jnp.take_along_axis(table, outputs[:, None, None], axis=2)[:, :, 0]
    # The highest of slack points would nearly always climb to a peak that is held already.
    worst = reductions.first_largest(jnp.maximum(values, 0))
    places = worst + size * jnp.arange(groups, dtype=jnp.int32)
    return places, outputs, values.reshape(-1)[places]
