"""A family that is too large to check whole.

The rows that matter most form a working set, which is checked at every step. The others wait in a
queue of windows, one of which is checked a step. Each row of the window meets one of the working
set, and the more pressing of the two stays there.

A waiting row keeps its multiplier, so more rows may be active than the working set holds. The sum
of linear rows' gradients is remembered, as in SAGA. A curved row's gradient would go stale, so it
acts only when its window is checked, for all the steps of a pass at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import reductions, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.examples import VISIT_RATE
from constrax.algorithms.constrain.measurement import is_affine, is_linear, tracked_norms
from constrax.algorithms.constrain.numerics import share_within
from constrax.algorithms.constrain.penalty import Ascent, Check, Outcome, pressure, warm_up
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints

# Remembered rows act for a whole pass, so a norm that a probe has underestimated needs a margin.
_PROBED_MARGIN = 0.5


class Slots(NamedTuple):
    """Rows of the family, each with its multiplier, the recent mean of that, and ‖∇cᵢ‖²."""

    indices: jax.Array
    multipliers: jax.Array
    mean_multipliers: jax.Array
    squared_norms: jax.Array

    @classmethod
    def of(cls, indices: jax.Array, dtype: np.dtype) -> "Slots":
        """Rows that have not been checked yet."""
        return cls(indices, *(jnp.zeros(indices.shape, dtype) for _ in range(3)))


class Waiting(NamedTuple):
    """Σ λᵢ ∇cᵢ if the rows are linear, and their worst violation when they joined the queue."""

    force: PyTree
    violation: jax.Array

    @classmethod
    def nothing(cls, params: PyTree) -> "Waiting":
        """Of no rows."""
        violation = jnp.zeros((), trees.working_dtype(params))
        return cls(optax.tree.zeros_like(trees.widen(params)), violation)

    def joined_by(self, gradient: PyTree, violation: jax.Array) -> "Waiting":
        """With more rows, whose gradient is None if they are curved."""
        total = self.force if gradient is None else optax.tree.add(self.force, gradient)
        return Waiting(trees.cast_like(total, self.force), jnp.maximum(self.violation, violation))


class WorkingSet(NamedTuple):
    """The state of a large family. Every row has one slot, in `working` or in `queue`.

    Attributes:
        working: The rows checked at every step.
        queue: The others, one window a line.
        turn: The window to check next.
        curvature: As in `Check`.
        waiting: Of the whole queue.
        this_pass: Of the windows checked in this pass. At its end it replaces `waiting`, which
            sheds rounding errors and gradients that have since changed.
    """

    working: Slots
    queue: Slots
    turn: jax.Array
    curvature: jax.Array
    waiting: Waiting
    this_pass: Waiting

    @classmethod
    def start(cls, size: int, checks: int, params: PyTree, draws: Draws) -> "WorkingSet":
        """The rows in random order, so that no window holds only neighbours."""
        dtype, (kept, width) = trees.working_dtype(params), _split(size, checks)
        order = draws.shuffled(jnp.arange(size), size)
        return cls(
            working=Slots.of(order[:kept], dtype),
            queue=Slots.of(order[kept:].reshape(-1, width), dtype),
            turn=jnp.zeros((), jnp.int32),
            curvature=jnp.ones((), dtype),
            waiting=Waiting.nothing(params),
            this_pass=Waiting.nothing(params),
        )

    @property
    def mean_multipliers(self) -> jax.Array:
        """In the family's order."""
        indices, _, means, _ = (
            jnp.concatenate([a, b.reshape(*a.shape[:-1], -1)], axis=-1)
            for a, b in zip(self.working, self.queue, strict=True)
        )
        return jnp.put_along_axis(means, indices, means, axis=-1, inplace=False)

    def check(self, family: Constraints, step: Step) -> Check:
        """The working set and this turn's window."""
        (turns, width), kept = self.queue.indices.shape, self.working.indices.size
        if (size := family.size(step.params)) != kept + turns * width:
            raise ValueError(
                f"there are {size} constraints but the state was made for {kept + turns * width}; "
                "call init again"
            )
        # Rotating the working set gives its first `width` rows new rivals at every step.
        shift = step.draws.fork(0).integers(jnp.zeros((), jnp.int32), kept)
        slots = Slots(
            *(
                jnp.concatenate([jnp.roll(working, shift), queue[self.turn]])
                for working, queue in zip(self.working, self.queue, strict=True)
            )
        )
        in_window = np.arange(kept + width) >= kept
        calls_between = np.where(in_window, turns, 1).astype(slots.multipliers.dtype)

        chosen, linear = family.subset(slots.indices, step.params), is_affine(family, step.params)
        rows, pullback = step.linearize(chosen)
        squared_norms = tracked_norms(chosen, pullback, slots.squared_norms, step)
        values, remembered_weights = rows.values(), jnp.where(in_window, slots.multipliers, 0)
        weight, multipliers = np.ones_like(calls_between), slots.multipliers
        if not linear:
            weight, multipliers = calls_between, calls_between * multipliers
            lengths = jnp.abs(calls_between * remembered_weights) * reductions.root(squared_norms)
            multipliers *= share_within(step.limit, lengths)

        def finish(check: Check, ascent: Ascent) -> Outcome:
            calls_per_step = jnp.asarray(step.position.calls_per_step, values.dtype)
            rate = step.response.integral_rate / calls_per_step
            rate = weight * jnp.minimum(rate, VISIT_RATE / calls_between)
            moved = slots._replace(
                multipliers=ascent.at_each_call(rate) / weight,
                mean_multipliers=step.averaged(
                    slots.mean_multipliers, slots.multipliers, calls_between
                ),
                squared_norms=squared_norms,
            )
            pressing = pressure(moved.multipliers, values, check, step)
            swap = pressing[kept:] > pressing[:width]
            leaving = jnp.concatenate([swap, jnp.zeros(kept - width, bool), ~swap])
            left, violation = (
                jnp.where(leaving, moved.multipliers, 0),
                jnp.where(leaving, values, 0),
            )
            window, change = (
                pullback(w) if linear else None for w in (left, left - remembered_weights)
            )
            state = self._swapped(moved, swap)._turned(
                window, change, reductions.largest(violation)
            )
            worst = jnp.maximum(reductions.largest(values), self.waiting.violation)
            return Outcome(state._replace(curvature=check.curvature), worst, values, slots.indices)

        margin = _PROBED_MARGIN if linear and not is_linear(family, step.params) else 1
        return Check(
            *(rows, pullback, multipliers, squared_norms, self.curvature),
            count=chosen.checks(step.params),
            finish=finish,
            penalty_scale=margin * warm_up(step, linear) / jnp.minimum(weight, step.response.carry),
            remembered=(self.waiting.force, remembered_weights) if linear else None,
        )

    def _swapped(self, checked: Slots, swap: jax.Array) -> "WorkingSet":
        """With the checked rows back in their slots, or in those of their rivals."""
        kept, width = self.working.indices.size, swap.size
        working = (x[:kept].at[:width].set(jnp.where(swap, x[kept:], x[:width])) for x in checked)
        queue = (
            queue.at[self.turn].set(jnp.where(swap, x[:width], x[kept:]))
            for queue, x in zip(self.queue, checked, strict=True)
        )
        return self._replace(working=Slots(*working), queue=Slots(*queue))

    def _turned(self, window: PyTree, change: PyTree, violation: jax.Array) -> "WorkingSet":
        """At the next turn, given the gradient of this turn's window and how that has changed."""
        ends = self.turn == len(self.queue.indices) - 1
        this_pass = self.this_pass.joined_by(window, violation)
        return self._replace(
            turn=jnp.where(ends, 0, self.turn + 1),
            waiting=optax.tree.where(ends, this_pass, self.waiting.joined_by(change, violation)),
            this_pass=optax.tree.where(ends, optax.tree.zeros_like(this_pass), this_pass),
        )


def _split(size: int, checks: int) -> tuple[int, int]:
    """The working set's size and a window's: near half of `checks`, with no row left over."""
    widths = np.arange(1, checks // 2 + 1)
    kept = checks - widths - (checks - widths - size) % widths
    best = np.argmax(np.where(kept >= widths, kept * widths, 0))
    return int(kept[best]), int(widths[best])
