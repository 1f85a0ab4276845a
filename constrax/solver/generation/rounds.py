"""Constraint generation for indexed families: solve on some rows, scan for more, drop the slack.

It follows Kelley (1960), with one cut from each part of a grid in a round. A first-order method
takes only some iterations in a round. The verdict is that on the last relaxation together with the
most violated of the other rows.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.result import Result
from constrax.solver import plan
from constrax.solver.generation.partition import Partition
from constrax.solver.generation.relaxation import Relaxation
from constrax.solver.generation.search import Rows, Scanner
from constrax.solver.methods.first_order.periods import ACCEPTED
from constrax.solver.model import watch
from constrax.solver.model.outcome import Claim, Limits, Outcome, Ray
from constrax.solver.model.precision import rounding
from constrax.solver.model.task import Task
from constrax.solver.pipeline import Solved
from constrax.solver.verdict.optimality import Optimality

# A loss that is not strictly convex can cycle among rows that are dropped. So a slack row stays for
# this share of the rounds so far, which in the end is longer than any cycle.
_IDLE_SHARE = 0.25
# Once the other rows are acceptable, so many more rounds try for the aim.
_POLISHING_ROUNDS = 3
# After a verdict against it, the loop aims so much lower.
_TIGHTENING = 0.3
# A first-order method takes at most so many steps in a round.
_MOST_STEPS = 50
# It gives up if its error has not halved in so many steps, or in as many as it had taken until
# then. A round counts for some, since it takes a scan.
_PATIENCE, _STEPS_PER_SCAN = 500, 4


@dataclasses.dataclass
class _Loop:
    """The rounds so far.

    Attributes:
        fresh: The rows that the next round adds.
    """

    relaxed: Relaxation
    scanner: Scanner
    limits: Limits
    fresh: Rows
    steps: int = 0

    def run(self, rule: plan.Rounds | None) -> Solved | None:
        """Rounds of one kind. It gives None if those of the next kind are to go on."""
        tol, most = float(self.limits.tol), int(self.limits.steps)
        first = safe = self.relaxed.x
        accepted, best, waited, polished, began = ACCEPTED * tol, np.inf, 0, 0, self.steps
        for count in itertools.count(1):
            before, aim = self.relaxed.x, min(float(self.limits.aim), accepted)
            outcome, taken = self._round(rule, count, aim, self.steps - began)
            claim, spent = Claim(int(outcome.claim)), self.steps >= most
            if claim is Claim.PAUSED and watch.has_run_out(self.limits.watch):
                claim = Claim.OUT_OF_TIME
            # What contradicts itself or is not finite on some rows, is so on all.
            if claim in (Claim.INFEASIBLE, Claim.NOT_FINITE, Claim.OUT_OF_TIME):
                return self.relaxed.judged(claim, self._violated(relative=True), self.steps)

            passed = claim in (Claim.OPTIMAL, Claim.UNBOUNDED)
            passed &= rule is None or float(outcome.error) <= accepted
            error, relative = self._scan(outcome, passed, before)
            error = error if rule is None else max(float(outcome.error), error)
            if relative is not None and error <= accepted:
                polished += 1
                if spent or error <= aim or polished > _POLISHING_ROUNDS:
                    solved = self.relaxed.judged(claim, relative, self.steps)
                    if not solved.verdict.unfinished or (rule is None and not _count(relative)):
                        return solved
                    accepted, self.fresh = _TIGHTENING * accepted, relative
            if spent or (rule is None and not _count(self.fresh)):
                claim = Claim.OUT_OF_STEPS if spent else Claim.STALLED
                return self.relaxed.judged(claim, self._violated(relative=True), self.steps)

            if rule is not None:
                best, waited = (error, 0) if error < best / 2 else (best, waited + taken)
                if claim is Claim.STALLED or waited >= max(_PATIENCE, (self.steps - began) / 2):
                    # Where there is no solution the iterates run off, and only the rows are kept.
                    if claim is Claim.STALLED or best > np.sqrt(tol):
                        self.relaxed = self.relaxed.restarted(first)
                    self.fresh = self._violated()
                    return None
            # Once a row that is not finite here is held, the steps avoid such points.
            elif claim is Claim.UNBOUNDED or error == np.inf:
                self.relaxed = self.relaxed.restarted(safe)
            safe = self.relaxed.x
        raise AssertionError

    def _round(
        self, rule: plan.Rounds | None, count: int, aim: float, so_far: int
    ) -> tuple[Outcome, int]:
        """Solves with the fresh rows. Gives the outcome, and its cost in steps."""
        left = int(self.limits.steps) - self.steps
        if rule is None:
            self.relaxed = self.relaxed.joined(self.fresh, _IDLE_SHARE * count).solved(left)
        else:
            steps = np.int32(min(max(rule.first_steps, so_far), _MOST_STEPS, left))
            real = self.relaxed.partition.dtype.type
            limits = self.limits._replace(aim=real(aim), steps=steps, pause=real(rule.pause))
            relaxed = self.relaxed.pruned(rule.idle_rounds).joined(self.fresh, rule.idle_rounds)
            self.relaxed = relaxed.advanced(rule.stage, limits)
        outcome = self.relaxed.outcome
        assert outcome is not None
        self.steps += (taken := min(max(int(outcome.steps), 1), left))
        return outcome, taken + _STEPS_PER_SCAN

    def _scan(self, outcome: Outcome, passed: bool, before: PyTree) -> tuple[float, Rows | None]:
        """Sets `fresh`. Gives the worst value, and the rows with relative values if it came to that."""
        tol, x = float(self.limits.tol), self.relaxed.x
        move = np.abs(np.asarray(trees.flat(x)) - np.asarray(trees.flat(before))).max()
        if not passed or move > np.sqrt(tol) * self.scanner.extent(x):
            self.fresh = self._violated()
            if not passed or _worst(self.fresh) > tol:
                return _worst(self.fresh), None
        relative = self._violated(relative=True)
        if outcome.claim == Claim.UNBOUNDED:
            blocking = self._violated(_far_along(outcome.ray, x), relative=True)
            relative = {i: rows.joined(blocking[i].without(rows)) for i, rows in relative.items()}
        least = min(float(self.limits.aim), ACCEPTED * tol)
        self.fresh = {i: rows.chosen(rows.values > least) for i, rows in relative.items()}
        return _worst(relative), relative

    def _violated(self, params: PyTree = None, *, relative: bool = False) -> Rows:
        params = self.relaxed.x if params is None else params
        return self.scanner.violated(params, self.relaxed.held, relative=relative)


def solve(partition: Partition, warm_start: Result | None) -> Result:
    """The answer, from relaxations that hold at first `working_set` rows of each grid."""
    task, start = partition.task, partition.like
    given = partition.given("warm_start", warm_start and warm_start.multipliers)
    if warm_start is not None and np.isfinite(trees.flat(warm_start.solution)).all():
        start = trees.cast_like(warm_start.solution, start)
    relaxed = Relaxation.of(partition, start, given)
    scanner, rules = Scanner(partition, relaxed.slots), relaxed.planned()
    loop = _Loop(relaxed.for_rule(rules[0]), scanner, task.limits(), {})
    loop.fresh = loop._violated()
    solved = next(found for rule in rules if (found := loop.run(rule)) is not None)
    return loop.relaxed.reported(solved.result)


def check(
    partition: Partition, given: list[Any], ordinary: Callable[[Task, jax.Array], Optimality]
) -> Optimality:
    """The ordinary check of the rows that have multipliers and the most violated others."""
    relaxed = Relaxation.of(partition, partition.like, given)
    more = Scanner(partition, relaxed.slots).violated(relaxed.x, relaxed.held, relative=True)
    relaxed = relaxed.joined({i: rows.chosen(slice(0)) for i, rows in more.items()})
    task = relaxed.extended(more)._replace(params=partition.task.params)
    multipliers = relaxed.multipliers()
    report = ordinary(
        task, jnp.pad(multipliers, (0, task.bound().size(relaxed.x) - multipliers.size))
    )
    violation = partition.violation(task.params)
    return report._replace(multipliers=relaxed.shared_out(report.multipliers), violation=violation)


def _worst(rows: Rows) -> float:
    return max(found.worst for found in rows.values())


def _count(rows: Rows) -> int:
    return sum(found.size for found in rows.values())


def _far_along(ray: Ray, like: PyTree) -> PyTree:
    """A point of the ray that is so far out that only a row's slope along it counts."""
    origin, direction = trees.flat(like), ray.direction
    distance = jnp.max(jnp.abs(ray.origin)) / rounding(origin) ** 0.5
    return trees.unflat(origin + direction * (distance / jnp.max(jnp.abs(direction))), like)
