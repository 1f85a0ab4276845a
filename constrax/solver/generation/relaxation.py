"""A task with only some rows of each grid, and the ordinary solver's work on it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax._linalg import blocks
from constrax.constraints.grids import Listed
from constrax.constraints.multipliers import packed
from constrax.constraints.unions import concatenate
from constrax.result import Method, Result
from constrax.solver import pipeline, plan
from constrax.solver.generation.partition import Partition
from constrax.solver.generation.search import RowsByGrid
from constrax.solver.generation.working_set import WorkingSet
from constrax.solver.methods.first_order.separable import Separable
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.storage import SMALL, slots_for
from constrax.solver.model.task import Task
from constrax.solver.pipeline import Solved, WarmStart
from constrax.solver.verdict import judge

# A relaxation's shape costs a compilation, so it starts with room to spare.
_FEWEST_SLOTS = 512
# Rows that are not sparse may each cost as much as the loss.
_MOST_FIRST_DENSE_SLOTS = 2**14
# The slots double when the rows that must stay fill more than this share of them.
_FULL = 0.8
# A first-order method keeps at least so many times the active rows, lest slack ones keep returning.
_SPARE = 1.25


class Relaxation(NamedTuple):
    """Some rows of each grid, and all of the other members, with a primal-dual point.

    Attributes:
        held: The rows of each grid, with their multipliers.
        slots: The room for those.
        others: The multipliers of the members that are not grids.
        outcome: Of the last solve, if there was one.
        method: The method of that solve.
    """

    partition: Partition
    x: PyTree
    held: RowsByGrid
    slots: dict[int, int]
    others: dict[int, Any]
    outcome: Outcome | None = None
    method: Any = None

    @classmethod
    def of(cls, partition: Partition, x: PyTree, given: list[Any]) -> "Relaxation":
        """On the rows that have multipliers."""
        wanted = slots_for(trees.size(x), _FEWEST_SLOTS)
        slots = {
            i: partition.task.working_set
            or (wanted if i in partition.affine else min(wanted, _MOST_FIRST_DENSE_SLOTS))
            for i in partition.grids
        }
        others = {i: share for i, share in enumerate(given) if i not in partition.grids}
        held = {i: WorkingSet.given(grid, given[i]) for i, grid in partition.grids.items()}
        return cls(partition, x, held, slots, others)

    def planned(self) -> tuple[plan.Rounds | None, ...]:
        """See `plan.for_grids`."""
        whole, task, separable, spherical = self.partition, self.partition.task, False, False
        if plan.may_be_first_order(task, affine=len(whole.affine) == len(whole.members)):
            task = task._replace(params=whole.like, constraints=concatenate())
            separable, spherical = map(bool, task.staged(functools.partial(compiled.call, _form)))
        return plan.for_grids(task.method, separable=separable, spherical=spherical)

    def for_rule(self, rule: plan.Rounds | None) -> "Relaxation":
        """With whole blocks. A projection keeps few slack rows, and empty slots take time too."""
        if rule is None:
            return self
        slots = {i: n // (1 if rule.idle_rounds else 2) for i, n in self.slots.items()}
        return self._replace(slots={i: n + -n % blocks.ROWS for i, n in slots.items()})

    def joined(self, new: RowsByGrid, patience: float = 0) -> "Relaxation":
        """With new rows. Where room is short, rows idle for over `patience` rounds give way."""
        held, slots = dict(self.held), dict(self.slots)
        for i, old in self.held.items():
            while np.sum(old.idle <= patience) + new[i].size > _FULL * slots[i]:
                slots[i] *= 2
            held[i] = old.tightest(slots[i] - new[i].size, patience).joined(new[i])
        return self._replace(held=held, slots=slots)

    def pruned(self, idle_rounds: int) -> "Relaxation":
        """Without the rows that have long been slack, but for the tightest."""
        held = {}
        for i, rows in self.held.items():
            count = max(np.sum(rows.idle <= idle_rounds), _SPARE * np.sum(rows.idle == 0))
            held[i] = rows.tightest(max(int(count), blocks.ROWS // 2), idle_rounds)
        return self._replace(held=held)

    def restarted(self, x: PyTree) -> "Relaxation":
        """At another point, with no multipliers."""
        held = {i: WorkingSet.of(k.numbers, np.zeros_like(k.values)) for i, k in self.held.items()}
        return self._replace(x=x, held=held, others=jax.tree.map(np.zeros_like, self.others))

    def solved(self, steps: int) -> "Relaxation":
        """By its own plan, from the current point, in at most so many steps."""
        rows = self._listed()
        # Affine rows become a sparse matrix, which no verdict uses.
        for i in self.partition.affine:
            rows[i] = compiled.call(Listed.as_linear, rows[i], self.partition.like)
        task = self._task(rows)._replace(max_steps=np.int32(steps))
        # Each round has another pattern, and compiling for it costs more than small dense factors.
        sparse, start = trees.size(self.x) > SMALL, (self.x, self.multipliers())
        solved = task.staged(lambda task: pipeline.solve(task, start, sparse=sparse))
        x = solved.result.solution
        values = {i: family.values(x) for i, family in rows.items()}
        moved = self._moved(x, solved.result.multipliers, values, rows, exact=False)
        return moved._replace(outcome=solved.verdict, method=solved.verdict.method)

    def advanced(self, stage: plan.Stage, limits: Limits) -> "Relaxation":
        """By some iterations of a first-order method."""
        rows = self._listed()
        same = self.outcome is not None and self.method == stage.method
        scale = self.outcome.scale if self.outcome and same else self.partition.dtype.type(np.nan)
        arguments = (self.x, self.multipliers()), scale, limits
        outcome, values = self._task(rows).staged(
            lambda task: compiled.call(_advanced, task, *arguments, stage=stage)
        )
        x, values = trees.unflat(outcome.x, self.x), dict(zip(rows, values, strict=True))
        moved = self._moved(x, outcome.y, values, rows, exact=True)
        return moved._replace(outcome=outcome, method=np.int32(stage.method))

    def extended(self, more: RowsByGrid) -> Task:
        """The task on the held rows, and then on `more` in members of their own."""
        task, grids, added = self._task(self._listed()), self.partition.grids, []
        for i, rows in more.items():
            # Few sizes, since each costs a compilation.
            room = max(_FEWEST_SLOTS, 4 ** int(np.ceil(np.emath.logn(4, max(rows.size, 1)))))
            added.append(rows.listed(grids[i], room))
        return task._replace(constraints=concatenate(task.constraints, *added))

    def judged(self, claim: Claim, more: RowsByGrid, steps: int) -> Solved:
        """The verdict on the last solve as one of the whole task, whose worst rows are `more`."""
        assert self.outcome is not None
        outcome = Outcome(**self.outcome.fields()).claiming(claim)._replace(steps=np.int32(steps))
        task = self.extended(more)._replace(params=self.partition.task.params)
        certifies = claim in (Claim.INFEASIBLE, Claim.UNBOUNDED)
        settings: Any = {"added": len(more), "certifies": certifies}
        return task.staged(lambda t: compiled.call(_judged, t, outcome, self.method, **settings))

    def reported(self, result: Result) -> Result:
        """A result of `extended`, in the terms of the whole task."""
        assert result.divergence is not None
        blamed = jnp.int32(self._row_number(int(result.divergence.constraint)))
        return result._replace(
            multipliers=self.shared_out(result.multipliers),
            violation=self.partition.task.bound().violation(result.solution),
            divergence=result.divergence._replace(constraint=blamed),
        )

    def multipliers(self) -> jax.Array:
        """One for each slot, and each row of the other members."""
        shares = self.others | {i: rows.padded(self.slots[i]) for i, rows in self.held.items()}
        in_order = np.concatenate([shares[i] for i in sorted(shares)])
        return jnp.asarray(in_order, self.partition.dtype)

    def shared_out(self, multipliers: jax.Array) -> PyTree:
        """Those of `extended`, as the user gets them."""
        rows = self._listed()
        shares = self.partition.split(np.asarray(multipliers), rows)
        return packed(shares, {i: np.asarray(listed.indices) for i, listed in rows.items()})

    def _moved(
        self, x: PyTree, y: jax.Array, values: dict, rows: dict, *, exact: bool
    ) -> "Relaxation":
        shares = self.partition.split(np.asarray(y), rows)
        held = {
            i: old.solved(shares[i], np.asarray(values[i]), exact=exact)
            for i, old in self.held.items()
        }
        return self._replace(x=x, held=held, others={i: shares[i] for i in self.others})

    def _task(self, rows: dict[int, Any]) -> Task:
        return self.partition.relaxed(rows)._replace(params=self.partition.like, working_set=None)

    def _listed(self) -> dict[int, Any]:
        grids = self.partition.grids
        return {i: rows.listed(grids[i], self.slots[i]) for i, rows in self.held.items()}

    def _row_number(self, row: int) -> int:
        """The number among all constraints of a row of this one, as far as int32 can count."""
        first = 0
        for i, member in enumerate(self.partition.members):
            size = member.size(self.x)
            if 0 <= row < self.slots.get(i, size):
                number = int(self.held[i].numbers[row]) if i in self.held else row
                return min(first + number, checks.MAX_COUNT)
            row, first = row - self.slots.get(i, size), first + size
        return -1


def _form(task: Task) -> tuple[jax.Array, jax.Array]:
    """Whether the loss is `Separable`, and whether its curvatures are equal and above 0."""
    problem = task.problem()
    loss = Separable.of(problem)
    return loss.fits(problem), jnp.all((loss.curvature == loss.curvature[0]) & (loss.curvature > 0))


def _advanced(
    task: Task, start: WarmStart, scale: jax.Array, limits: Limits, *, stage: plan.Stage
) -> tuple[Outcome, list[jax.Array]]:
    """The outcome, and the values of each member's rows."""
    problem = task.problem()
    guess = pipeline.first_guess(problem, start)._replace(scale=scale)
    outcome, _ = pipeline.propose(problem, guess, limits, stage)
    return outcome, [family.values(problem.tree(outcome.x)) for family in problem.smooth]


def _judged(
    task: Task, outcome: Outcome, method: jax.Array | Method, *, added: int, certifies: bool
) -> Solved:
    """The last so many members are not those of `outcome`, and get no multipliers."""
    problem = task.problem()
    count = sum(family.size(problem.like) for family in problem.smooth[-added:])
    held, others = jnp.split(outcome.y, [problem.rows - count])
    outcome = outcome._replace(y=jnp.concatenate([jnp.pad(held, (0, count)), others]))
    verdict = judge.of(task, problem, outcome, method, certifies=certifies)
    return Solved(judge.result(task, problem, verdict), verdict)
