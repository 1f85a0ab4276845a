"""`Result`, and how it prints."""

from typing import Any

import jax
import numpy as np

from constrax._core import checks, display
from constrax._core.node import Node, static
from constrax._core.types import PyTree
from constrax.result.codes import Method, Status, is_single, names_of
from constrax.result.divergence import Divergence
from constrax.result.multipliers import multiplier_values

_KINK_ADVICE = (
    "The loss or a constraint uses abs, a maximum, a root or a norm. If the answer lies on its "
    "kink, the problem is not smooth: state a limit with constraints.norm_bound(...).on(...) or "
    "constraints.cvar, and a penalty with prox=."
)


class Result(Node):
    """The outcome of a driver. A pytree; fields that the driver does not fill are None.

    It prints as a short report, and shows as a table in Jupyter.

    Attributes:
        solution: The answer, shaped like the parameters.
        status: A `Status` as an int32 array.
        steps: The steps taken.
        params: From `run`: the last point, from which a run resumes.
        state: From `run`: the optimizer's state and the place in the data.
        history: From `run`: a dictionary of records, stacked along their first axis.
        loss: The objective at the solution. From `run`, the loss alone, perhaps on a sample.
        multipliers: From `minimize` and `project`: one for each constraint, positive on an upper
            bound and negative on a lower one. Those of an indexed family have `indices` and
            `values`, and those of a region `points`, `outputs` and `values`. If either is
            concatenated with others, there is a tuple with an entry for each.
            From `run`: by name, if `constrain` was given names.
        violation: The worst violation of any constraint; from `run`, if it is given constraints or
            the loss returns them all. On data that can only be sampled it is a noisy estimate, from
            up to 64 batches.
        optimality: From `minimize` and `project`: the residual of the optimality conditions.
        stalled: From `minimize` and `project`: whether a status of `MAX_STEPS` means that more
            steps would not help, because the dtype cannot give `tol` or the problem is not smooth.
        feasible: Whether the violation is within `tol`. If `run` is given none, whether each row is
            within a tolerance that follows its own scale.
        divergence: What was not finite, and when, if the status is `DIVERGED`.
        uneven_batches: From `run` on an iterable: the batches not shaped like its first.
        aux: From `minimize` with `has_aux`: the loss's second result, at the solution.
        smooth: From `minimize` and `project`: False if the loss or a constraint is written with
            `abs`, a maximum or a root, any of which may have a kink.
        violations: The worst violation of each member of the constraints that has a name.
        method: From `minimize` and `project`: which method found the solution, as an int32 array.
            `method_name` has its name.
        searched: Whether a constraint is on a region. Its violation is then the worst that a search
            found, and `status` and `feasible` rest on that.
    """

    solution: PyTree
    status: jax.Array
    steps: jax.Array | None = None
    params: PyTree = None
    state: PyTree = None
    history: dict[str, PyTree] | None = None
    loss: jax.Array | None = None
    multipliers: PyTree = None
    violation: jax.Array | None = None
    optimality: jax.Array | None = None
    stalled: jax.Array | None = None
    feasible: jax.Array | None = None
    divergence: Divergence | None = None
    uneven_batches: jax.Array | None = None
    aux: PyTree = None
    smooth: jax.Array | None = None
    violations: dict[str, jax.Array] | None = None
    method: jax.Array | None = None
    searched: bool = static(default=False)

    @property
    def status_name(self) -> Any:
        """The name of the status, such as "FINISHED"; for many results, an array of them."""
        return names_of(Status, self.status)

    @property
    def method_name(self) -> Any:
        """The name of `method`, such as "INTERIOR_POINT"; None if the driver has no choice."""
        return None if self.method is None else names_of(Method, self.method)

    def plot(self, *names: str) -> Any:
        """Draws the history against the steps, and returns the figure. It needs matplotlib.

        Args:
            *names: The entries of `history` to draw, one panel each. By default all.
        """
        if not self.history:
            raise ValueError("this result has no history; run and the sparse SVM loops record one")
        if not is_single(self.status):
            raise ValueError("plot draws one run; pick it first, as SweepResult.result does")
        return display.plot(self.history, names)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result(status={self.status!r}, ...)"
        if self.status.ndim:
            names, counts = np.unique(self.status_name, return_counts=True)
            tally = ", ".join(f"{n} {name}" for name, n in zip(names, counts, strict=True))
            if self.feasible is not None and (count := np.sum(~np.asarray(self.feasible))):
                tally += f"; {count} infeasible"
            return f"Results of shape {self.status.shape}: {tally}"
        return display.as_text(self._verdicts(), self._figures())

    def _repr_html_(self) -> str | None:
        if checks.is_traced(self) or not is_single(self.status):
            return None
        return display.as_html(self._verdicts(), self._figures())

    def _verdicts(self) -> list[str]:
        status = Status(int(self.status))
        advice = self._stall_advice() if self.stalled else status.advice
        if status is Status.MAX_STEPS and self.smooth is not None and not self.smooth:
            advice = f"{_KINK_ADVICE} Otherwise: {advice}"
        if status is Status.DIVERGED and self.divergence is not None:
            advice = str(self.divergence)
        verdicts = [f"{status.name}: {advice}"]
        if self.feasible is not None and not self.feasible and self.violation is not None:
            amount = self.violation.item()
            how = "a constraint is NaN" if np.isnan(amount) else f"it violates by {amount:.3g}"
            verdicts.append(f"The answer is infeasible: {how}.")
        if self.searched:
            verdicts.append("On a region this is as far as a search found; certify gives a proof.")
        if self.uneven_batches:
            verdicts.append(
                f"{int(self.uneven_batches)} of the batches differed in shape from the first, as a "
                "short last batch does; each was one step."
            )
        return verdicts

    def _figures(self) -> dict[str, str]:
        figures = {
            name: f"{value.item():{'d' if name == 'steps' else '.6g'}}"
            for name in ("steps", "loss", "violation", "optimality")
            if (value := getattr(self, name)) is not None
        }
        if self.method is not None:
            figures["method"] = self.method_name
        if self.violation is None and self.loss is not None:
            figures["violation"] = "not measured; give run its constraints="
        if isinstance(self.multipliers, tuple):
            listed = multiplier_values(self.multipliers)
            figures["active"] = f"{sum(map(np.count_nonzero, listed))} constraints"
        elif self.multipliers is not None and not isinstance(self.multipliers, dict):
            active = np.count_nonzero(self.multipliers)
            figures["active"] = f"{active} of {self.multipliers.size} constraints"
        # A member may be called "loss".
        return figures | {f"{name}:": line for name, line in self._lines_by_name().items()}

    def _lines_by_name(self) -> dict[str, str]:
        parts = {name: [f"violation {v.item():.3g}"] for name, v in (self.violations or {}).items()}
        for name, entry in self.multipliers.items() if isinstance(self.multipliers, dict) else ():
            values = np.concatenate([np.ravel(leaf) for leaf in multiplier_values(entry)])
            if values.size == 1:
                parts.setdefault(name, []).append(f"multiplier {values[0]:.3g}")
            elif values.size:
                active = f"{np.count_nonzero(values)} of {values.size} active"
                parts.setdefault(name, []).append(active)
        return {name: ", ".join(line) for name, line in parts.items()}

    def _stall_advice(self) -> str:
        dtype = min(
            (leaf.dtype for leaf in jax.tree.leaves(self.solution)), key=lambda d: d.itemsize
        )
        wider = "" if dtype == np.float64 else " use float64 parameters (jax_enable_x64),"
        return (
            f"Progress stopped short of tol, which may be more than {dtype} can give. Loosen tol,"
            f"{wider} or check that the loss and the constraints are smooth."
        )
