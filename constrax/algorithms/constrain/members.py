"""A mixed family as members that each get the treatment that suits them."""

import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.batches import Estimated, pull_of_new_rows
from constrax.algorithms.constrain.norms import is_linear
from constrax.algorithms.constrain.penalty import Pull, Step
from constrax.algorithms.constrain.pool import Pool
from constrax.algorithms.constrain.response import ratio_where
from constrax.algorithms.constrain.whole import Whole
from constrax.algorithms.constrain.working_set import WorkingSet
from constrax.constraints import Constraints
from constrax.constraints.base import Picked
from constrax.constraints.grids import as_grid
from constrax.constraints.proxies import Proxied
from constrax.constraints.streams import UnknownSizeError, depends_on_batch, has_new_rows
from constrax.transforms.penalties import at_point

Member: TypeAlias = Whole | Estimated | WorkingSet | Pool | None
"""The state of one member. None if it has no rows, or an unknown number."""

# Up to this many rows, a working set's bookkeeping costs more than it saves.
_LEAST_CHECKS = 4096
# Beyond that, checks grow as this times √m, and so do the steps of a pass. At 10⁶ rows it is 0.8%.
_CHECKS_PER_ROOT = 8
# A linear family with few rows for each parameter is sparse as a rule, and much of it active.
_LINEAR_ROWS_PER_PARAMETER = 8
_MOST_LINEAR_CHECKS = 2**15
# One row of the working set and one of the window.
FEWEST_CHECKS = 2
# Multipliers wait while the gradient along the push exceeds this share of the force limit.
_SATURATED = 0.9


def start(
    families: list[Constraints], params: PyTree, checks: int | None, draws: Draws
) -> tuple[Member, ...]:
    """The members' first states. Those that can be checked in part share `checks`."""
    dtype, sizes = trees.working_dtype(params), [_size(family, params) for family in families]
    divisible = {
        i: size
        for i, size in enumerate(sizes)
        if size and size > (checks // len(sizes) if checks else _LEAST_CHECKS)
        if as_grid(families[i]) or _has_subsets(families[i], params)
    }
    if checks is None:
        allowed = {i: _default_checks(families[i], m, params) for i, m in divisible.items()}
    else:
        whole = sum(size or 0 for i, size in enumerate(sizes) if i not in divisible)
        allowed = _shares(checks - whole, divisible)

    def one(i: int, family: Constraints, size: int | None) -> Member:
        if not size:
            return None
        if grid := as_grid(family):
            return Pool.start(grid, checks and allowed.get(i, max(size, FEWEST_CHECKS)), params)
        if size > allowed.get(i, size):
            return WorkingSet.start(size, allowed[i], params, draws.fork(i))
        noisy = depends_on_batch(family) or trees.find(family, lambda f: isinstance(f, Proxied))
        return Estimated.start(size, dtype) if noisy else Whole.start(size, dtype)

    return tuple(map(one, range(len(sizes)), families, sizes))


def pull(
    family: Constraints, member: Member, warm_start: PyTree, step: Step, extra: dict[str, Any]
) -> tuple[Pull | None, PyTree]:
    """What one member asks of this step, and its next warm start."""
    near, warm_start = at_point(family, step.params, warm_start, extra)
    if depends_on_batch(family) and has_new_rows(family, step.params, extra.get("batch")):
        return pull_of_new_rows(near, step, member), warm_start
    if member is not None:
        return member.pull(near, step), warm_start
    # Asking for the size raises if it was not declared.
    if size := family.size(step.params):
        raise ValueError(f"there are {size} constraints but the state has none; call init again")
    return None, warm_start


def add_forces(gradient: PyTree, pulls: list[Pull], limit: jax.Array) -> tuple[PyTree, jax.Array]:
    """The gradient with the members' forces, and the share of its push that each may integrate."""
    pushes = [pull.push for pull in pulls if pull.limited] or [optax.tree.zeros_like(gradient)]
    push = functools.reduce(optax.tree.add, pushes)
    length = trees.norm(push)
    share = limit / jnp.maximum(limit, length)
    if len(pushes) > 1:
        # Members that push the same way would each remove the same violation.
        apart = sum(map(trees.squared_norm, pushes))
        share = jnp.minimum(share, ratio_where(length**2 > apart, apart, length**2, 1))
    total = functools.reduce(optax.tree.add, [pull.held for pull in pulls], gradient)
    total = optax.tree.add_scale(total, share, push)
    # Conditional integration, against windup: the optimizer is already doing all that it can.
    saturated = optax.tree.vdot(total, push) > _SATURATED * limit * length
    # An infeasible problem's large multipliers on curved rows would make plain descent diverge.
    total = optax.tree.scale(limit / jnp.maximum(limit, trees.norm(total)), total)
    total = functools.reduce(optax.tree.add, [p.push for p in pulls if not p.limited], total)
    return total, jnp.where(saturated, 0, share)


def _size(family: Constraints, params: PyTree) -> int | None:
    try:
        return family.size(params)
    except UnknownSizeError:
        return None


def _has_subsets(family: Constraints, params: PyTree) -> bool:
    """Whether a few rows cost less than all."""
    if depends_on_batch(family):
        return False
    subset = jax.eval_shape(lambda: family.subset(jnp.zeros(1, jnp.int32), params))
    return not trees.find(subset, lambda node: isinstance(node, Picked))


def _default_checks(family: Constraints, size: int, params: PyTree) -> int:
    cheap = min(_LINEAR_ROWS_PER_PARAMETER * trees.size(params), _MOST_LINEAR_CHECKS)
    if is_linear(family, params) and size <= cheap:
        return size
    return max(_LEAST_CHECKS, int(_CHECKS_PER_ROOT * math.sqrt(size)))


def _shares(checks: int, sizes: dict[int, int]) -> dict[int, int]:
    """Equal shares, but that what a small member leaves goes to the larger ones."""
    shares: dict[int, int] = {}
    for i in sorted(sizes, key=sizes.__getitem__):
        equal = (checks - sum(shares.values())) // (len(sizes) - len(shares))
        shares[i] = min(sizes[i], max(equal, FEWEST_CHECKS))
    return shares
