"""`minimize`, `project` and `check_optimality`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from constrax._compile import compiled, internals
from constrax._core import checks, trees, watch
from constrax._core.types import PyTree, Scalar
from constrax._linalg.precision import full_products
from constrax.constraints.base import Constraints
from constrax.constraints.multipliers import is_unlisted
from constrax.constraints.regions import pools
from constrax.constraints.unions import in_order, members_of, names_of
from constrax.prox import Term
from constrax.result import Optimality, Result, Status, is_listed, multiplier_values
from constrax.sets import Set
from constrax.solver import checking, epigraph
from constrax.solver.derivatives import reduction
from constrax.solver.generation import rounds
from constrax.solver.generation.partition import Partition
from constrax.solver.model.task import MAX_STEPS, Task
from constrax.solver.pipeline import WarmStart


def minimize(
    loss: Callable[..., Scalar],
    params: PyTree,
    constraints: Constraints | None = None,
    *,
    tol: Scalar | None = None,
    domain: Set | None = None,
    prox: Term | Set | None = None,
    data: PyTree = None,
    max_steps: int = MAX_STEPS,
    working_set: int | None = None,
    method: str | None = None,
    warm_start: Result | tuple[PyTree, PyTree] | None = None,
    smoothing: Scalar | None = None,
    has_aux: bool = False,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Result:
    """Minimises a smooth loss under constraints, with no step size or penalty to choose.

    It tries a primal-dual interior-point method and the proximal method of multipliers, with dense
    or sparse factors or with conjugate gradients as the problem's size suggests. On a CPU a sparse
    convex quadratic program goes to PIQP first. With many constraints or scenarios it solves on a
    working set and scans the others a few times. On a non-convex problem the answer is a local one,
    and so is a verdict of `INFEASIBLE`. It runs under `jit` and `vmap`. `solution`, `loss` and
    `multipliers` can be differentiated in both modes, with respect to anything in the problem; the
    derivatives are NaN unless the status is `CONVERGED`.

    The status is `CONVERGED` only if these hold on all constraints, each up to the rounding error
    of its own terms. Each is relative, so that units do not matter.

    - Feasibility: a violation is at most `tol` times the size of its row's terms, and at most
      `tol`.
    - Stationarity: each entry of the Lagrangian's gradient is at most `tol` times its terms.
    - Complementarity: the duality gap is at most `tol` times the objective.

    The last step must also have left x or the loss at rest. `Result.optimality` is the largest of
    the relative residuals. After `MAX_STEPS` or `TIME_LIMIT` the solution is the best point that
    was seen, and after `UNBOUNDED` it is a feasible one. For linear rows and a quadratic loss that
    verdict and `INFEASIBLE` are exact up to rounding. Otherwise they speak of the points within
    9,000 times the problem's own size, or 2·10⁸ times in float64.

    Args:
        loss: `loss(params)`, or `loss(params, data)` if `data` is given. It is differentiated
            twice, unless it is a `cvar`. It may be NaN or infinite outside the domain and on its
            edge.
        params: The first guess, any pytree. It need not be feasible, but the loss and constraints
            must be finite at it or just inside the domain from it.
        constraints: A family from `constrax.constraints`. Its members are smooth, or are
            `norm_bound`, `min_eigenvalue`, `cvar` or `in_set` of a smooth function.
        tol: See above. By default 1e-4 in float32 and 1e-7 in float64, and the solver goes on to a
            hundredth of that while progress is quick.
        domain: A set in which the solution must lie.
        prox: A non-smooth term that is added to the loss.
        data: Passed whole to the loss and to constraints that depend on a batch.
        max_steps: The most steps: of Newton's method, or of a projection's own methods.
        working_set: How many constraints are solved on at a time; by default four for each
            parameter. If that proves too few, all are used.
        method: A `Result.method_name`, in either case. No other method is then compiled or tried.
            Only "AUGMENTED_LAGRANGIAN" can tell `INFEASIBLE` and `UNBOUNDED` from a stall.
        warm_start: The result for a similar problem, or a pair of a solution and multipliers, as
            the first guess. The multipliers may be None, as in a result, or shaped like the
            constraints' outputs: in a tuple with an entry for each family, or by name.
        smoothing: Adds `smoothing` / 2 · ‖x‖² to the loss. The solution of a linear program jumps
            as its costs change; with this it moves, and has a derivative to learn from.
        has_aux: The loss returns a pair, whose second part at the solution is `Result.aux`.
        time_limit: Seconds from the call, compilation included, after which no step is begun. The
            status is then `TIME_LIMIT` unless a point has converged. Not under `jit` or `vmap`.
        verbose: Print the progress about once a second. Not under `jit` or `vmap`.

    Returns:
        A `Result` with `solution`, `status`, `steps`, `loss` (with the proximal term),
        `multipliers`, `violation` (in the constraints' own units), `optimality`, `stalled` and
        `method`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import constrax as cx
        >>> budget = cx.constraints.linear([[1.0, 2.0]], upper=2.0)
        >>> result = cx.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), budget)
        >>> print(result.status_name, result.solution.round(3), result.multipliers.round(3))
        CONVERGED [1.2 0.4] [1.6]
    """
    loss, tail = epigraph.split(loss)
    with_aux = checks.function("loss", loss)
    loss = Partial(_without_aux, with_aux) if has_aux else loss
    if smoothing is not None:
        smoothing = checks.scalar("smoothing", smoothing, at_least=0)
        loss = Partial(_smoothed, checks.function("loss", loss), smoothing)
    options = tol, max_steps, working_set, method
    task = Task.checked(loss, params, constraints, domain, prox, data, *options)
    start = _start(task, warm_start)
    if tail is None:
        result = _watched(task, start, time_limit, verbose)
    else:
        lifted = epigraph.Epigraph(task, tail)
        start = start and (lifted.point(start[0]), lifted.multipliers(start[1]))
        result = lifted.lowered(_watched(lifted.task, start, time_limit, verbose))
    result = _with_names(result, task)
    return result._replace(aux=with_aux(result.solution, *task.extra)[1]) if has_aux else result


def project(
    params: PyTree,
    constraints: Constraints | None,
    *,
    tol: Scalar | None = None,
    domain: Set | None = None,
    max_steps: int = MAX_STEPS,
    working_set: int | None = None,
    method: str | None = None,
    warm_start: Result | tuple[PyTree, PyTree] | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Result:
    """The nearest feasible point: `minimize` for the loss ½‖x − params‖², only faster.

    A family that has a closed-form projection is projected by it. The arguments and the result
    are those of `minimize`. Under `vmap`, projections onto dense linear constraints are solved
    together, fastest if they share the matrix.

    Examples:
        >>> import jax.numpy as jnp
        >>> import constrax as cx
        >>> budget = cx.constraints.linear([[1.0, 1.0]], upper=1.0)
        >>> print(cx.project(jnp.array([2.0, 1.5]), budget).solution.round(3))
        [0.75 0.25]
    """
    options = tol, max_steps, working_set, method
    task = Task.checked(None, params, constraints, domain, None, None, *options)
    return _with_names(_watched(task, _start(task, warm_start), time_limit, verbose), task)


def check_optimality(
    loss: Callable[..., Scalar],
    params: PyTree,
    constraints: Constraints | None = None,
    *,
    multipliers: PyTree = None,
    penalty: Scalar | None = None,
    tol: Scalar | None = None,
    domain: Set | None = None,
    prox: Term | Set | None = None,
    data: PyTree = None,
) -> Optimality:
    """Grades any point by the conditions that `minimize` uses, on all constraints.

    Args:
        loss: As in `minimize`, as are `constraints`, `tol`, `domain`, `prox` and `data`.
        params: The point to grade.
        multipliers: One for each constraint. By default they are estimated by projecting a
            gradient step, which costs about as much as `project`. For aggregated families and
            cones, given ones only start that estimate.
            With an indexed family or a region they are as in `Result`, and by default come from
            `minimize`.
        penalty: The weight γ with which a method minimised f + γ max(0, maxᵢ cᵢ). That has the
            constrained minimum only if γ exceeds the sum of the optimal multipliers, which are
            found by running `minimize` from the point.

    Examples:
        >>> import constrax as cx
        >>> at_most_one = cx.constraints.inequality(lambda x: x - 1)
        >>> report = cx.check_optimality(lambda x: (x - 2) ** 2, 1.0, at_most_one)
        >>> print(report.optimal, report.multipliers.round(3))
        True [2.]
    """
    loss, tail = epigraph.split(loss)
    checks.function("loss", loss)
    task = Task.checked(loss, params, constraints, domain, prox, data, tol, MAX_STEPS)
    if penalty is not None:
        checks.scalar("penalty", penalty, at_least=0)
    multipliers = in_order(task.constraints, multipliers)
    if lifted := tail and epigraph.Epigraph(task, tail):
        task, multipliers = lifted.task, lifted.multipliers(multipliers)
    with full_products():
        if is_unlisted(task.bound()):
            found = _check_unlisted(Partition.of(task), multipliers)
        else:
            found = checking.report(task, _flat(multipliers))
    report = lifted.lowered(found) if lifted else found
    if penalty is None:
        return report
    best = _solve(task, None if multipliers is None else (task.params, found.multipliers))
    best = lifted.lowered(best) if lifted else best
    total = jnp.sum(jnp.abs(trees.flat(multiplier_values(best.multipliers))))
    unknown = jnp.where(best.status == Status.INFEASIBLE, jnp.inf, jnp.nan)
    needed = jnp.where(best.status == Status.CONVERGED, total, unknown)
    return report._replace(required_penalty=needed, penalty_too_small=penalty < needed)


def _with_names(result: Result, task: Task) -> Result:
    """With the violation of each member that has a name."""
    if not any(names := names_of(task.constraints)):
        return result
    members, point = members_of(task.bound()), jax.lax.stop_gradient(result.solution)
    pairs = zip(names, members, strict=True)
    return result._replace(violations={name: m.violation(point) for name, m in pairs if name})


def _without_aux(loss: Callable[..., PyTree], *args: PyTree) -> Scalar:
    pair = loss(*args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("with has_aux=True, loss must return a pair: its value, and anything else")
    return pair[0]


def _start(task: Task, given: Any) -> WarmStart:
    """The user's `warm_start`, checked."""
    if given is None:
        return None
    if isinstance(given, Result):
        given = given.solution, given.multipliers
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            "warm_start must be the Result of an earlier call, or a pair (solution, multipliers)"
        )
    solution, multipliers = trees.as_floats(given[0]), in_order(task.constraints, given[1])
    if jax.tree.map(jnp.shape, solution) != jax.tree.map(jnp.shape, task.params):
        raise ValueError("warm_start solved for parameters of another shape; leave it out")
    return solution, multipliers if is_unlisted(task.bound()) else _flat(multipliers)


def _flat(multipliers: PyTree) -> jax.Array | None:
    return None if multipliers is None else trees.flat(trees.as_floats(multipliers))


def _watched(task: Task, start: WarmStart, time_limit: float | None, verbose: bool) -> Result:
    if time_limit is None and not verbose:
        return _solve(task, start)
    if internals.transformed():
        raise ValueError(
            "time_limit and verbose need a call outside jit, vmap and grad; inside, use max_steps"
        )
    if time_limit is not None:
        checks.scalar("time_limit", time_limit, at_least=0)
    with watch.running(time_limit, verbose) as name:
        return jax.block_until_ready(_solve(task._replace(watch=name), start))


@full_products()
def _solve(task: Task, start: WarmStart) -> Result:
    if not is_unlisted(task.bound()):
        return task.staged(lambda task: reduction.solve(task, start))[0]
    partition = Partition.of(task)
    if not partition.is_held_whole():
        return rounds.solve(partition, start)

    def work(task: Task, y: jax.Array) -> tuple[Result, pools.Points]:
        return task.staged(lambda task: reduction.solve(task, start and (start[0], y)))

    return partition.whole(work, partition.given("warm_start", start and start[1]))


def _check_unlisted(partition: Partition, multipliers: PyTree) -> Optimality:
    """Without multipliers, it takes those of `_estimated`."""
    if multipliers is None:
        return checking.with_retry(
            lambda tol: _check_unlisted(partition, _estimated(partition.task, tol)), partition.task
        )
    given = partition.given("multipliers", multipliers)
    if not partition.is_held_whole():
        return rounds.check(partition, given)

    def work(task: Task, y: jax.Array) -> tuple[Optimality, pools.Points]:
        points: pools.Points = ()
        if partition.regions:
            points, y = task.staged(lambda task: compiled.call(_searched, task, y))
            task = task._replace(constraints=pools.moved(task.constraints, points))
        return checking.report(task, y), points

    return partition.whole(work, given)


def _estimated(task: Task, tol: Scalar | None) -> PyTree:
    """The multipliers of a solve from the point, or if that fails, of a projected gradient step."""
    task = task if tol is None else task._replace(tol=tol)
    best = _solve(task, None)
    failed = checks.anywhere(lambda status: status == Status.MAX_STEPS, best.status)
    if not failed or (step := checking.as_projection(task)) is None:
        return best.multipliers
    found, curvature = _solve(step[0], None).multipliers, step[1]
    return jax.tree.map(
        lambda y: y._replace(values=curvature * y.values) if is_listed(y) else curvature * y,
        found,
        is_leaf=is_listed,
    )


def _searched(task: Task, y: jax.Array) -> tuple[pools.Points, jax.Array]:
    """The pools after a search at the task's own parameters, and the multipliers that remain."""
    return pools.renewed(members_of(task.constraints), trees.working(task.params), y)


def _smoothed(
    loss: Callable[..., Scalar], smoothing: Scalar, params: PyTree, *data: PyTree
) -> Scalar:
    return loss(params, *data) + smoothing / 2 * trees.squared_norm(params)
