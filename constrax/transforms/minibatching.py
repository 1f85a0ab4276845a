"""LightTouch's penalty with minibatch sizes chosen at every step (section 5.2 of the paper)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import checks, trees
from constrax._core.control import while_loop
from constrax._core.draws import Draws, Stream
from constrax._core.types import PyTree, Rate, Scalar
from constrax.constraints import Constraints
from constrax.transforms.common import (
    Optimizer,
    Tally,
    add_gradient,
    at_step,
    transformation,
    zero_count,
)
from constrax.transforms.penalties import at_point, hinge_slope, violations
from constrax.transforms.placeholders import at_init
from constrax.transforms.sampling import Distribution, checked_sampling, checks_each

# Single constraints that one trip of a loop handles at least, so that its overhead is shared.
_TRIP = 8


class MinibatchState(NamedTuple):
    """As `SampledPenaltyState`, with the sizes of the last step and what they are chosen from.

    Attributes:
        variances: Decayed sums of the variances of one loss gradient, one constraint gradient and
            one check.
        sample_size: The paper's k_g.
        check_size: The paper's k_p.
    """

    count: jax.Array  # type: ignore[assignment]
    checks: Tally
    warm_start: PyTree
    stream: Stream
    distribution: Distribution
    variances: jax.Array
    sample_size: jax.Array
    check_size: jax.Array

    def wants_half_gradient(self) -> bool:
        """Asks `constrax.run` for the extra argument `half_gradient`."""
        return True


def add_minibatched_penalty(
    constraints: Constraints,
    *,
    learning_rate: Rate,
    penalty: Rate,
    distribution_rate: Rate,
    key: jax.Array,
    costs: tuple[Scalar, Scalar, Scalar],
    max_samples: int,
    max_checks: int,
    decay: Scalar,
) -> Optimizer:
    """The penalty of `practical_light_touch`, which describes the arguments."""
    penalty, distribution_rate = checked_sampling(constraints, penalty, key, distribution_rate)
    checks.traceable_count("max_samples", max_samples, at_least=2)
    checks.traceable_count("max_checks", max_checks)
    decay = checks.scalar("decay", decay, at_least=0, below=1)

    def init(params: PyTree) -> MinibatchState:
        family = at_init(constraints, params)
        return MinibatchState(
            zero_count(),
            Tally.of(family.checks(params)),
            family.warm_start(params),
            Stream.start(key, "sampled penalty"),
            Distribution.uniform(family, params),
            variances=jnp.zeros(3, trees.working_dtype(params)),
            sample_size=zero_count(),
            check_size=zero_count(),
        )

    def update(
        updates: PyTree, state: MinibatchState, params: PyTree, **extra: Any
    ) -> tuple[PyTree, MinibatchState]:
        p, size = state.distribution, state.distribution.remembered.size
        if size == 0:
            return updates, state
        family, warm_start = at_point(constraints, params, state.warm_start, extra)
        draws, stream = state.stream.advance()
        gamma, eta_w, eta_p = (
            at_step(rate, state.count, params)
            for rate in (penalty, learning_rate, distribution_rate)
        )
        price = jnp.stack([jnp.asarray(cost, gamma.dtype) for cost in costs])
        worth = jnp.sqrt(jnp.stack([eta_w, eta_w, eta_p]) * state.variances / price)
        sizes = jnp.where(worth > 0, jnp.round(2 * worth / worth[0]), 0)
        n = jnp.clip(sizes[1], 2, max_samples).astype(jnp.int32)
        k = jnp.clip(sizes[2], 1, jnp.minimum(max_checks, size)).astype(jnp.int32)

        each = checks_each(family, params)
        chunk = min(-(-_TRIP // each), size)
        mean, spread = _sample(family, params, p, draws, n, chunk)
        seen = _check(family, params, p, draws.fork(1), k, chunk)
        variances = jnp.stack([
            _loss_variance(updates, extra.get("half_gradient")).astype(gamma.dtype),
            gamma**2 * spread,
            (gamma * size) ** 2 * jnp.sum((seen - p.remembered) ** 2) / k,
        ])  # fmt: skip
        state = MinibatchState(
            optax.safe_increment(state.count),
            state.checks.plus((_trips(n, chunk) + _trips(k, chunk)) * chunk * each),
            warm_start,
            stream,
            p.stepped(seen, gamma * eta_p, k),
            at_step(decay, state.count, params) * state.variances + variances,
            n,
            k,
        )
        return add_gradient(updates, optax.tree.scale(p.poisoned(gamma), mean)), state

    return transformation(init, update)


def _trips(size: jax.Array, chunk: int) -> jax.Array:
    return (size - 1) // chunk + 1


def _loss_variance(gradient: PyTree, half_gradient: PyTree) -> jax.Array:
    if half_gradient is None:
        return 2 * trees.squared_norm(gradient)
    # Under a mask the extra argument still has every leaf.
    half = jax.tree.map(
        lambda g, h: g if isinstance(g, optax.MaskedNode) else h,
        gradient,
        half_gradient,
        is_leaf=lambda node: isinstance(node, optax.MaskedNode),
    )
    return 2 * trees.squared_norm(optax.tree.sub(trees.widen(gradient), half))


def _sample(
    family: Constraints, params: PyTree, p: Distribution, draws: Draws, size: jax.Array, chunk: int
) -> tuple[PyTree, jax.Array]:
    """The mean and the sample variance of the gradients of [cᵢ]₊ for `size` draws from p."""

    def trip(index: jax.Array, sums: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        positions = index * chunk + jnp.arange(chunk, dtype=jnp.int32)
        drawn = family.subset(p.draw(draws, positions), params)
        rows, pullback = drawn.linearize(params)
        slopes = jnp.where(positions < size, hinge_slope(rows), 0)
        squares = jnp.sum(jnp.where(slopes == 0, 0, drawn.gradient_norms(params) ** 2))
        return add_gradient(sums[0], pullback(slopes)), sums[1] + squares

    start = optax.tree.zeros_like(trees.widen(params)), jnp.zeros((), p.remembered.dtype)
    total, squares = _repeated(trip, _trips(size, chunk), start)
    n = size.astype(squares.dtype)
    variance = jnp.maximum(squares - trees.squared_norm(total) / n, 0) / (n - 1)
    return optax.tree.scale(1 / n, total), variance


def _check(
    family: Constraints, params: PyTree, p: Distribution, draws: Draws, size: jax.Array, chunk: int
) -> jax.Array:
    """μ with `size` entries, drawn without replacement, brought up to date."""
    total = p.remembered.size

    def trip(index: jax.Array, seen: jax.Array) -> jax.Array:
        positions = index * chunk + jnp.arange(chunk, dtype=jnp.int32)
        chosen = draws.shuffled(jnp.minimum(positions, total - 1), total)
        fresh = violations(family.subset(chosen, params).evaluate(params))
        return seen.at[jnp.where(positions < size, chosen, total)].set(fresh, mode="drop")

    return _repeated(trip, _trips(size, chunk), p.remembered)


def _repeated(
    trip: Callable[[jax.Array, PyTree], PyTree], count: jax.Array, start: PyTree
) -> PyTree:
    """`lax.fori_loop`, whose carry may come to vary among devices."""
    return while_loop(
        lambda c: c[0] < count, lambda c: (c[0] + 1, trip(*c)), (zero_count(), start)
    )[1]
