"""`constrain`: its arguments, and one call of `update` from end to end."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks as check
from constrax._core import trees
from constrax._core.draws import Draws, check_key, seed_from
from constrax._core.types import PyTree
from constrax.algorithms.constrain import accumulation, members
from constrax.algorithms.constrain.gradient import Penalized
from constrax.algorithms.constrain.normals import Terms
from constrax.algorithms.constrain.probe import frozen_leaves, sums_gradients, without_frozen
from constrax.algorithms.constrain.replicas import AxisName, Replicas
from constrax.algorithms.constrain.response import Response
from constrax.algorithms.constrain.state import ConstrainState, Polished
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints
from constrax.constraints.base import check_family
from constrax.prox import Term
from constrax.sets import Set
from constrax.transforms.averaging import RecentAverageState
from constrax.transforms.common import Optimizer, Tally, transformation
from constrax.transforms.projection import check_prox, updates_towards


def constrain(
    optimizer: optax.GradientTransformation,
    constraints: Constraints | None = None,
    *,
    domain: Set | None = None,
    prox: Term | Set | None = None,
    key: jax.Array | None = None,
    checks: int | None = None,
    average: bool = True,
    axis_name: AxisName | None = None,
) -> Optimizer:
    """Makes an optax optimizer respect constraints, with nothing more to tune.

    The optimizer is handed g + Σ [λᵢ + ρᵢ cᵢ(x)]₊ ∇cᵢ(x). Each penalty ρᵢ is set from the steps
    that it takes and from the norm of ∇cᵢ, so units do not matter. The multipliers λ are learned.

    Single steps may violate the constraints. The answer is `constrax.solution(state, params)`, an
    average of the recent points. `constrax.worst_violation`, `constrax.violations`,
    `constrax.multipliers` and `constrax.constraint_checks` read from the state how it is doing.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> budget = cx.constraints.linear([1, 1], upper=1)
        >>> optimizer = cx.constrain(optax.adam(0.01), budget)
        >>> result = cx.run(optimizer, lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), steps=1000)
        >>> print(result.solution.round(2), cx.multipliers(result.state).round(2))
        [0.5 0.5] [3.]

    Args:
        optimizer: With the learning rate that you would use without constraints. It may clip,
            decay weights, follow a schedule, freeze leaves or accumulate gradients, but not search
            along a line. Frozen leaves count as constants.
        constraints: Any family, or None. If it depends on the batch, call
            `update(..., batch=batch)`, and if the loss returns it, `update(..., evaluation=...)`.
            `constrax.run` does both.
        domain: A set in which every point after the first lies. If it ties frozen leaves to others,
            as a ball around all does, the points only converge to it.
        prox: A term h that is added to the loss and taken by its proximal map, so that an ℓ1 norm
            gives exact zeros.
        key: For the order in which a large family is checked, and for estimating the norms of the
            constraints' gradients. By default a fixed one.
        checks: The most constraints to check in a step. By default 4,096 of each concatenated
            family, or 8√m of m if that is more. A family that can only be evaluated whole, such as
            `inequality(fn)`, is checked whole regardless. Of an indexed family's checks, half go
            to the rows that it keeps, which must be more than are active; the default allows for
            that. A region gets 256 points, of which half are kept and half are fresh.
        average: False saves the two copies of the parameters that the average takes. The answer is
            then the last point, so let the learning rate decay.
        axis_name: The mapped axes whose replicas train one model, each on its part of the batch.
            By default, those of `pmap` or `shard_map` along which the parameters and gradients
            agree and the batches differ. `()` says that every replica trains a model of its own.
    """
    inner = _checked_optimizer(optimizer)
    if constraints is not None:
        check_family(constraints)
    if domain is not None:
        check.instance("domain", domain, Set, "a set from constrax.sets")
    check_prox(prox)
    if key is not None:
        check_key(key)
    if checks is not None:
        check.traceable_count("checks", checks, at_least=members.FEWEST_CHECKS)
    check.instance("average", average, bool, "True or False")
    families = members.members_in(constraints)
    terms = [term for term in (domain, prox) if term is not None]
    # A mean of points of a convex set lies in the set. Other structure is lost by averaging.
    needs_polish = average and not all(isinstance(term, Set) and term.convex for term in terms)

    def init(params: PyTree) -> ConstrainState:
        def zeros() -> PyTree:
            return optax.tree.zeros_like(trees.widen(params))

        _refuse_lookahead(params)
        seed = seed_from(jax.random.key(0) if key is None else key, "constrain")
        budget = None if checks is None else check.count("checks", checks)
        frozen, dtype = frozen_leaves(inner, params), trees.working_dtype(params)
        points = RecentAverageState.start(params if average else None)
        return ConstrainState(
            inner=inner.init(params),
            # As one program, since each of its many small operations would be compiled alone.
            response=jax.jit(lambda: Response.start(inner, params, frozen).pack())(),
            members=members.start(families, params, frozen, budget, Draws.at(seed, 0)),
            warm_starts=tuple(() if m.returned else m.family.warm_start(params) for m in families),
            normals=tuple(zeros() for _ in terms),
            average=points._replace(window=jnp.zeros((), dtype)),
            polished=Polished(trees.wide_copy(params), zeros()) if needs_polish else None,
            worst_violation=jnp.zeros((), dtype),
            checks=Tally.of(0),
            seed=seed,
        )

    def update(
        grads: PyTree, state: ConstrainState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, ConstrainState]:
        frozen, replicas = frozen_leaves(inner, params), Replicas({})
        if any(member.sees_batch for member in families):
            accumulation.refuse_accumulation_outside()
            own = extra.get("batch"), getattr(extra.get("evaluation"), "checksum", None)
            replicas = Replicas.find(axis_name, (params, grads), own)
        step = Step.at(state, params, frozen, replicas)
        if isinstance(prox, Term):
            # A proximal term is part of the loss, and may be all of it.
            step = step.opposed_by(trees.norm(without_frozen(frozen, state.normals[-1])))

        total = Penalized.of(trees.widen(grads), families, state, step, extra)
        waiting = _with_plateaus_restarted(state.inner, total.overrules(grads))
        gradient = step.with_nans_of(grads, trees.cast_like(total.gradient, grads))
        updates, moved = inner.update(gradient, waiting, params, **extra)
        sums = functools.partial(sums_gradients, inner, params)
        gradient, has_stepped = accumulation.accumulated(total.gradient, waiting, moved, sums)
        state = total.next_state(state._replace(inner=moved), families, has_stepped)

        before = total.step.response
        response = optax.tree.where(has_stepped, before.after(gradient, updates), before)
        point = optax.apply_updates(trees.widen(params), updates)
        if terms:
            last, proposed = trees.widen(params), point
            settled = Terms(terms, frozen).settle(last, proposed, state.normals, response)
            point, normals = optax.tree.where(has_stepped, settled, (point, state.normals))
            updates = updates_towards(point, params, proposed)
            state = state._replace(normals=normals)
        points = state.average.including(point, response.step_change(before))
        state = state._replace(response=response.pack(), average=points)
        return updates, _with_answer(state, Terms(terms, frozen), response)

    return transformation(init, update)


def _checked_optimizer(optimizer: Any) -> Optimizer:
    if isinstance(optimizer, optax.MultiSteps):
        return Optimizer(optimizer.init, optimizer.update)
    hint = "an optax optimizer, such as optax.adam(1e-3)"
    check.instance("optimizer", optimizer, optax.GradientTransformation, hint)
    return optax.with_extra_args_support(optimizer)


def _refuse_lookahead(params: PyTree) -> None:
    if isinstance(params, optax.LookaheadParams):
        raise TypeError(
            "optax.lookahead keeps two copies of the parameters, and constrain works on one; put "
            "it outside, as in optax.lookahead(constrain(optimizer, constraints), ...)"
        )


def _with_plateaus_restarted(inner: optax.OptState, restarts: jax.Array) -> optax.OptState:
    """A rule that watches the loss must not cut the rate while the loss rightly rises."""

    def is_rule(node: Any) -> bool:
        return isinstance(node, optax.contrib.ReduceLROnPlateauState)

    def restarted(node: Any) -> Any:
        if not is_rule(node):
            return node
        # A loop would take an infinite record for a divergence.
        largest = jnp.finfo(node.best_value.dtype).max
        return node._replace(best_value=jnp.where(restarts, largest, node.best_value))

    return jax.tree.map(restarted, inner, is_leaf=is_rule)


def _with_answer(state: ConstrainState, terms: Terms, response: Response) -> ConstrainState:
    if state.polished is None:
        return state
    window = state.average.longest_window
    normal = trees.between(state.polished.mean_normal, state.normals[-1], 1 / window)
    answer = terms.polish(state.average.mean, normal, response, window)
    return state._replace(polished=Polished(answer, normal))
