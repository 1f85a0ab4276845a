"""Families with a row for each example, of which a step sees those of its batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import reductions
from constrax.algorithms.constrain.measurement import is_linear, tracked_norms
from constrax.algorithms.constrain.penalty import Ascent, Check, Outcome
from constrax.algorithms.constrain.step import Step
from constrax.constraints import Constraints, Rows

# A multiplier acts for a whole pass over the rows before it can be corrected, so at a visit it
# takes over at most this share of the penalty's term.
VISIT_RATE = 0.5
# Rows without multipliers are moved 1.75 times their violation: an over-relaxed projection, stable
# below 2.
_OVER_RELAXATION = 3.5
# Their gradient may be this many limits. Adam's second moment takes a thousandth of its square.
_NEW_ROW_LIMITS = 250
# One probe seldom overestimates a squared norm by more than this factor.
_OVERESTIMATE = 4


class Examples(NamedTuple):
    """The state of rows that share a unit, and so one norm for their gradients.

    A batch of b among n examples stands for all of them, so its multipliers count n / b times.

    Attributes:
        multipliers: λ by id, or None if the examples have no ids.
        mean_multipliers: Its recent mean.
        curvature: As in `Check`, but of the rows as they are. 0 until it has been measured.
    """

    multipliers: jax.Array | None
    mean_multipliers: jax.Array | None
    curvature: jax.Array

    @classmethod
    def start(cls, size: int | None, dtype: np.dtype) -> "Examples":
        """The state before the first step."""
        multipliers, means = (None if size is None else jnp.zeros(size, dtype) for _ in range(2))
        return cls(multipliers, means, curvature=jnp.zeros((), dtype))

    def check(self, family: Constraints, step: Step, ids: jax.Array | None = None) -> Check:
        """The batch's rows. A negative id is padding."""
        rows, pullback = step.linearize(family)
        is_known = self.curvature > 0
        # With the curvature as each row's squared norm, that of the unit rows is 1.
        norms = jnp.full(rows.output.shape, jnp.where(is_known, self.curvature, 1))
        check = Check(
            *(rows, pullback, None, norms, is_known.astype(norms.dtype)),
            count=family.checks(step.params),
            finish=lambda check, _: Outcome(self._measured(check), _worst(rows, step)),
            least_curvature=0,
            is_urgent=~is_known,
            is_noisy=True,
        )
        if self.multipliers is None:
            return _projecting(check, step)
        return self._by_id(check, step, _checked_ids(ids, rows))

    def _measured(self, check: Check) -> "Examples":
        return self._replace(curvature=check.curvature * check.squared_norms[0])

    def _by_id(self, check: Check, step: Step, ids: jax.Array) -> Check:
        assert self.multipliers is not None
        assert self.mean_multipliers is not None
        table, means, size = self.multipliers, self.mean_multipliers, len(self.multipliers)
        is_real, weight = ids >= 0, size / len(ids)
        # An id that is too large must not pass for another's.
        own = jnp.where(is_real, table.at[ids].get(mode="fill", fill_value=jnp.nan), 0)
        output = jnp.where(is_real, check.rows.output + 0 * own, 0)
        rows = check.rows._replace(output=output)
        places = step.replicas.joined(jnp.where(is_real, ids + 1, 0)) - 1
        places = jnp.where(places < 0, size, places)
        calls_between = size / len(places)
        steps_between = calls_between / jnp.asarray(step.position.calls_per_step, table.dtype)

        def finish(check: Check, ascent: Ascent) -> Outcome:
            rate = jnp.minimum(step.response.integral_rate * steps_between, VISIT_RATE)
            moved = step.replicas.joined(ascent.at_each_call(rate) / weight)
            mean = step.averaged(means.at[places].get(mode="clip"), moved, calls_between)
            state = self._measured(check)._replace(
                multipliers=table.at[places].set(moved, mode="drop"),
                mean_multipliers=means.at[places].set(mean, mode="drop"),
            )
            values = step.replicas.joined(rows.values())
            return Outcome(state, reductions.largest(values), values, places)

        scale = 1 / jnp.clip(steps_between, 1, step.response.carry)
        return check._replace(
            rows=rows, multipliers=weight * own, finish=finish, penalty_scale=scale
        )


def check_new_rows(family: Constraints, step: Step, state: Any) -> Check:
    """Rows that no later batch repeats, whose norms are probed as they come. `state` stays."""
    rows, pullback = step.linearize(family)
    norms = tracked_norms(family, pullback, jnp.zeros_like(rows.output, step.extent.dtype), step)
    check = Check(
        *(rows, pullback, None, norms, jnp.ones_like(step.extent)),
        count=family.checks(step.params),
        finish=lambda *_: Outcome(state, _worst(rows, step)),
        least_curvature=1 if is_linear(family, step.params) else 1 / _OVERESTIMATE,
        is_noisy=True,
    )
    return _projecting(check, step)


def _projecting(check: Check, step: Step) -> Check:
    """With a penalty that projects onto the rows, as in the stochastic proximal point method."""
    scale = _OVER_RELAXATION / step.response.carry
    return check._replace(penalty_scale=scale, limit=new_row_limit(step))


def new_row_limit(step: Step) -> jax.Array:
    """The limit for rows that one step must deal with for all those on which they are not seen."""
    within_reach = step.response.within_reach(step.extent) / step.response.carry
    return jnp.clip(within_reach, step.limit, _NEW_ROW_LIMITS * step.limit)


def _worst(rows: Rows, step: Step) -> jax.Array:
    return reductions.largest(step.replicas.joined(reductions.largest(rows.values())[None]))


def _checked_ids(ids: Any, rows: Rows) -> jax.Array:
    ids = jnp.asarray(ids)
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(f"the examples' ids must be integers, but they are {ids.dtype}")
    if ids.size != rows.output.size:
        raise ValueError(
            f"there are {rows.output.size} constraints in the batch but {ids.size} ids; give one "
            "id for each. With k on an example, the j-th of example i has the id k i + j"
        )
    return ids.reshape(-1).astype(jnp.int32)
