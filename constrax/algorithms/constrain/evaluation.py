"""One forward and one backward pass for a loss and the constraints that it returns."""

import functools
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from constrax._compile import internals
from constrax._core import checks, trees
from constrax._core.control import computed_if
from constrax._core.node import Node, static
from constrax._core.types import PyTree, Scalar
from constrax.algorithms.constrain import replicas
from constrax.algorithms.constrain.examples import Examples
from constrax.algorithms.constrain.measurement import Measurement, warn_of_no_gradient
from constrax.algorithms.constrain.passes import Backward, Linearized, measure_returned
from constrax.algorithms.constrain.penalty import Check, Penalty
from constrax.algorithms.constrain.probe import where_frozen
from constrax.algorithms.constrain.replicas import Replicas
from constrax.algorithms.constrain.residuals import (
    as_declared,
    names_per_example,
    output_of,
    parts_of,
    state_that_returns,
)
from constrax.algorithms.constrain.state import Named
from constrax.algorithms.constrain.step import Step
from constrax.constraints.base import Pullback


class Evaluation(Node):
    """What `constrax.value_and_grad` found, for `update(..., evaluation=evaluation)`.

    Attributes:
        loss: The value of the loss.
        residuals: As the loss returned them.
        aux: With `has_aux`, the loss's second result.
        measurements: By name. They are zero in most calls.
        opposing: The loss's `opposing_gradient`, likewise.
        checksum: Of the loss's arguments, if it ran on one of several devices.
        per_example: The names with a declared size whose entries are each one example's.
    """

    loss: jax.Array
    residuals: dict[str, PyTree]
    aux: PyTree
    measurements: dict[str, Measurement]
    opposing: jax.Array
    checksum: jax.Array
    per_example: frozenset[str] = static()

    def check(self, name: str, named: Named, step: Step) -> Check:
        """A name's rows as measured. Their gradient is in that of the loss already."""
        pair = output_of(name, named, self.residuals, step.extent.dtype)
        check = _check(named, pair, _no_pullback, step, name in self.per_example)
        return step.replicas.mean(self.measurements[name]).applied_to(check)


def value_and_grad(
    loss: Callable[..., Any], *, has_aux: bool = False
) -> Callable[..., tuple[Evaluation, PyTree]]:
    """`jax.value_and_grad` for a loss that returns its constraints, as in `constraints.returned`.

    The result is called as `(params, *args, state=state, **kwargs)`, with the optimizer's state,
    and passes the other arguments to the loss. It returns an evaluation, which has `.loss`,
    `.residuals` and `.aux`, and the gradient of the loss plus the weighted residuals. Hand both to
    the optimizer. Leaves of `params` that are not floating get None, as in Equinox, and frozen ones
    get zeros. Under `pmap` or `shard_map`, average the gradient with `jax.lax.pmean` as usual.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, constrax as cx
        >>> def loss(x, target):
        ...     return jnp.sum((x - target) ** 2), {"budget": x.sum() - 1}
        >>> optimizer = cx.constrain(optax.adam(0.01), cx.constraints.returned({"budget": 1}))
        >>> @jax.jit
        ... def step(x, state):
        ...     evaluation, grads = cx.value_and_grad(loss)(x, 2.0, state=state)
        ...     updates, state = optimizer.update(grads, state, x, evaluation=evaluation)
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(2000):
        ...     x, state = step(x, state)
        >>> print(cx.solution(state, x).round(2))
        [0.5 0.5]

    Args:
        loss: Returns `(value, residuals)`, with a dictionary of residuals by name.
        has_aux: The loss returns `((value, residuals), aux)` instead.
    """
    checks.function("loss", loss)

    def evaluate(params: PyTree, *args: Any, state: PyTree, **kwargs: Any) -> Any:
        own = state_that_returns(state)
        members = own.returned()
        trained, merged = _split(params)
        frozen = tuple(mark is None for mark in next(iter(members.values())).residual.frozen)
        # A state inside `optax.partition` knows only some of the leaves.
        frozen = frozen if len(frozen) == len(jax.tree.leaves(trained)) else ()
        step = Step.at(own, trained, frozen, Replicas({}))
        # Under `shard_map` each replica works on its own copy, as under `pmap`.
        axes = replicas.invariant_axes(trained)

        def forward(trained: PyTree) -> Any:
            trained = where_frozen(frozen, jax.lax.stop_gradient(trained), trained)
            value, found, aux = parts_of(loss(merged(trained), *args, **kwargs), has_aux)
            residuals = as_declared(found, members, has_aux)
            pairs = {n: output_of(n, m, residuals, step.extent.dtype) for n, m in members.items()}
            outputs = {name: output for name, (output, _) in pairs.items()}
            return replicas.local((value, outputs), axes), (value, residuals, aux, pairs)

        def returned(call: tuple[Any, Any]) -> dict[str, PyTree]:
            point = merged(replicas.local(trained, axes))
            found = parts_of(loss(point, *call[0], **call[1]), has_aux)[1]
            return as_declared(found, members, has_aux)

        # So that the loss is traced only once.
        program = jax.jit(forward) if checks.is_traced(step.calls, trained) else forward
        per_example = names_per_example(returned, (args, kwargs), members)

        def checked(backward: Backward, pairs: dict[str, Any], step: Step) -> dict[str, Check]:
            return {
                name: _check(named, pairs[name], _alone(backward, name), step, name in per_example)
                for name, named in members.items()
            }

        def measured() -> tuple[dict[str, Measurement], jax.Array]:
            # To share one forward pass, every step would have to keep all that it computed.
            backward, (*_, pairs) = _backward(jax.checkpoint(program), trained, axes)
            step = Step.at(own, trained, frozen, Replicas({}))
            local = step._replace(replicas=Replicas(dict.fromkeys(axes, False)))
            found = checked(backward, pairs, step)
            return measure_returned(found, lambda *w: step.as_heard(backward(*w)), local)

        # A measurement must end before the step begins, so that they share their memory. The CPU
        # ignores the barrier, but takes first what is ready first: it needs only the state.
        flags = (named.residual.is_due for named in members.values())
        news = computed_if(functools.reduce(jnp.logical_or, flags), measured)
        (measurements, opposing), point = jax.lax.optimization_barrier((news, trained))
        backward, (value, residuals, aux, pairs) = _backward(program, point, axes)
        found = checked(backward, pairs, step)
        weights = {name: Penalty.of(check, step).weights for name, check in found.items()}
        for name, is_read in internals.reads(functools.partial(backward, 1), weights)[0].items():
            if not is_read:
                warn_of_no_gradient(name)
        grads = backward(1, weights)
        evaluation = Evaluation(
            *(value, residuals, aux, measurements, opposing),
            checksum=replicas.checksum((value, args, kwargs)),
            per_example=per_example,
        )
        return evaluation, Replicas(dict.fromkeys(axes, True)).mean(grads)

    return evaluate


def _check(
    named: Any, pair: tuple[jax.Array, Any], pullback: Pullback, step: Step, per_example: bool
) -> Check:
    output, ids = pair
    family = Linearized(named.residual.rows(output), pullback)
    if isinstance(named.rule, Examples):
        return named.rule.check(family, step, ids)
    return named.rule.check(family, step, filters=not per_example)


def _backward(
    forward: Callable[[PyTree], Any], params: PyTree, axes: tuple[Hashable, ...]
) -> tuple[Backward, Any]:
    """The backward pass of a function that returns `((loss, residuals), aux)`, and that `aux`."""
    results, vjp, aux = jax.vjp(forward, replicas.local(params, axes), has_aux=True)

    def backward(on_loss: Scalar, weights: dict[str, jax.Array]) -> PyTree:
        every = jnp.full_like(results[0], on_loss), optax.tree.zeros_like(results[1]) | weights
        return vjp(replicas.local(trees.cast_like(every, results), axes))[0]

    return backward, aux


def _alone(backward: Backward, name: str) -> Pullback:
    return lambda weights: backward(0, {name: weights})


def _no_pullback(weights: jax.Array) -> PyTree:
    raise AssertionError("the backward pass is over")


def _split(params: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The parameters with None for all but floating arrays, and a function that undoes that."""

    def is_trained(leaf: Any) -> bool:
        return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)

    _refuse_mutable_module(params)
    leaves, structure = jax.tree.flatten(params)
    if all(isinstance(leaf, float) or is_trained(leaf) for leaf in leaves):
        return jax.tree.map(jnp.asarray, params), lambda trained: trained

    def merged(trained: PyTree) -> PyTree:
        new = iter(jax.tree.leaves(trained))
        return jax.tree.unflatten(
            structure, [next(new) if is_trained(leaf) else leaf for leaf in leaves]
        )

    return jax.tree.map(lambda x: jnp.asarray(x) if is_trained(x) else None, params), merged


def _refuse_mutable_module(params: PyTree) -> None:
    """The loss sees a copy of an NNX module, so what it changed in that would be lost."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is not None and isinstance(params, nnx.Module):
        variables = trees.find(params, lambda node: isinstance(node, nnx.Variable))
        if not all(isinstance(variable, nnx.Param) for variable in variables):
            raise TypeError(
                "params is a module with more than parameters, such as batch statistics or keys. "
                "Split it with nnx.split(model, nnx.Param, ...), merge it in the loss, and return "
                "the rest as aux"
            )
