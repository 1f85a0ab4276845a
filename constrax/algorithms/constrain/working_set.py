"""A family that is too large to check whole.

The rows that matter most form a working set, which is checked at every step. The others wait in a
queue of windows, one of which is checked a step. Each row of the window meets one of the working
set, and the more pressing of the two stays there.

A waiting row keeps its multiplier, and the sum of those rows' forces is remembered, as SAGA
remembers gradients. So more rows may be active than the working set holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import reductions, trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain import norms
from constrax.algorithms.constrain.penalty import Pull, Step, easing, penalize, stiffness
from constrax.constraints import Constraints

# A waiting row's multiplier acts for a whole pass before it can be corrected, so it moves by at
# most this share of the penalty over the length of a pass.
_WAITING_RATE = 0.5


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
    """The total force and the worst violation of rows, each as of when it joined the queue."""

    force: PyTree
    violation: jax.Array

    @classmethod
    def nothing(cls, params: PyTree) -> "Waiting":
        """Of no rows."""
        violation = jnp.zeros((), trees.working_dtype(params))
        return cls(optax.tree.zeros_like(trees.widen(params)), violation)

    def joined_by(self, force: PyTree, violation: jax.Array) -> "Waiting":
        """With more rows."""
        total = trees.cast_like(optax.tree.add(self.force, force), self.force)
        return Waiting(total, jnp.maximum(self.violation, violation))


class WorkingSet(NamedTuple):
    """The state of a large family. Every row has one slot, in `working` or in `queue`.

    Attributes:
        working: The rows checked at every step.
        queue: The others, one window a line.
        turn: The window to check next.
        curvature: As in `Penalty`.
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

    def pull(self, family: Constraints, step: Step) -> Pull:
        """What the family asks of this step."""
        (turns, width), kept = self.queue.indices.shape, self.working.indices.size
        if (size := family.size(step.params)) != kept + turns * width:
            raise ValueError(
                f"there are {size} constraints but the state was made for {kept + turns * width}; "
                "call init again"
            )
        # Rotating the working set gives its first `width` rows new rivals at every step.
        shift = step.draws.fork(0).integers(jnp.zeros((), jnp.int32), kept)
        indices, multipliers, means, squared_norms = (
            jnp.concatenate([jnp.roll(working, shift), queue[self.turn]])
            for working, queue in zip(self.working, self.queue, strict=True)
        )
        in_window = jnp.arange(kept + width) >= kept

        chosen = family.subset(indices, step.params)
        rows, pullback = chosen.linearize(step.params)
        squared_norms = norms.measured(chosen, pullback, squared_norms, step)
        trust = easing(step, norms.is_linear(family, step.params))
        penalty = penalize(rows, pullback, multipliers, squared_norms, self.curvature, step, trust)
        values = rows.values()
        # The window's force is taken afresh, in place of what was remembered of it.
        window_force = pullback(jnp.where(in_window, multipliers, 0))
        others = self.waiting._replace(force=optax.tree.sub(self.waiting.force, window_force))

        def finish(share: jax.Array) -> WorkingSet:
            rate = step.response.integral_rate
            rate = jnp.where(in_window, jnp.minimum(rate, _WAITING_RATE / turns), rate)
            moved = Slots(
                indices=indices,
                multipliers=penalty.ascend(share * rate),
                mean_multipliers=step.averaged(means, multipliers, jnp.where(in_window, turns, 1)),
                squared_norms=squared_norms,
            )

            # |λ| + ρc at unit gradient: the force that a row exerts, or minus its slack.
            lengths = jnp.sqrt(squared_norms)
            need = jnp.abs(moved.multipliers) * lengths
            need += stiffness(step, self.curvature) * values / lengths
            need = jnp.where(lengths > 0, need, -jnp.inf)
            swap = need[kept:] > need[:width]
            leaving = jnp.concatenate([swap, jnp.zeros(kept - width, bool), ~swap])
            left = (
                pullback(jnp.where(leaving, moved.multipliers, 0)),
                reductions.largest(jnp.where(leaving, values, 0)),
            )

            ends, this_pass = self.turn == turns - 1, self.this_pass.joined_by(*left)
            return WorkingSet(
                working=Slots(
                    *(x[:kept].at[:width].set(jnp.where(swap, x[kept:], x[:width])) for x in moved)
                ),
                queue=Slots(
                    *(
                        queue.at[self.turn].set(jnp.where(swap, x[:width], x[kept:]))
                        for queue, x in zip(self.queue, moved, strict=True)
                    )
                ),
                turn=jnp.where(ends, 0, self.turn + 1),
                curvature=penalty.curvature,
                waiting=optax.tree.where(ends, this_pass, others.joined_by(*left)),
                this_pass=optax.tree.where(ends, Waiting.nothing(step.params), this_pass),
            )

        return Pull(
            held=optax.tree.add(others.force, pullback(multipliers)),
            push=penalty.push,
            violation=jnp.maximum(reductions.largest(values), self.waiting.violation),
            checks=chosen.checks(step.params),
            finish=finish,
        )


def _split(size: int, checks: int) -> tuple[int, int]:
    """The working set's size and a window's: near half of `checks`, with no row left over."""
    widths = np.arange(1, checks // 2 + 1)
    kept = checks - widths - (checks - widths - size) % widths
    best = np.argmax(np.where(kept >= widths, kept * widths, 0))
    return int(kept[best]), int(widths[best])
