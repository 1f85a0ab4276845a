"""Constraint generation for indexed families: solve on some rows, scan for more, drop the slack.

It follows Kelley (1960), with one cut from each part of a grid in a round. A first-order method
takes only some iterations in a round. The verdict is that on the last relaxation together with the
most violated of the other rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import trees, watch
from constrax._core.types import PyTree, Scalar
from constrax._core.watch import Progress
from constrax._linalg.precision import rounding
from constrax.result import Optimality, Result
from constrax.solver import checking, plan
from constrax.solver.generation.partition import Partition
from constrax.solver.generation.relaxation import Relaxation
from constrax.solver.generation.search import RowsByGrid, Scanner
from constrax.solver.model.outcome import Claim, Outcome
from constrax.solver.pipeline import Solved, WarmStart
from constrax.solver.verdict.judge import Verdict

# A loss that is not strictly convex can cycle among rows that are dropped. So a slack row stays for
# this share of the rounds so far, which in the end is longer than any cycle.
_IDLE_SHARE = 0.25
# Once the other rows are acceptable, so many more rounds try for the aim.
_POLISHING_ROUNDS = 3
# A verdict is asked for at this share of `tol`, since the rounds' sizes are not the judge's. After
# one against it, the loop aims so much lower.
_ACCEPTED, _TIGHTENING = 0.5, 0.3
# A first-order method takes at most so many steps in a round.
_MOST_STEPS = 50
# It gives up if its error has not halved in so many steps, or in as many as it had taken until
# then. A round counts for some, since it takes a scan.
_PATIENCE, _STEPS_PER_SCAN = 500, 4


class _Loop:
    """The rounds so far.

    Attributes:
        fresh: The rows that the next round adds.
        accepted: The relative error at which a verdict is asked for.
    """

    def __init__(self, relaxed: Relaxation, scanner: Scanner) -> None:
        self.relaxed, self.scanner, self.limits = relaxed, scanner, relaxed.partition.task.limits()
        self.tol, self.steps = float(self.limits.tol), 0
        self.accepted, self.fresh = _ACCEPTED * self.tol, self._violated()

    @property
    def aim(self) -> float:
        return min(float(self.limits.aim), self.accepted)

    def run(self, rule: plan.Rounds | None) -> Solved | None:
        """Rounds of one kind. It gives None if those of the next kind are to go on."""
        first = safe = self.relaxed.x
        rounds, polished, began, best, waited = 0, 0, self.steps, np.inf, 0
        while True:
            before, earlier, rounds = self.relaxed.x, self.steps, rounds + 1
            outcome = self._solve(rule, rounds, self.steps - began)
            claim, spent = Claim(int(outcome.claim)), self.steps >= int(self.limits.steps)
            # What contradicts itself or is not finite on some rows, is so on all.
            if claim in (Claim.INFEASIBLE, Claim.NOT_FINITE, Claim.OUT_OF_TIME):
                return self.judged(claim)

            # An exact round has met its own stopping rule, whose error is not comparable.
            own = 0 if rule is None else float(outcome.error)
            passed = claim in (Claim.OPTIMAL, Claim.UNBOUNDED) and own <= self.accepted
            worst = self._scan(outcome, before, passed)
            error = max(own, _worst(self.fresh if worst is None else worst))
            polished += worst is not None and error <= self.accepted
            done = spent or error <= self.aim or polished > _POLISHING_ROUNDS
            if worst is not None and error <= self.accepted and done:
                if not (solved := self.judged(claim, worst)).verdict.unfinished:
                    return solved
                self.accepted, self.fresh = _TIGHTENING * self.accepted, worst
            if spent or (rule is None and not any(rows.size for rows in self.fresh.values())):
                return self.judged(Claim.OUT_OF_STEPS if spent else Claim.STALLED)
            if watch.has_run_out(self.limits.watch, Progress(self.steps, outcome.loss, error)):
                return self.judged(Claim.OUT_OF_TIME)

            waited += self.steps - earlier + _STEPS_PER_SCAN
            best, waited = (error, 0) if error < best / 2 else (best, waited)
            if rule and (np.isnan(own) or waited >= max(_PATIENCE, (self.steps - began) / 2)):
                # Where there is no solution the iterates run off, and only the rows are kept.
                if np.isnan(own) or best > np.sqrt(self.tol):
                    self.relaxed = self.relaxed.restarted(first)
                self.accepted, self.fresh = _ACCEPTED * self.tol, self._violated()
                return None
            # Once a row that is not finite here is held, the steps avoid such points.
            if claim is Claim.UNBOUNDED or error == np.inf:
                self.relaxed = self.relaxed.restarted(safe)
            safe = self.relaxed.x

    def _solve(self, rule: plan.Rounds | None, rounds: int, so_far: int) -> Outcome:
        """With the fresh rows."""
        left, real = int(self.limits.steps) - self.steps, self.relaxed.partition.dtype.type
        if rule is None:
            self.relaxed = self.relaxed.joined(self.fresh, _IDLE_SHARE * rounds).solved(left)
        else:
            steps = jnp.int32(min(max(rule.first_steps, so_far), _MOST_STEPS, left))
            limits = self.limits._replace(aim=real(self.aim), steps=steps, pause=real(rule.pause))
            limits = limits._replace(accepted=real(self.accepted))
            relaxed = self.relaxed.pruned(rule.idle_rounds).joined(self.fresh, rule.idle_rounds)
            self.relaxed = relaxed.advanced(rule.stage, limits)
        assert self.relaxed.outcome is not None
        self.steps += min(max(int(self.relaxed.outcome.steps), 1), left)
        return self.relaxed.outcome

    def _scan(self, outcome: Outcome, before: PyTree, passed: bool) -> RowsByGrid | None:
        """Sets `fresh`. If the round may be the last, it gives the relatively worst rows."""
        x = self.relaxed.x
        move = np.abs(np.asarray(trees.flat(x)) - np.asarray(trees.flat(before))).max()
        if not passed or move > np.sqrt(self.tol) * self.scanner.extent(x):
            self.fresh = self._violated()
            if not passed or _worst(self.fresh) > self.tol:
                return None
        # The rows are ranked as the judge would rank them, lest one hide behind another.
        is_judged = isinstance(outcome, Verdict) and outcome.claim == Claim.OPTIMAL
        worst = self._relative(outcome.x, outcome.lengths if is_judged else None)
        if outcome.claim == Claim.UNBOUNDED:
            worst = _united(worst, self._relative(outcome.ray.far_from(outcome.x)))
        self.fresh = {i: rows.chosen(rows.values > self.aim) for i, rows in worst.items()}
        return worst

    def judged(self, claim: Claim, worst: RowsByGrid | None = None) -> Solved:
        """The verdict on the last round."""
        assert self.relaxed.outcome is not None
        worst = worst or self._relative(self.relaxed.outcome.x)
        return self.relaxed.judged(claim, worst, self.steps)

    def _violated(self) -> RowsByGrid:
        return self.scanner.violated(self.relaxed.x, self.relaxed.held)

    def _relative(self, x: jax.Array, lengths: Scalar | None = None) -> RowsByGrid:
        lengths = self.scanner.extent(x) if lengths is None else lengths
        return self.scanner.violated(trees.unflat(x, self.relaxed.x), self.relaxed.held, lengths)


def solve(partition: Partition, warm_start: WarmStart) -> Result:
    """The answer, from relaxations that hold at first `working_set` rows of each grid."""
    given, start = partition.given("warm_start", warm_start and warm_start[1]), partition.like
    if warm_start is not None and np.isfinite(trees.flat(warm_start[0])).all():
        start = trees.cast_like(warm_start[0], start)
    relaxed = Relaxation.of(partition, start, given)
    rules = relaxed.planned()
    loop = _Loop(relaxed.for_rule(rules[0]), Scanner(partition, relaxed.slots))
    solved = next(filter(None, map(loop.run, rules)), None) or loop.judged(Claim.STALLED)
    return loop.relaxed.reported(solved.result)


def check(partition: Partition, given: list[Any]) -> Optimality:
    """The ordinary check of the rows that have multipliers and the most violated others."""
    relaxed = Relaxation.of(partition, partition.like, given)
    scanner, x = Scanner(partition, relaxed.slots), trees.flat(relaxed.x)
    # The judge's lengths lie between one for all variables and each variable's own.
    extremes = scanner.extent(x), jnp.abs(x) + rounding(x) * scanner.extent(x)
    more = _united(*(scanner.violated(relaxed.x, relaxed.held, lengths) for lengths in extremes))
    relaxed = relaxed.joined({i: rows.chosen(slice(0)) for i, rows in more.items()})
    task = relaxed.extended(more)._replace(params=partition.task.params)
    multipliers, count = relaxed.multipliers(), task.bound().size(relaxed.x)
    report = checking.report(task, jnp.pad(multipliers, (0, count - multipliers.size)))
    violation = partition.task.bound().violation(task.params)
    return report._replace(multipliers=relaxed.shared_out(report.multipliers), violation=violation)


def _united(some: RowsByGrid, others: RowsByGrid) -> RowsByGrid:
    return {i: rows.joined(others[i].without(rows)) for i, rows in some.items()}


def _worst(rows: RowsByGrid) -> float:
    return max(found.worst for found in rows.values())
