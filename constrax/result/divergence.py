"""What stopped being finite, and what to do about it."""

import enum

import jax
import jax.numpy as jnp

from constrax._core.node import Node, static
from constrax.result.codes import is_single


class Cause(enum.IntEnum):
    """What was not finite. Of several, a loop reports the greatest."""

    NONE = 0
    STATE = 1
    PARAMETERS = 2
    DERIVATIVES = 3
    CONSTRAINT = 4
    LOSS = 5
    DATA = 6


_SUBJECTS = {
    Cause.STATE: "The optimizer's state was",
    Cause.PARAMETERS: "The parameters were",
    Cause.DERIVATIVES: "A gradient was",
    Cause.CONSTRAINT: "Constraint {} was",
    Cause.LOSS: "The loss was",
    Cause.DATA: "The loss and some of the data were",
}
_BAD_STEP = (
    "Lower the learning rate or the penalty, look for a constraint or a gradient that is NaN, and "
    "check that each traced setting is in range in its dtype."
)
_REMEDIES = {
    "run": {
        Cause.STATE: _BAD_STEP,
        Cause.PARAMETERS: _BAD_STEP,
        Cause.DERIVATIVES: "It is that of the loss: look for a root or a norm at 0.",
        Cause.CONSTRAINT: (
            "Look for a logarithm or a root outside its domain, or a mean over a group that the "
            "batch lacks; if the parameters are huge, lower the learning rate or the penalty."
        ),
        Cause.LOSS: "Lower the learning rate or the penalty, or keep the loss defined by a domain.",
        Cause.DATA: "Remove or fill the entries that are NaN or infinite.",
    },
    "solver": {Cause.PARAMETERS: "Look for NaN or infinity in params and in the sets."}
    | dict.fromkeys(
        (Cause.DERIVATIVES, Cause.CONSTRAINT, Cause.LOSS),
        "Start where the loss, the constraints and their derivatives are finite, which a root or a "
        "norm at 0 is not, and look for NaN in the data.",
    ),
    "svm": dict.fromkeys(
        (Cause.PARAMETERS, Cause.LOSS),
        "Scale the features down, or raise operator_norm (SASC) or regularization (Pegasos).",
    ),
}


class Divergence(Node):
    """Why a status is `DIVERGED`. It prints as a sentence.

    Attributes:
        cause: A `Cause` as an int32 array; `NONE` under any other status.
        step: The step at which it was seen.
        constraint: The index of the first constraint that was not finite, or −1.
    """

    cause: jax.Array
    step: jax.Array
    constraint: jax.Array
    driver: str = static()

    @classmethod
    def of(cls, cause: jax.Array, step: jax.Array, driver: str) -> "Divergence":
        """One that blames no constraint."""
        return cls(cause, step, jnp.full_like(cause, -1), driver)

    def __str__(self) -> str:
        if not is_single(self.cause):
            return repr(self)
        if (cause := Cause(int(self.cause))) is Cause.NONE:
            return "All values were finite."
        # The sparse loops look at their values only after a block of steps.
        when = f"{'by' if self.driver == 'svm' else 'at'} step {int(self.step)}"
        kept = "" if self.driver == "solver" else "; this is the last finite result"
        subject = _SUBJECTS[cause].format(int(self.constraint))
        return f"{subject} not finite {when}{kept}. {_REMEDIES[self.driver][cause]}"
