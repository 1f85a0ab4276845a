"""What `check_optimality` returns."""

import jax
import numpy as np

from constrax._core import checks
from constrax._core.node import Node
from constrax._core.types import PyTree


class Optimality(Node):
    """The outcome of `check_optimality`. A pytree that prints as a short report.

    Attributes:
        optimal: Whether the conditions under which `minimize` says `CONVERGED` hold.
        loss: The objective at the point.
        violation: The worst violation of any constraint, in its own units.
        optimality: The largest relative residual of those conditions.
        multipliers: The multipliers with which the point was graded.
        required_penalty: If a penalty was given, the sum of the magnitudes of the optimal
            multipliers: infinite if the constraints are infeasible, NaN if it was not found.
        penalty_too_small: If a penalty was given, whether it is below that sum.
    """

    optimal: jax.Array
    loss: jax.Array
    violation: jax.Array
    optimality: jax.Array
    multipliers: PyTree
    required_penalty: jax.Array | None = None
    penalty_too_small: jax.Array | None = None

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.optimal, jax.Array | np.ndarray):
            return f"Optimality(optimal={self.optimal!r}, ...)"
        if self.optimal.ndim:
            return f"Checks of shape {self.optimal.shape}: {np.sum(self.optimal)} optimal"
        lines = ["Optimal to tol." if self.optimal else "Not optimal to tol."]
        for name in ("loss", "violation", "optimality"):
            lines.append(f"  {name:<11}{getattr(self, name).item():.6g}")
        if self.required_penalty is not None:
            needed = self.required_penalty.item()
            if np.isnan(needed):
                lines.append("The penalty could not be judged: minimize does not converge.")
            elif np.isinf(needed):
                lines.append("No penalty is large enough: the constraints are infeasible.")
            elif self.penalty_too_small:
                lines.append(f"The penalty is too small: raise it above {needed:.4g}.")
            else:
                lines.append(f"The penalty is large enough: it needs to exceed {needed:.4g}.")
        return "\n".join(lines)
