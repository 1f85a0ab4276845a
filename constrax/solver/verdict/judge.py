"""The one place where a solve gets its status, and the one builder of its `Result`.

A method's claim is checked with the user's own functions and their true derivatives, and with no
sparsity pattern or stored copy. Each region is searched anew. A claim that fails becomes `STALLED`,
and the next method tries.
"""

import functools

import jax
import jax.numpy as jnp

from constrax._compile.inspection import has_kinks
from constrax._core import trees
from constrax._core.control import computed_if, first_that_holds, is_one_of, run_if
from constrax._linalg.tallies import peak
from constrax.constraints.base import first_not_finite
from constrax.result import Cause, Divergence, Method, Result, Status
from constrax.sets import Set
from constrax.solver.model.outcome import Claim, Outcome
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import without_patterns
from constrax.solver.model.task import Task
from constrax.solver.verdict import certificates, optimality

# `check_optimality` is another program, which rounds otherwise. So a point passes here only within
# this share of `tol`. In float32 ADMM's error can be all rounding, and a method stands behind it.
_MARGIN, _ADMM_MARGIN = 0.9, 0.5

_STATUSES = {
    Claim.OPTIMAL: Status.CONVERGED,
    Claim.INFEASIBLE: Status.INFEASIBLE,
    Claim.UNBOUNDED: Status.UNBOUNDED,
    Claim.NOT_FINITE: Status.DIVERGED,
    Claim.OUT_OF_TIME: Status.TIME_LIMIT,
}


class Verdict(Outcome):
    """An outcome whose claim has been checked, with the true loss and errors of its point.

    Attributes:
        violation: The largest of any smooth constraint, in its own units.
        method: The `Method` that found the point.
    """

    violation: jax.Array
    method: jax.Array

    @classmethod
    def pending(cls, start: Outcome) -> "Verdict":
        """Before any method has run."""
        fields = start.claiming(Claim.STALLED).fields()
        return cls(**fields, violation=start.error, method=jnp.int32(0))

    @property
    def unfinished(self) -> jax.Array:
        """Whether another method might do better."""
        return self.claim == Claim.STALLED


def of(
    task: Task,
    problem: Problem,
    outcome: Outcome,
    method: jax.Array | Method,
    scan: tuple[jax.Array, jax.Array] | None = None,
    *,
    certifies: bool = False,
) -> Verdict:
    """Checks what a method claims.

    Args:
        task: The arguments.
        problem: The problem that they make.
        outcome: Where the method ended.
        method: Which it was.
        scan: A point, and the values of all smooth constraints there, which may spare a pass.
        certifies: Whether the claim may be `INFEASIBLE` or `UNBOUNDED`.
    """
    x, claim, limits = _in_domain(task, problem, outcome.x), outcome.claim, task.limits()
    if outcome.points:
        problem, y = problem.at(outcome.points).searched(x, outcome.y)
        outcome, scan = outcome._replace(y=y, points=problem.points), None
    values = problem.row_excess(x) if scan is None else _rescanned(problem, x, *scan)
    found = optimality.measure(problem, x, outcome.y, values, limits.tol)

    margin = jnp.where((method == Method.ADMM) & (x.dtype == jnp.float32), _ADMM_MARGIN, _MARGIN)
    upheld = is_one_of(claim, Claim.OUT_OF_STEPS, Claim.OUT_OF_TIME)
    upheld |= (claim == Claim.OPTIMAL) & (found.error <= margin * limits.tol)
    upheld |= (claim == Claim.NOT_FINITE) & jnp.isnan(found.error)

    def certified() -> jax.Array:
        ray, lengths, true = outcome.ray, outcome.lengths, without_patterns(problem, x)
        infeasible = certificates.is_infeasible(true, ray.origin, outcome.y, lengths)
        if problem.projection:
            return infeasible
        unbounded = certificates.is_unbounded(true, x, ray, lengths, limits.tol)
        if outcome.points:
            # Other points of a region may block the ray, and they are its worst far along it.
            far, _ = problem.searched(ray.far_from(x), outcome.y)
            blocked = without_patterns(far, x)
            unbounded &= certificates.is_unbounded(blocked, x, ray, lengths, limits.tol)
        unbounded &= found.infeasibility <= limits.tol
        return jnp.where(claim == Claim.INFEASIBLE, infeasible, unbounded)

    if certifies:
        upheld |= computed_if(is_one_of(claim, Claim.INFEASIBLE, Claim.UNBOUNDED), certified)
    refuted = jnp.where(outcome.steps >= limits.steps, Claim.OUT_OF_STEPS, Claim.STALLED)
    # A method may know more against its point than the conditions show, but nothing for it.
    checked = outcome.claiming(jnp.where(upheld, claim, refuted))._replace(
        x=x,
        y=jnp.where(claim == Claim.INFEASIBLE, outcome.y, found.multipliers),
        loss=found.loss,
        lengths=jnp.where(claim == Claim.OPTIMAL, found.lengths, outcome.lengths),
        error=jnp.where(outcome.error > found.error, outcome.error, found.error),
        infeasibility=jnp.where(
            outcome.infeasibility > found.infeasibility, outcome.infeasibility, found.infeasibility
        ),
    )
    return Verdict(**checked.fields(), violation=found.violation, method=jnp.int32(method))


def _rescanned(problem: Problem, x: jax.Array, point: jax.Array, values: jax.Array) -> jax.Array:
    """The values at x, given those at a point that is usually the same."""
    return run_if(jnp.any(x != point), lambda old: (x, problem.row_excess(old[0])), (x, values))[1]


def _in_domain(task: Task, problem: Problem, x: jax.Array) -> jax.Array:
    """x in its domain. A method leaves it there only to `tol`, but a domain holds to rounding."""
    if not problem.equations or (domain := task.domain) is None:
        return problem.onto_box(x)

    def projected(x: jax.Array) -> jax.Array:
        return trees.flat(domain.project(problem.tree(x)))

    return run_if(~domain.contains(problem.tree(x)), projected, problem.onto_box(x))


def result(task: Task, problem: Problem, verdict: Verdict) -> Result:
    """What the user gets."""
    x, claim, tol = verdict.x, verdict.claim, task.limits().tol
    problem, solution = problem.at(verdict.points), trees.unflat(x, task.params)
    if all(leaf.dtype == x.dtype for leaf in jax.tree.leaves(solution)):
        violation = jnp.maximum(verdict.violation, problem.members.cone_violation(solution))
    else:
        violation = problem.members.whole.violation(solution)
    too_fine = (claim == Claim.OPTIMAL) & ~task.attainable()
    statuses = {status: (claim == upheld) & ~too_fine for upheld, status in _STATUSES.items()}
    # The relative error of a term is that of its multiplier too, and says nothing here.
    nearly = (verdict.infeasibility <= tol) | (violation <= 0) | bool(problem.terms)
    nearly &= (violation <= tol) & (claim != Claim.INFEASIBLE) & jnp.isfinite(peak(x))
    if isinstance(task.prox, Set):
        nearly &= peak(x - problem.terms[0].prox(x, 0.0)) <= tol
    return Result(
        solution,
        first_that_holds(statuses, Status.MAX_STEPS),
        verdict.steps,
        loss=verdict.loss,
        multipliers=problem.multipliers(x, verdict.y),
        violation=violation.astype(x.dtype),
        optimality=verdict.error,
        stalled=verdict.unfinished | too_fine,
        feasible=is_one_of(claim, Claim.OPTIMAL, Claim.UNBOUNDED) | nearly,
        divergence=_divergence(problem, verdict),
        smooth=jnp.bool_(not has_kinks(functools.partial(_smooth_parts, problem), x)),
        method=verdict.method,
        searched=bool(verdict.points),
    )


def _smooth_parts(problem: Problem, x: jax.Array) -> tuple[jax.Array, ...]:
    """What the methods take to be smooth."""
    rows = problem.family.evaluate(problem.tree(x)).output
    return problem.objective(x), rows, *(problem.image(term, x) for term in problem.terms)


def _divergence(problem: Problem, verdict: Verdict) -> Divergence:
    """What is not finite at the point returned; if all is, a derivative must have been."""

    def find(carry: tuple[jax.Array, Divergence]) -> tuple[jax.Array, Divergence]:
        x, found = carry
        constraint = first_not_finite(problem.members.whole, problem.tree(x))
        causes = {
            Cause.PARAMETERS: ~jnp.all(jnp.isfinite(x)),
            Cause.CONSTRAINT: constraint >= 0,
            Cause.LOSS: ~jnp.isfinite(problem.objective(x)),
        }
        cause = first_that_holds(causes, Cause.DERIVATIVES)
        return x, found._replace(cause=cause, constraint=constraint)

    nothing = Divergence.of(jnp.int32(Cause.NONE), verdict.steps, "solver")
    return run_if(verdict.claim == Claim.NOT_FINITE, find, (verdict.x, nothing))[1]
