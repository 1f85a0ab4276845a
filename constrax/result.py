"""What the drivers return."""

import enum

import jax
import numpy as np

from constrax._core import checks
from constrax._core.node import Node
from constrax._core.types import PyTree


class Status(enum.IntEnum):
    """How a driver ended. `result.status` is an integer array that compares equal to a member."""

    CONVERGED = 0
    FINISHED = 1
    MAX_STEPS = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    DIVERGED = 5

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The optimality conditions hold to tol on all constraints.",
    Status.FINISHED: "All steps were taken. That says nothing of accuracy: check the violation.",
    Status.MAX_STEPS: "The answer is not accurate to tol. Raise max_steps or loosen tol.",
    Status.INFEASIBLE: "The constraints contradict each other; large multipliers show which.",
    Status.UNBOUNDED: "The loss falls without end on the feasible set. Add bounds or a domain.",
    Status.DIVERGED: (
        "Values stopped being finite; this is the last finite result. Lower the learning rate or "
        "the penalty, and look for NaN in the data, the loss and the constraints."
    ),
}


class Result(Node):
    """The outcome of a driver. A pytree; fields that the driver does not fill are None.

    Attributes:
        solution: The answer, shaped like the parameters.
        status: A `Status` as an int32 array.
        steps: The steps taken.
        params: From `run`: the last point, from which a run resumes.
        state: From `run`: the optimizer's state and the place in the data.
        history: From `run`: a dictionary of records, stacked along their first axis.
        loss: From `minimize` and `project`: the objective at the solution.
        multipliers: From `minimize` and `project`: one for each constraint, positive on an upper
            bound and negative on a lower one.
        violation: From `minimize` and `project`: the worst violation of any constraint.
        optimality: From `minimize` and `project`: the residual of the optimality conditions.
        stalled: From `minimize` and `project`: whether a status of `MAX_STEPS` means that more
            steps would not help, because the dtype cannot give `tol` or the problem is not smooth.
    """

    solution: PyTree
    status: jax.Array
    steps: jax.Array | None = None
    params: PyTree = None
    state: PyTree = None
    history: dict[str, PyTree] | None = None
    loss: jax.Array | None = None
    multipliers: jax.Array | None = None
    violation: jax.Array | None = None
    optimality: jax.Array | None = None
    stalled: jax.Array | None = None

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result(status={self.status!r}, ...)"
        if self.status.ndim:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"Results of shape {self.status.shape}: {tally}"
        status = Status(int(self.status))
        lines = [f"{status.name}: {self._stall_advice() if self.stalled else status.advice}"]
        for name in ("steps", "loss", "violation", "optimality"):
            if (value := getattr(self, name)) is not None:
                lines.append(f"  {name:<11}{value.item():{'d' if name == 'steps' else '.6g'}}")
        if self.multipliers is not None:
            active = np.count_nonzero(self.multipliers)
            lines.append(f"  {'active':<11}{active} of {self.multipliers.size} constraints")
        return "\n".join(lines)

    def _stall_advice(self) -> str:
        dtype = min(
            (leaf.dtype for leaf in jax.tree.leaves(self.solution)), key=lambda d: d.itemsize
        )
        wider = "" if dtype == np.float64 else " use float64 parameters (jax_enable_x64),"
        return (
            f"Progress stopped short of tol, which may be more than {dtype} can give. Loosen tol,"
            f"{wider} or check that the loss and the constraints are smooth."
        )
