"""Reading an optimizer's state, wherever its parts sit in a chain or wrapper."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.types import PyTree
from constrax.result import is_listed, trimmed
from constrax.transforms.common import Tally


def offering(state: PyTree, name: str) -> list[Any]:
    """The outermost states that have a method or a field of this name, in order."""
    return trees.find(state, lambda node: isinstance(node, tuple) and hasattr(node, name))


def answers(state: PyTree, method: str) -> list[Any]:
    """What a method returns in each state that has it, however deep, outer states first."""
    found = []
    for node in offering(state, method):
        if callable(offered := getattr(node, method)):
            found.append(offered())
        found += answers(list(node), method)
    return found


def solution(state: PyTree, params: PyTree) -> PyTree:
    """The method's answer: its average, or its last finished epoch.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> optimizer = optax.chain(optax.sgd(1.0), cx.track_average())
        >>> result = cx.run(optimizer, jnp.sum, jnp.zeros(2), steps=3)
        >>> print(result.params, cx.solution(result.state, result.params))
        [-3. -3.] [-1. -1.]

    Args:
        state: An optimizer's state, or `Result.state`.
        params: The current parameters. They are the answer wherever the state keeps none, and
            they give the answer its dtypes.
    """
    leaves, structure = jax.tree.flatten(params)
    for keeper in offering(state, "kept_answer"):
        if (answer := keeper.kept_answer()) is None:
            continue
        kept = jax.tree.leaves(answer, is_leaf=_is_masked)
        if len(kept) != len(leaves):
            raise ValueError(
                f"params has {len(leaves)} leaves but the state was made for {len(kept)}; pass the "
                "tree that was given to init"
            )
        leaves = [
            leaf if _is_masked(answer) else trees.cast_like(answer, leaf)
            for answer, leaf in zip(kept, leaves, strict=True)
        ]
    return jax.tree.unflatten(structure, leaves)


def multipliers(state: PyTree) -> PyTree:
    """The multipliers in a state, one for each constraint; those of several transforms in order.

    A multiplier is positive on an upper bound or a `<= 0` constraint, negative on a lower bound.
    Those of an indexed family have `indices` and `values`, and those of a region have `points`,
    `outputs` and `values`. If there are others beside either, the result is a tuple with an entry
    for each family.

    If `constrain` was given families with names, the result is a dictionary by name, and each entry
    has the shape of its family's output.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> budget = cx.constraints.linear([1, 1], upper=1)
        >>> x = jnp.ones(2)  # violates the budget by 1
        >>> piece = cx.add_lagrangian(budget, multiplier_optimizer=optax.sgd(0.5))
        >>> _, state = piece.update(jnp.zeros(2), piece.init(x), x)
        >>> print(cx.multipliers(state))
        [0.5]
    """
    offered = [node.multipliers for node in offering(state, "multipliers")]
    if any(isinstance(entry, dict) for entry in offered):
        return trimmed(_merged(offered))
    found = jax.tree.leaves(offered, is_leaf=is_listed)
    if not found:
        raise ValueError(
            "state holds no multipliers; constrain, the Lagrangian transforms and clipped_ogd keep "
            "them (for batch-dependent constraints, only if size= is given)"
        )
    if any(map(is_listed, found)):
        found = trimmed(found)
        return found[0] if len(found) == 1 else tuple(found)
    return jnp.concatenate(found, axis=-1)


def worst_violation(state: PyTree) -> jax.Array:
    """The worst violation that `constrain` saw in its last step, in the constraints' own units.

    It costs nothing, and is for logging. It describes the current point, which is noisier than
    `solution`. Of a large family it may be up to two passes old, and of constraints on a batch it
    is a running mean's. If it does not fall, the constraints may be infeasible.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, constrax as cx
        >>> budget = cx.constraints.linear([1, 1], upper=1)
        >>> x = jnp.ones(2)  # violates the budget by 1
        >>> optimizer = cx.constrain(optax.sgd(0.1), budget)
        >>> _, state = jax.jit(optimizer.update)(jnp.ones(2), optimizer.init(x), x)
        >>> print(cx.worst_violation(state))
        1.0
    """
    found = [node.worst_violation for node in offering(state, "worst_violation")]
    if not found:
        raise ValueError(
            "state holds no violation; constrain keeps one. For other optimizers, use "
            "constraints.violation(params)"
        )
    return functools.reduce(jnp.maximum, found)


def violations(state: PyTree) -> dict[str, PyTree]:
    """By name, the violations that `constrain` last saw, in the shape of each family's output.

    They are as cheap and as noisy as `worst_violation`, which is their largest. A row that is not
    checked at every step shows its last check. A family without a fixed list of rows, as an indexed
    one, shows only its worst.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, constrax as cx
        >>> family = cx.constraints.concatenate(ceiling=cx.constraints.inequality(lambda x: x - 1))
        >>> x = jnp.array([0.0, 3.0])
        >>> optimizer = cx.constrain(optax.sgd(0.1), family)
        >>> _, state = jax.jit(optimizer.update)(jnp.ones(2), optimizer.init(x), x)
        >>> print(cx.violations(state)["ceiling"])
        [0. 2.]
    """
    if found := _merged(answers(state, "named_violations")):
        return found
    raise ValueError(
        "state holds no violations by name; give constrain families with names, as in "
        "constraints.concatenate(budget=family)"
    )


def constraint_checks(state: PyTree) -> jax.Array:
    """How many single constraints have been evaluated or differentiated, as a float.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> rising, x = cx.constraints.monotonic(5), jnp.zeros(5)
        >>> piece = cx.add_exact_penalty(rising, penalty=1.0)
        >>> _, state = piece.update(jnp.zeros(5), piece.init(x), x)
        >>> print(cx.constraint_checks(state))
        4.0
    """
    tallies = trees.find(state, lambda node: isinstance(node, Tally))
    totals = (tally.high.astype(float) * 2.0**32 + tally.low.astype(float) for tally in tallies)
    return sum(totals, jnp.zeros(()))


def finished_stages(state: PyTree) -> jax.Array:
    """How many epochs or stages have ended. For the Epro methods, the number of projections.

    Examples:
        >>> import jax.numpy as jnp, optax, constrax as cx
        >>> optimizer = cx.in_stages(optax.sgd, first_stage=2)
        >>> result = cx.run(optimizer, jnp.sum, jnp.zeros(2), steps=6)
        >>> print(cx.finished_stages(result.state))  # of two and of four steps
        2
    """
    found = offering(state, "finished")
    if not found:
        raise ValueError("state has no stages; epro_sgd, epro_orda, sasc and in_stages have them")
    return found[0].finished


def _merged(offered: list[Any]) -> dict[str, PyTree]:
    """What several transforms list by name, with that of any other under its place in the chain."""
    merged: dict[str, PyTree] = {}
    for place, entry in enumerate(offered):
        for name, value in entry.items() if isinstance(entry, dict) else [(str(place), entry)]:
            merged[f"{place}/{name}" if name in merged else name] = value
    return merged


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
