"""ApproxSGD, the method that LightTouch is compared with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.part import Part
from constrax._core.types import PyTree, Rate
from constrax.constraints import Constraints
from constrax.constraints.base import OnPart, pick
from constrax.constraints.lattices import Pairs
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
    within a step, so the end is feasible, up to rounding, but is not the projection.

    Args:
        constraints: `constraints.monotonic`, perhaps `.on` a part. Start at a feasible point.
        learning_rate: η.
        domain: A box with the same bounds for all vertices, so that clipping keeps their order.
        answer: As in `constrax.projected_sgd`.
    """
    lattice = constraints.family if isinstance(constraints, OnPart) else constraints
    checks.instance("constraints", lattice, Pairs, "made by constraints.monotonic")

    def update(
        updates: PyTree, state: BoundaryState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, BoundaryState]:
        part = constraints.part if isinstance(constraints, OnPart) else Part(())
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


def _slide(lattice: Pairs, x: jax.Array, goal: jax.Array, tally: Tally) -> Any:
    low, high, n = lattice.low, lattice.high, x.size
    own = jnp.arange(n, dtype=jnp.int32)
    tol = 4 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))

    def body(carry: Any) -> Any:
        _, label, start, end, changed, moving, tally = carry
        a, b = pick(label, low), pick(label, high)
        tally = tally.plus(jnp.sum((a != b) & (pick(changed, low) | pick(changed, high))))
        over = pick(end, low) - pick(end, high)
        gap = jnp.maximum(pick(start, high) - pick(start, low), 0)
        closing = (over > 0) & (pick(moving, low) | pick(moving, high))
        time = jnp.min(jnp.where(closing, gap / (gap + over), 1), initial=1)
        hit = closing & (gap - time * (gap + over) <= tol)
        parent = own.at[jnp.where(hit, jnp.maximum(a, b), n)].min(jnp.minimum(a, b), mode="drop")
        parent = jax.lax.while_loop(lambda p: jnp.any(p[p] != p), lambda p: p[p], parent)
        changed = jnp.zeros(n, bool).at[jnp.where(parent != own, parent, n)].set(True, mode="drop")
        label = parent[label]
        changed = changed[label]
        terms = jnp.stack([start - start[label], end - end[label], jnp.ones_like(x)], 1)
        sums = jnp.zeros((n, 3), x.dtype).at[label].add(terms)[label]
        start, end = start[label] + sums[:, 0] / sums[:, 2], end[label] + sums[:, 1] / sums[:, 2]
        return jnp.any(hit), label, start, end, changed, moving | changed, tally

    moving = goal != x
    first = jnp.any(moving), own, x, goal, moving, moving, tally
    out = jax.lax.while_loop(lambda carry: carry[0], body, first)
    return out[3], out[6]
