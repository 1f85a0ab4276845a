"""The filter line search of Wächter and Biegler (2006, section 2.3), with their constants.

A step is taken if it lowers either the violation or the barrier function, and no pair in the filter
is lower in both. There is no second-order correction and no restoration phase: if the search fails,
the method starts again with new units, or the next one takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.tallies import tally

_VIOLATION_MARGIN = 1e-5  # γ_θ
_OBJECTIVE_MARGIN = 1e-8  # γ_φ
_ARMIJO = 1e-8  # η_φ
_VIOLATION_POWER, _SLOPE_POWER = 1.1, 2.3  # s_θ and s_φ, in the switching condition
_SMALL_VIOLATION, _LARGE_VIOLATION = 1e-4, 1e4  # θ_min and θ_max, times max(1, the first θ)
# Only the pairs of so many steps are kept. The filter is emptied whenever μ falls anyway.
_PAIRS = 8
# After so many halvings a step is a millionth of what it was.
_HALVINGS = 20


class Merit(NamedTuple):
    """The violation θ, in units, and the barrier function φ."""

    violation: jax.Array
    objective: jax.Array


class Filter(NamedTuple):
    """The pairs that a point must beat, and the violation to which the thresholds refer."""

    pairs: Merit
    reference: jax.Array

    @classmethod
    def empty(cls, violation: jax.Array) -> "Filter":
        never = jnp.full(_PAIRS, jnp.inf, violation.dtype)
        return cls(Merit(never, never), jnp.maximum(violation, 1))

    def restarted(self, violation: jax.Array, first: jax.Array, emptied: jax.Array) -> "Filter":
        """Without its pairs if `emptied`, and with this violation for reference if `first`."""
        pairs = Merit(*(jnp.where(emptied, jnp.inf, values) for values in self.pairs))
        return Filter(pairs, jnp.where(first, jnp.maximum(violation, 1), self.reference))

    def including(self, pair: Merit) -> "Filter":
        pairs = (
            jnp.concatenate([v[None], old[:-1]]) for v, old in zip(pair, self.pairs, strict=True)
        )
        return self._replace(pairs=Merit(*pairs))


def search(
    merit: Callable[[jax.Array], Merit],
    longest: jax.Array,
    slope: jax.Array,
    scale: jax.Array,
    noise: Merit,
    history: Filter,
    here: Merit,
) -> tuple[jax.Array, Filter]:
    """The step length, 0 if none is acceptable, and the next filter.

    Args:
        merit: At a step length. It may be NaN.
        longest: The first length to try.
        slope: The derivative of φ along the step.
        scale: The size of φ's changes, which makes them comparable with θ.
        noise: Rises up to this are put down to rounding.
        history: The filter.
        here: The merit at length 0.
    """
    limit = Merit(
        (1 - _VIOLATION_MARGIN) * here.violation,
        here.objective - _OBJECTIVE_MARGIN * scale * here.violation,
    )
    nearly_feasible = here.violation <= _SMALL_VIOLATION * history.reference
    gain = (jnp.maximum(-slope, 0) / scale) ** _SLOPE_POWER

    def attempt(carry: tuple) -> tuple:
        count, length, _, _ = carry
        new = merit(length)
        new = Merit(new.violation - noise.violation, new.objective - noise.objective)
        switching = length * gain > here.violation**_VIOLATION_POWER
        armijo = new.objective <= here.objective + _ARMIJO * length * slope
        either = (new.violation < limit.violation) | (new.objective <= limit.objective)
        above = (new.violation >= history.pairs.violation) & (
            new.objective >= history.pairs.objective
        )
        (dominated,) = tally(peaks=[above])
        good = jnp.where(switching & nearly_feasible, armijo, either) & ~dominated
        good &= jnp.isfinite(new.objective) & (
            new.violation <= _LARGE_VIOLATION * history.reference
        )
        return count + 1, jnp.where(good, length, length / 2), good, switching & armijo

    start = jnp.int32(0), longest, jnp.bool_(False), jnp.bool_(False)
    _, length, found, descended = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] < _HALVINGS), attempt, start
    )
    # A step that lowered φ as its slope promised cannot be part of a cycle, and bars nothing.
    barred = Merit(jnp.where(descended, jnp.inf, limit.violation), limit.objective)
    return jnp.where(found, length, 0), history.including(barred)
