"""A mixed family as members that each get the rule that suits them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.climbing import Climbing
from constrax.algorithms.constrain.estimated import Estimated
from constrax.algorithms.constrain.evaluation import Evaluation
from constrax.algorithms.constrain.examples import Examples, check_new_rows
from constrax.algorithms.constrain.measurement import PERIOD, is_due, is_linear
from constrax.algorithms.constrain.penalty import Check, Outcome
from constrax.algorithms.constrain.pool import Pool
from constrax.algorithms.constrain.probe import Frozen
from constrax.algorithms.constrain.replicas import Replicas
from constrax.algorithms.constrain.state import Entry, Named, Residual, Rule, opened
from constrax.algorithms.constrain.step import Step
from constrax.algorithms.constrain.whole import Whole
from constrax.algorithms.constrain.working_set import WorkingSet
from constrax.constraints import Constraints
from constrax.constraints.base import Picked
from constrax.constraints.grids import as_grid
from constrax.constraints.proxies import Proxied
from constrax.constraints.regions.family import as_for_all
from constrax.constraints.residuals import Returned, returned_in
from constrax.constraints.schedules import Clock, Scheduled
from constrax.constraints.streams import (
    UnknownSizeError,
    depends_on_batch,
    has_new_rows,
    streams_of,
)
from constrax.constraints.unions import members_of, names_of
from constrax.transforms.penalties import at_point
from constrax.transforms.placeholders import is_placeholder

# Up to this many rows, a working set's bookkeeping costs more than it saves.
_LEAST_CHECKS = 4096
# Beyond that, checks grow as this times √m, and so do the steps of a pass. At 10⁶ rows it is 0.8%.
_CHECKS_PER_ROOT = 8
# A linear family with few rows for each parameter is sparse as a rule, and much of it active.
_LINEAR_ROWS_PER_PARAMETER = 8
_MOST_LINEAR_CHECKS = 2**15
# Measuring returned rows repeats the whole model's passes up to eight times, and so must be rarer.
_RETURNED_PERIOD = 2 * PERIOD
# One row of the working set and one of the window.
FEWEST_CHECKS = 2


class Member(NamedTuple):
    """One of the families that were concatenated.

    Attributes:
        name: None if it has none.
        family: The family.
        returned: The constraint within it that the loss computes, if any.
        batch_sizes: The numbers of new rows that its batches have had.
    """

    name: str | None
    family: Constraints
    returned: Returned | None
    batch_sizes: set[int]

    @property
    def sees_batch(self) -> bool:
        """Whether it differs between replicas, and between the calls of one step."""
        return self.returned is not None or depends_on_batch(self.family)

    def entry(self, rule: Rule, params: PyTree, frozen: Frozen) -> Entry:
        """Its first state."""
        if self.name is None:
            return rule
        dtype = trees.working_dtype(params)
        has_list = not isinstance(rule, Pool) and _size(self.family, params) is not None
        types = self.family.output_types(params) if has_list else 0
        violations, residual = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), dtype), types), None
        if self.returned is not None:
            marks = tuple(None if is_frozen else () for is_frozen in frozen)
            residual = Residual(*self.bounds(jnp.int32(0), dtype), jnp.array(True), marks)
        return {self.name: Named(rule, violations, residual)}

    def check(
        self, entry: Entry, warm_start: PyTree, step: Step, extra: dict[str, Any]
    ) -> tuple[Check | None, PyTree]:
        """The rows that this step checks, if there are any, and the next warm start."""
        name, named, rule = opened(entry)
        if name != self.name:
            raise ValueError("the state was made for other constraints; call init again")
        if self.returned is not None:
            return evaluation_in(extra).check(self.returned.name, named, step), warm_start
        if not self.sees_batch:
            step = step._replace(replicas=Replicas({}))
        warm_start = _with_clocks_at(step.position.steps, warm_start)
        family, warm_start = at_point(self.family, step.params, warm_start, extra)
        warm_start = step.replicas.mean(warm_start)
        if isinstance(rule, Examples):
            index = next(s.index for s in streams_of(self.family) if s.index is not None)
            return rule.check(family, step, index(extra["batch"])), warm_start
        if self.sees_batch and has_new_rows(self.family, step.params, extra.get("batch")):
            self._check_batch_size(family.size(step.params), _size(self.family, step.params))
            return check_new_rows(family, step, rule), warm_start
        if rule is not None:
            return rule.check(family, step), warm_start
        # Asking for the size raises if it was not declared.
        if size := self.family.size(step.params):
            raise ValueError(
                f"there are {size} constraints but the state has none; call init again"
            )
        return None, warm_start

    def after(
        self, entry: Entry, check: Check, outcome: Outcome, calls: jax.Array, steps: jax.Array
    ) -> Entry:
        """Its state after this many calls, in which the optimizer has taken this many steps."""
        name, named, _ = opened(entry)
        if name is None:
            return outcome.rule
        named = named.after(outcome)
        if (residual := named.residual) is not None:
            # A run may be resumed under other bounds.
            bounds = self.bounds(steps, residual.bound.dtype)
            due = is_due(calls, check.is_urgent, _RETURNED_PERIOD)
            named = named._replace(residual=Residual(*bounds, due, residual.frozen))
        return {name: named}

    def bounds(self, steps: jax.Array, dtype: np.dtype) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Of a returned constraint: its bound now and at the end, and whether it is an equality."""
        assert self.returned is not None
        now, final = (jnp.array(self._bound(step), dtype) for step in (steps, None))
        return now, final, jnp.array(self.returned.equality)

    def _bound(self, step: jax.Array | None) -> jax.Array:
        """That of a returned constraint at a step, or at the end."""
        family, bound = self.family, jnp.zeros(())
        while isinstance(family, Scheduled):
            bound += (family if step is None else family._replace(step=step)).bound
            family = family.family
        return bound

    def _check_batch_size(self, size: int, declared: int | None) -> None:
        # Once a batch has had the declared size, one with another is a loader's short last batch.
        self.batch_sizes.add(size)
        if declared is not None and declared not in self.batch_sizes:
            raise ValueError(
                f"size={declared}, but this batch gives {size} constraints, one for each example. "
                "For a multiplier on each example of the data, pass index=lambda batch: "
                "batch['id'] to per_batch; for none, leave size out"
            )


def members_in(constraints: Constraints | None) -> list[Member]:
    """The members of a family."""
    if constraints is None:
        return []
    pairs = zip(names_of(constraints), members_of(constraints), strict=True)
    return [Member(name, family, _returned(name, family), set()) for name, family in pairs]


def judged_by(constraints: Constraints | None, states: dict[str, Any]) -> dict[str, Any]:
    """The `Named` states of returned members, with the bounds of those among some constraints."""
    states = dict(states)
    for member in members_in(constraints):
        if member.returned is not None and (named := states.get(member.returned.name)):
            bounds = member.bounds(jnp.int32(0), named.residual.bound.dtype)
            residual = Residual(*bounds, named.residual.is_due, named.residual.frozen)
            states[member.returned.name] = named._replace(residual=residual)
    return states


def evaluation_in(extra: dict[str, Any]) -> Evaluation:
    """The extra argument of that name."""
    if not isinstance(evaluation := extra.get("evaluation"), Evaluation):
        raise TypeError(
            "the loss returns these constraints, so take its gradient with `evaluation, grads = "
            "constrax.value_and_grad(loss)(params, batch, state=state)`, and call "
            "update(grads, state, params, evaluation=evaluation)"
        )
    return evaluation


def start(
    members: list[Member], params: PyTree, frozen: Frozen, checks: int | None, draws: Draws
) -> tuple[Entry, ...]:
    """The members' first states. Those that can be checked in part share `checks`."""
    if is_placeholder(params) and any(member.name is not None for member in members):
        # Their structure follows the parameters, so one leaf stands for it.
        return jnp.zeros(())  # type: ignore[return-value]
    dtype, sizes = trees.working_dtype(params), [_size(m.family, params) for m in members]
    allowed = _allowed_checks(members, sizes, params, checks)

    def rule(i: int, member: Member, size: int | None) -> Rule:
        family, returned = member.family, member.returned
        has_ids = any(stream.index is not None for stream in streams_of(family))
        if has_ids or (returned is not None and (returned.by_id or size is None)):
            return Examples.start(size, dtype)
        if not size:
            return None
        if grid := as_grid(family):
            return Pool.start(grid, checks and allowed.get(i, max(size, FEWEST_CHECKS)), params)
        if whole := as_for_all(family):
            return Climbing.start(whole, allowed.get(i), params, draws.fork(i))
        if size > allowed.get(i, size):
            return WorkingSet.start(size, allowed[i], params, draws.fork(i))
        is_noisy = member.sees_batch or trees.find(family, lambda f: isinstance(f, Proxied))
        return Estimated.start(size, dtype) if is_noisy else Whole.start(size, dtype)

    rules = map(rule, range(len(sizes)), members, sizes)
    return tuple(m.entry(rule, params, frozen) for m, rule in zip(members, rules, strict=True))


def _returned(name: str | None, family: Constraints) -> Returned | None:
    if not returned_in(family):
        return None
    while isinstance(family, Scheduled):
        family = family.family
    if not isinstance(family, Returned) or family.name != name:
        raise ValueError(
            "returned constraints have their names and see all the parameters, so they can only "
            "go in with_bound, and in concatenate without a keyword"
        )
    return family


def _with_clocks_at(steps: jax.Array, warm_start: PyTree) -> PyTree:
    """A bound's schedule counts the optimizer's steps, as the learning rate's does."""

    def is_clock(node: Any) -> bool:
        return isinstance(node, Clock)

    return jax.tree.map(lambda x: Clock(steps) if is_clock(x) else x, warm_start, is_leaf=is_clock)


def _allowed_checks(
    members: list[Member], sizes: list[int | None], params: PyTree, checks: int | None
) -> dict[int, int]:
    """The checks a step of each member that can be checked in part, by its place."""
    regions = [i for i, member in enumerate(members) if as_for_all(member.family)]
    divisible = {
        i: size
        for i, (member, size) in enumerate(zip(members, sizes, strict=True))
        if size and size > (checks // len(sizes) if checks else _LEAST_CHECKS) and i not in regions
        if not member.sees_batch and (as_grid(member.family) or _has_subsets(member.family, params))
    }
    if checks is None:
        return {i: _default_checks(members[i].family, m, params) for i, m in divisible.items()}
    # A region has more rows than any budget.
    divisible |= dict.fromkeys(regions, checks)
    whole = sum(size or 0 for i, size in enumerate(sizes) if i not in divisible)
    return _shares(checks - whole, divisible)


def _size(family: Constraints, params: PyTree) -> int | None:
    try:
        return family.size(params)
    except UnknownSizeError:
        return None


def _has_subsets(family: Constraints, params: PyTree) -> bool:
    """Whether a few rows cost less than all."""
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
