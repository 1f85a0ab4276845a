"""The statuses and the methods, which a result holds as integer arrays."""

import enum
from typing import Any

import jax
import numpy as np

from constrax._core import checks


class Status(enum.IntEnum):
    """How a driver ended. `result.status` is an integer array that compares equal to a member."""

    CONVERGED = 0
    FINISHED = 1
    MAX_STEPS = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    DIVERGED = 5
    STOPPED = 6
    OUT_OF_DATA = 7
    TIME_LIMIT = 8
    INTERRUPTED = 9

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The optimality conditions hold to tol on all constraints.",
    Status.FINISHED: "All steps were taken, which says nothing of accuracy.",
    Status.MAX_STEPS: "The answer is not accurate to tol. Raise max_steps or loosen tol.",
    Status.INFEASIBLE: "The constraints contradict each other; large multipliers show which.",
    Status.UNBOUNDED: "The loss falls without end on the feasible set. Add bounds or a domain.",
    Status.DIVERGED: "Values stopped being finite; print the result to see which, and when.",
    Status.STOPPED: "The condition stop_when held.",
    Status.OUT_OF_DATA: (
        "The data ended before all steps were taken. Repeat it, or resume with more."
    ),
    Status.TIME_LIMIT: "The time ran out; this is the best point so far. Raise time_limit.",
    Status.INTERRUPTED: "Ctrl-C or an error cut the run short. Resume it from params and state.",
}


class Method(enum.IntEnum):
    """Which method of the solver found an answer."""

    CLOSED_FORM = 0
    INTERIOR_POINT = 1
    AUGMENTED_LAGRANGIAN = 2
    ACTIVE_SET = 3
    DUAL_GRADIENT = 4
    ADMM = 5
    HILDRETH = 6
    PDHG = 7
    PIQP = 8


def names_of(kind: type[enum.IntEnum], codes: jax.Array) -> Any:
    """The name of a code, or an array of names."""
    names = np.array([member.name for member in kind])[np.asarray(codes)]
    return names if names.ndim else str(names)


def is_single(code: Any) -> bool:
    """Whether a status or a cause is one known number."""
    return isinstance(code, jax.Array | np.ndarray) and not checks.is_traced(code) and not code.ndim
