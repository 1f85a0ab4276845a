"""What all members of a family share in one call of `update`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from constrax._core import trees
from constrax._core.draws import Draws
from constrax._core.types import PyTree
from constrax.algorithms.constrain.accumulation import Position
from constrax.algorithms.constrain.numerics import finite_or
from constrax.algorithms.constrain.probe import Frozen, without_frozen
from constrax.algorithms.constrain.replicas import Replicas, local
from constrax.algorithms.constrain.response import Response
from constrax.constraints.base import Constraints, Pullback, Rows

# A float32 mean over many more calls than this would stop following small changes.
_LONGEST_WINDOW = 10_000
# A run at a constant learning rate is taken to have at least this many steps.
_SHORTEST_GUESS = 1000
# A run may stop long before its schedule does, so it is paced for at most this many at first.
_LONGEST_WAIT = 10_000


class Step(NamedTuple):
    """One call of `update`.

    Attributes:
        params: The current point.
        frozen: Its leaves that count as constants.
        extent: The length against which a distance counts as far.
        calls: The calls before this one.
        position: The same in steps of the optimizer, which differs under accumulation.
        draws: This call's random numbers.
        response: The optimizer's, so far.
        window: The calls over which the reported multipliers are averaged.
        replicas: Those that share the batch.
        drops_nans: Whether the optimizer has an `optax.zero_nans`.
    """

    params: PyTree
    frozen: Frozen
    extent: jax.Array
    calls: jax.Array
    position: Position
    draws: Draws
    response: Response
    window: jax.Array
    replicas: Replicas
    drops_nans: bool

    @classmethod
    def at(cls, state: Any, params: PyTree, frozen: Frozen, replicas: Replicas) -> "Step":
        """The call that a `ConstrainState` is ready for."""
        calls = state.average.count
        return cls(
            params=params,
            frozen=frozen,
            extent=jnp.maximum(trees.norm(without_frozen(frozen, params)), 1),
            calls=calls,
            position=Position.of(state.inner, calls),
            draws=Draws.at(state.seed, calls),
            response=Response.unpack(state.response),
            window=jnp.minimum(state.average.longest_window, _LONGEST_WINDOW),
            replicas=replicas,
            drops_nans=bool(trees.find(state.inner, lambda x: isinstance(x, optax.ZeroNansState))),
        )

    @property
    def limit(self) -> jax.Array:
        """F, the most that the gradient of a penalty may be."""
        return self.response.limit(self.extent, self.progress)

    @property
    def horizon(self) -> jax.Array:
        """The length of the run: that of its schedule, or else a guess that it is half over."""
        steps, known = self.position.steps.astype(self.extent.dtype), self.response.horizon
        scheduled = jnp.clip(known, steps, jnp.maximum(_LONGEST_WAIT, 2 * steps))
        return jnp.where(known > 0, scheduled, jnp.maximum(_SHORTEST_GUESS, 2 * steps))

    @property
    def progress(self) -> jax.Array:
        """The share of the run that is over."""
        return self.position.steps.astype(self.extent.dtype) / self.horizon

    @property
    def step_size(self) -> jax.Array:
        """η, by which a penalty is set."""
        return self.response.loaded_step_size(self.limit)

    def opposed_by(self, gradient: jax.Array) -> "Step":
        """The step once the loss has shown an `opposing_gradient` of this size."""
        peak = self.response.peak_gradient
        peak = finite_or(jnp.maximum(peak, gradient), peak)
        return self._replace(response=self.response._replace(peak_gradient=peak))

    def linearize(self, family: Constraints) -> tuple[Rows, Pullback]:
        """This replica's rows, and their pullback to the leaves that move."""
        rows, pullback = family.linearize(self.local(self.params))
        return rows, lambda weights: self.as_heard(pullback(self.local(weights)))

    def as_heard(self, gradient: PyTree) -> PyTree:
        """With zeros for the entries that the optimizer ignores, which must not enter a norm."""
        if self.drops_nans:
            gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), gradient)
        return without_frozen(self.frozen, gradient)

    def with_nans_of(self, given: PyTree, gradient: PyTree) -> PyTree:
        """Undoes that, since `zero_nans` keeps a record, and may guard only some leaves."""
        if not self.drops_nans:
            return gradient
        return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), a, b), given, gradient)

    def local(self, tree: PyTree) -> PyTree:
        """This replica's own copy."""
        return local(tree, [*self.replicas.together])

    def averaged(self, mean: jax.Array, multipliers: jax.Array, calls: Any = 1) -> jax.Array:
        """The recent mean, once these multipliers have stood for some calls."""
        return mean + (multipliers - mean) * calls / jnp.maximum(self.window, calls)
