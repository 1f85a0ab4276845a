"""Any optax optimizer under constraints, with no penalty and no multiplier rate to choose.

The method is an augmented Lagrangian whose penalty is inversely proportional to the optimizer's
measured step, as in Clipped-OGD and SASC. Like LightTouch, it attends to the few constraints that
matter. `docs/algorithms.md` gives the whole rule.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks as check
from constrax._core import reductions, trees
from constrax._core.draws import Draws, check_key, seed_from
from constrax._core.types import PyTree
from constrax.algorithms.constrain import members, normals
from constrax.algorithms.constrain.members import Member
from constrax.algorithms.constrain.penalty import Step
from constrax.algorithms.constrain.pool import Pool
from constrax.algorithms.constrain.response import Response
from constrax.constraints import Constraints
from constrax.constraints.base import check_family
from constrax.constraints.unions import members_of
from constrax.prox import Term
from constrax.sets import Set
from constrax.transforms.averaging import RecentAverageState
from constrax.transforms.common import Optimizer, Tally, transformation
from constrax.transforms.projection import check_prox, updates_towards

# A float32 mean over many more steps than this would stop following small changes.
_LONGEST_MULTIPLIER_WINDOW = 10_000


class Polished(NamedTuple):
    """The average put back where averaging moved it from, and the mean normal that does so."""

    answer: PyTree
    mean_normal: PyTree


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        inner: The wrapped optimizer's.
        response: How that optimizer responds to gradients, as a packed `Response`.
        members: For each concatenated family, its multipliers and what sets its penalty.
        warm_starts: What each family carries between steps.
        normals: A normal of `domain` and a subgradient of `prox`, for those that are given.
        average: Of the recent points. It also counts the steps.
        polished: None unless there is a proximal term, or a set that is not convex.
        worst_violation: As the last step saw it.
        checks: The constraints evaluated.
        seed: For the random draws.
    """

    inner: optax.OptState
    response: jax.Array
    members: tuple[Member, ...]
    warm_starts: tuple[PyTree, ...]
    normals: tuple[PyTree, ...]
    average: RecentAverageState
    polished: Polished | None
    worst_violation: jax.Array
    checks: Tally
    seed: jax.Array

    @property
    def multipliers(self) -> PyTree:
        """What `constrax.multipliers` returns: with an indexed family, a list by member."""
        none = jnp.zeros((*self.worst_violation.shape, 0), self.worst_violation.dtype)
        if any(isinstance(member, Pool) for member in self.members):
            return [
                none if m is None else m.listed() if isinstance(m, Pool) else m.mean_multipliers
                for m in self.members
            ]
        found = [member.mean_multipliers for member in self.members if member is not None]
        return jnp.concatenate([none, *found], axis=-1)

    def kept_answer(self) -> PyTree:
        """What `constrax.solution` returns."""
        return self.average.mean if self.polished is None else self.polished.answer


def constrain(
    optimizer: optax.GradientTransformation,
    constraints: Constraints | None = None,
    *,
    domain: Set | None = None,
    prox: Term | Set | None = None,
    key: jax.Array | None = None,
    checks: int | None = None,
) -> Optimizer:
    """Makes an optax optimizer respect constraints, with nothing more to tune.

    The optimizer is handed g + Σ [λᵢ + ρᵢ cᵢ(x)]₊ ∇cᵢ(x). Each penalty ρᵢ is set from the steps
    that it takes and from the norm of ∇cᵢ, so units do not matter. The multipliers λ are learned.
    Wherever it comes to rest, the KKT conditions hold.

    Single steps may violate the constraints. The answer is `constrax.solution(state, params)`, an
    average of the recent points. `constrax.worst_violation`, `constrax.multipliers` and
    `constrax.constraint_checks` read from the state how it is doing.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> budget = cx.constraints.linear([1, 1], upper=1)
        >>> optimizer = cx.constrain(optax.adam(0.01), budget)
        >>> result = cx.run(optimizer, lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), steps=1000)
        >>> print(result.solution.round(2), cx.multipliers(result.state).round(2))
        [0.5 0.5] [3.]

    Args:
        optimizer: With the learning rate that you would use without constraints. It may clip,
            decay weights or follow a schedule, but not search along a line.
        constraints: Any family, or None. If it depends on the batch, call
            `update(..., batch=batch)`; `constrax.run` does.
        domain: A set in which every point after the first lies.
        prox: A term h that is added to the loss and taken by its proximal map, so that an ℓ1 norm
            gives exact zeros.
        key: For the order in which a large family is checked, and for estimating the norms of the
            constraints' gradients. By default a fixed one.
        checks: The most constraints to check in a step. By default 4,096 of each concatenated
            family, or 8√m of m if that is more. A family that can only be evaluated whole, such as
            `inequality(fn)`, is checked whole regardless. Of an indexed family's checks, half go
            to the rows that it keeps, which must be more than are active; the default allows for
            that.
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
    families = [] if constraints is None else members_of(constraints)
    terms = [term for term in (domain, prox) if term is not None]
    # A mean of points of a convex set lies in the set. Other structure is lost by averaging.
    needs_polish = not all(isinstance(term, Set) and term.convex for term in terms)

    def init(params: PyTree) -> ConstrainState:
        def zeros() -> PyTree:
            return optax.tree.zeros_like(trees.widen(params))

        seed = seed_from(jax.random.key(0) if key is None else key, "constrain")
        budget = None if checks is None else check.count("checks", checks)
        return ConstrainState(
            inner=inner.init(params),
            response=Response.start(inner, params).pack(),
            members=members.start(families, params, budget, Draws.at(seed, 0)),
            warm_starts=tuple(family.warm_start(params) for family in families),
            normals=tuple(zeros() for _ in terms),
            average=RecentAverageState.start(params),
            polished=Polished(trees.wide_copy(params), zeros()) if needs_polish else None,
            worst_violation=jnp.zeros((), trees.working_dtype(params)),
            checks=Tally.of(0),
            seed=seed,
        )

    def update(
        grads: PyTree, state: ConstrainState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, ConstrainState]:
        # A proximal term is part of the loss, and may be all of it.
        slope = trees.norm(grads) + (trees.norm(state.normals[-1]) if isinstance(prox, Term) else 0)
        before = Response.unpack(state.response).with_loss_gradient(slope)
        count = state.average.count
        step = Step(
            params=params,
            count=count,
            draws=Draws.at(state.seed, count),
            response=before,
            force_limit=before.force_limit(params),
            window=jnp.minimum(state.average.longest_window, _LONGEST_MULTIPLIER_WINDOW),
        )

        total = functools.reduce(optax.tree.add, state.normals, trees.widen(grads))
        total, state = _with_constraints(total, families, state, step, extra)
        updates, inner_state = inner.update(
            trees.cast_like(total, grads), state.inner, params, **extra
        )
        response = before.after(total, updates)
        state = state._replace(inner=inner_state, response=response.pack())

        point = optax.apply_updates(trees.widen(params), updates)
        if terms:
            proposed, (point, state) = point, _settled(point, terms, state, response)
            updates = updates_towards(point, params, proposed)
        average = state.average.including(point, response.step_change(before))
        return updates, _with_answer(state._replace(average=average), terms, response)

    return transformation(init, update)


def _checked_optimizer(optimizer: Any) -> Optimizer:
    if isinstance(optimizer, optax.MultiSteps):
        return Optimizer(optimizer.init, optimizer.update)
    hint = "an optax optimizer, such as optax.adam(1e-3)"
    check.instance("optimizer", optimizer, optax.GradientTransformation, hint)
    return optax.with_extra_args_support(optimizer)


def _with_constraints(
    gradient: PyTree,
    families: list[Constraints],
    state: ConstrainState,
    step: Step,
    extra: dict[str, Any],
) -> tuple[PyTree, ConstrainState]:
    """The gradient with the constraints' forces, and the state with their next multipliers."""
    each = zip(families, state.members, state.warm_starts, strict=True)
    asked = [members.pull(*one, step, extra) for one in each]
    pulls = [pull for pull, _ in asked if pull is not None]
    if not pulls:
        return gradient, state
    total, share = members.add_forces(gradient, pulls, step.force_limit)
    return total, state._replace(
        members=tuple(pull and pull.finish(share) for pull, _ in asked),
        warm_starts=tuple(warm_start for _, warm_start in asked),
        worst_violation=reductions.largest(jnp.stack([pull.violation for pull in pulls])),
        checks=state.checks.plus(sum(pull.checks for pull in pulls)),
    )


def _settled(
    point: PyTree, terms: list[normals.Proximable], state: ConstrainState, response: Response
) -> tuple[PyTree, ConstrainState]:
    """A proposed point moved by each term in turn, as in Dykstra's method, and the next normals."""
    moved = []
    for term, normal in zip(terms, state.normals, strict=True):
        point, normal = normals.settle(term, point, normal, response)
        moved.append(normal)
    return _in_domain(point, terms), state._replace(normals=tuple(moved))


def _with_answer(
    state: ConstrainState, terms: list[normals.Proximable], response: Response
) -> ConstrainState:
    if state.polished is None:
        return state
    window = state.average.longest_window
    normal = trees.between(state.polished.mean_normal, state.normals[-1], 1 / window)
    answer = normals.polish(terms[-1], state.average.mean, normal, response, window)
    return state._replace(polished=Polished(_in_domain(answer, terms), normal))


def _in_domain(point: PyTree, terms: list[normals.Proximable]) -> PyTree:
    """A point that the last term has moved, back in the domain if that came before it."""
    return terms[0].prox(point, 1.0) if len(terms) > 1 else point
