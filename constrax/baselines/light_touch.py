"""ApproxSGD, the method that LightTouch is compared with."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._core import checks, reductions, trees
from constrax._core.control import while_loop
from constrax._core.part import Part
from constrax._core.rows import take
from constrax._core.types import PyTree, Rate
from constrax.constraints import Constraints
from constrax.constraints.base import OnPart
from constrax.constraints.lattices import Monotonic
from constrax.sets import Set
from constrax.transforms.averaging import Answer, track_average
from constrax.transforms.common import Optimizer, Tally, descend, transformation
from constrax.transforms.projection import keep_in


class BoundaryState(NamedTuple):
    """The constraints checked."""

    checks: Tally


def approx_sgd(
    constraints: Constraints,
    *,
    learning_rate: Rate,
    domain: Set | None = None,
    answer: Answer = "mean",
) -> Optimizer:
    """ApproxSGD (Gupta et al., 2016), as section 6.1 of the LightTouch paper describes it.

    The step −ηg is followed until it meets a constraint. The parameters that this links then move
    together, by the mean of their steps, and so on until the step is used up. No link is undone
    within a step, so the end is feasible, up to rounding, but is not the projection. The
    method is meant for sparse gradients: with dense ones it can stall short of the optimum.

    Only constraints between a moving parameter and one not linked to it are checked, anew whenever
    that parameter changes speed; `constrax.constraint_checks` counts each time. So a step is cheap
    when the gradient is sparse and few parameters get linked.

    Args:
        constraints: `constraints.monotonic`, perhaps `.on` a part. Start at a feasible point.
        learning_rate: η.
        domain: A box with the same bounds for all vertices, so that clipping keeps their order.
        answer: As in `constrax.projected_sgd`.

    References:
        It is a baseline in Cotter, Gupta and Pfeifer, "A Light Touch for Heavily Constrained SGD",
        COLT 2016. https://arxiv.org/abs/1512.04960
    """
    lattice: Any = constraints
    part = Part(())
    while isinstance(lattice, OnPart):
        lattice, part = lattice.family, Part(part.path + lattice.part.path)
    checks.instance("constraints", lattice, Monotonic, "made by constraints.monotonic")

    def update(
        updates: PyTree, state: BoundaryState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, BoundaryState]:
        x, step = (lattice._vertices(part.get(tree)) for tree in (params, updates))
        end, tally = _slide(lattice, x, x + step, state.checks)
        moved = trees.unflat(end - x, part.get(updates))
        return part.put(updates, moved), BoundaryState(tally)

    return optax.chain(
        descend(learning_rate),
        transformation(lambda params: BoundaryState(Tally.of(0)), update),
        keep_in(domain),
        track_average(answer),
    )


class _Blocks(NamedTuple):
    """Sets of linked vertices, each of which moves on a straight line from time 0 to time 1.

    Attributes:
        label: For each vertex, the one that stands for its block.
        ring: For each vertex, the next in a cycle through its block.
        lines: By label, the block's mean at time 0, its mean at time 1, and its size.
        due: For each vertex, when it last expected to meet a neighbour, or infinity. Of the two
            ends of a constraint, the one that changed speed last is never late.
    """

    label: jax.Array
    ring: jax.Array
    lines: jax.Array
    due: jax.Array


def _slide(
    lattice: Monotonic, x: jax.Array, goal: jax.Array, tally: Tally
) -> tuple[jax.Array, Tally]:
    """Where the vertices end when they set out from `x` for `goal` and stick to those they meet."""
    # Vertices that the last step linked differ by the rounding of their additive updates.
    tie = 4 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))

    def settle(carry: tuple[_Blocks, Tally]) -> tuple[_Blocks, Tally]:
        """Visits the vertex that is due, and after each link all of the block that it makes."""
        blocks, tally = carry
        first = reductions.first_largest(-blocks.due)
        now = blocks.due[first]

        def visit(walk: tuple[Any, ...]) -> tuple[Any, ...]:
            unvisited, vertex, (label, ring, lines, due), checked = walk
            others, above = _neighbours(lattice, vertex)
            own, labels = take(label, vertex), take(label, others)
            mine, theirs = take(lines, own), take(lines, labels)
            gap = jnp.maximum(above * (theirs[:, 0] - mine[0]), 0)
            over = above * (mine[1] - theirs[:, 1])
            times = jnp.where((over > 0) & (gap < jnp.inf), gap / (gap + over), jnp.inf)
            time, closing, other, their, line = (
                take(each, jnp.argmin(times))
                for each in (times, gap + over, others, labels, theirs)
            )
            # Negated, so that a NaN makes a link and the loop still ends.
            links = (time < jnp.inf) & ~(time - tie / closing > now)

            other, size = jnp.where(links, other, vertex), mine[2] + line[2]
            joined = jnp.append(trees.between(mine[:2], line[:2], line[2] / size), size)
            following = take(ring, vertex)
            blocks = _Blocks(
                jnp.where(links & (label == their), own, label),
                _put(_put(ring, vertex, take(ring, other)), other, following),
                _put(lines, own, jnp.where(links, joined, mine)),
                _put(due, vertex, time),
            )
            return (
                jnp.where(links, size.astype(jnp.int32), unvisited - 1),
                jnp.where(links, vertex, following),
                blocks,
                checked + jnp.sum(labels != own, dtype=jnp.int32),
            )

        start = jnp.int32(1), first, blocks, jnp.int32(0)
        _, _, blocks, checked = while_loop(lambda walk: walk[0] > 0, visit, start)
        return blocks, tally.plus(checked)

    alone = jnp.arange(x.size, dtype=jnp.int32)
    lines = jnp.stack([x, goal, jnp.ones_like(x)], axis=1)
    blocks = _Blocks(alone, alone, lines, jnp.where(goal == x, jnp.inf, jnp.zeros_like(x)))
    blocks, tally = while_loop(
        lambda carry: jnp.any(carry[0].due < jnp.inf), settle, (blocks, tally)
    )
    return blocks.lines[blocks.label, 1], tally


def _neighbours(lattice: Monotonic, vertex: jax.Array) -> tuple[jax.Array, np.ndarray]:
    """The vertices next to one, itself where none is bound to it; 1 for those that lie above."""
    shape, axes = lattice.shape, len(lattice.shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(axes)]
    lengths, strides, signs = np.tile(np.array([shape, strides, lattice.signs], np.int32), 2)
    ways = np.repeat(np.array([1, -1], np.int32), axes)
    place = jax.lax.rem(jax.lax.div(vertex, strides), lengths) + ways
    bound = (place >= 0) & (place < lengths) & (signs != 0)
    return jnp.where(bound, vertex + ways * strides, vertex), ways * signs


def _put(array: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
