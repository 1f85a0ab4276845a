"""Trying the wrapped optimizer on made-up gradients, to learn what it does to real ones."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from constrax._compile.inspection import silenced, stay_zero
from constrax._core import trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.accumulation import accumulator
from constrax.constraints.examples import shape_errors
from constrax.transforms.common import Optimizer

T = TypeVar("T")
Frozen: TypeAlias = tuple[bool, ...]
"""For each leaf of the parameters, whether the optimizer leaves it alone. Empty if it moves all."""

# The sizes of the test gradients. The least is still well above Adam's epsilon of 1e-8.
MAGNITUDES = np.logspace(-6, 6, 13, dtype=np.float32)
# Test steps of each sign. A momentum of 0.99 builds up most of its speed in this many.
TEST_STEPS = 128
# The places at which a schedule is read: about 1.4 times apart, as far as float32 counts exactly.
COUNTS = np.geomspace(8, 2**21, 37).astype(np.int32)
# The test watches the largest leaves. Each one more adds to the time that it takes to compile.
_WATCHED_LEAVES = 4
# A second equal gradient leaves a mean as it was, and doubles a sum.
_HALFWAY_TO_TWICE = 1.5


def frozen_leaves(optimizer: Optimizer, params: PyTree) -> Frozen:
    """The leaves whose update is always zero, as under `optax.freeze` or `optax.set_to_zero`."""

    def step(state: optax.OptState, gradient: PyTree, params: PyTree) -> Any:
        return _update(optimizer, gradient, state, params)

    def init() -> optax.OptState:
        return _with_unknown_settings(optimizer.init(params))

    zeros: Frozen = _attempted(lambda: stay_zero(init, step, params, params), ())
    is_mixed = len(zeros) == len(jax.tree.leaves(params)) and any(zeros) and not all(zeros)
    return zeros if is_mixed else ()


def _with_unknown_settings(state: optax.OptState) -> optax.OptState:
    """The user may raise an injected rate that begins at 0."""

    def is_injected(node: Any) -> bool:
        return {"hyperparams", "inner_state"} <= set(getattr(node, "_fields", ()))

    def unknown(node: Any) -> Any:
        if not is_injected(node):
            return node
        settings = jax.tree.map(jnp.ones_like, node.hyperparams)
        inner = _with_unknown_settings(node.inner_state)
        return node._replace(hyperparams=settings, inner_state=inner)

    return jax.tree.map(unknown, state, is_leaf=is_injected)


def sums_gradients(optimizer: Optimizer, params: PyTree, steps: jax.Array) -> jax.Array:
    """Whether the optimizer's `MultiSteps` keeps a sum, and not a mean, after so many steps."""
    ones = optax.tree.ones_like(_miniature(params))

    def call(state: optax.OptState) -> optax.OptState:
        return _update(optimizer, ones, state, ones)[1]

    def test() -> jax.Array:
        start = optax.tree.set(optimizer.init(ones), gradient_step=steps)
        first = silenced(call, start)(start)
        states: Any = map(accumulator, (first, silenced(call, first)(first)))
        once, twice = (trees.norm(state.acc_grads) for state in states)
        return twice > _HALFWAY_TO_TWICE * once

    return _attempted(test, jnp.bool_(False))


def _miniature(params: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((1,) * x.ndim, trees.working_dtype(x)), params)


def where_frozen(frozen: Frozen, constants: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with its frozen leaves taken from another."""
    if not frozen:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    triples = zip(frozen, jax.tree.leaves(constants), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [a.astype(b.dtype) if fixed else b for fixed, a, b in triples]
    )


def without_frozen(frozen: Frozen, tree: PyTree) -> PyTree:
    """`tree`, with zeros in its frozen leaves."""
    return where_frozen(frozen, optax.tree.zeros_like(tree), tree) if frozen else tree


def trial_steps(
    optimizer: Optimizer, params: PyTree, frozen: Frozen
) -> tuple[jax.Array, jax.Array]:
    """The optimizer's steps in two tests on one entry a leaf. All are 0 if it cannot be tested so.

    Returns:
        For each of `MAGNITUDES`, the steps on a constant gradient that then turns and halves. And
        for each of `COUNTS`, the first step if the schedules stood at that count.
    """
    leaves, structure = jax.tree.flatten(params)
    sizes = np.array([leaf.size for leaf in leaves]) * ~np.array(frozen or False)
    watched = np.argsort(-sizes, kind="stable")[:_WATCHED_LEAVES]
    small = _miniature(leaves)
    # Most optimizers take None for the other leaves, which then need not be traced.
    for kept in [x if i in watched else None for i, x in enumerate(small)], small:
        test = functools.partial(_runs, optimizer, jax.tree.unflatten(structure, kept))
        if (steps := _attempted(jax.jit(test), None)) is not None:
            return steps[: len(MAGNITUDES)], steps[len(MAGNITUDES) :, 0]
    return jnp.zeros((len(MAGNITUDES), 2 * TEST_STEPS)), jnp.zeros(len(COUNTS))


def _runs(optimizer: Optimizer, params: PyTree) -> jax.Array:
    """Both tests as runs of one program, which records the largest entry of each step."""
    signs = np.repeat(np.array([1, -0.5], np.float32), TEST_STEPS)
    magnitudes = np.r_[MAGNITUDES, np.ones(len(COUNTS), np.float32)]
    counts = np.r_[np.zeros(len(MAGNITUDES), np.int32), COUNTS]

    def call(state: optax.OptState, entry: jax.Array) -> tuple[optax.OptState, jax.Array]:
        updates, moved = _update(optimizer, optax.tree.full_like(params, entry), state, params)
        entries = trees.flat(updates)
        return trees.cast_like(moved, state), entries[jnp.argmax(jnp.abs(entries))]

    def run(magnitude: jax.Array, count: jax.Array) -> jax.Array:
        start = _with_schedules_at(count, optimizer.init(params))
        step = _whole_update(silenced(call, start, magnitude))
        return jax.lax.scan(step, start, magnitude * signs)[1]

    return jax.vmap(run)(magnitudes, counts)


def _with_schedules_at(count: jax.Array, state: optax.OptState) -> optax.OptState:
    def is_schedule(node: Any) -> bool:
        return getattr(node, "_fields", None) == ("count",)

    return jax.tree.map(
        lambda x: x._replace(count=count) if is_schedule(x) else x, state, is_leaf=is_schedule
    )


def _whole_update(call: Callable[..., Any]) -> Callable[..., Any]:
    """`call`, repeated until an optimizer that accumulates gradients has taken its step."""

    def update(state: optax.OptState, entry: jax.Array) -> Any:
        if accumulator(state) is None:
            return call(state, entry)

        def is_waiting(carry: tuple[Any, Any]) -> jax.Array:
            # A call that the optimizer skips leaves its count as it was.
            calls, (state, _) = carry
            return accumulator(state).mini_step == calls  # type: ignore[union-attr]

        def again(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return carry[0] + 1, call(carry[1][0], entry)

        nothing = jnp.zeros_like(jax.eval_shape(call, state, entry)[1])
        return jax.lax.while_loop(is_waiting, again, (0, (state, nothing)))[1]

    return update


class _LineSearchError(TypeError):
    pass


def _refuse_line_search(*args: Any, **kwargs: Any) -> NoReturn:
    raise _LineSearchError(
        "optimizer searches along a line of the loss alone, and so would refuse every step towards "
        "the constraints; give it a learning rate instead, or use constrax.minimize"
    )


def _update(optimizer: Optimizer, gradient: PyTree, state: PyTree, params: PyTree) -> Any:
    extra = {"value": jnp.ones(()), "grad": gradient, "value_fn": _refuse_line_search}
    return optimizer.update(gradient, state, params, **extra)


def _attempted(test: Callable[[], T], otherwise: T) -> T:
    try:
        return test()
    except _LineSearchError as error:
        raise TypeError(*error.args) from None
    except shape_errors():
        # It needs the true shapes, or a batch. A real fault shows in the real `update`.
        return otherwise
