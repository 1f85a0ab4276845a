"""What the drivers return."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, display
from constrax._core.node import Node, static
from constrax._core.types import PyTree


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


_KINK_ADVICE = (
    "The loss or a constraint uses abs, a maximum, a root or a norm. If the answer lies on its "
    "kink, the problem is not smooth: state a limit with constraints.norm_bound(...).on(...) or "
    "constraints.cvar, and a penalty with prox=."
)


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
        if not _is_single(self.cause):
            return repr(self)
        if (cause := Cause(int(self.cause))) is Cause.NONE:
            return "All values were finite."
        # The sparse loops look at their values only after a block of steps.
        when = f"{'by' if self.driver == 'svm' else 'at'} step {int(self.step)}"
        kept = "" if self.driver == "solver" else "; this is the last finite result"
        subject = _SUBJECTS[cause].format(int(self.constraint))
        return f"{subject} not finite {when}{kept}. {_REMEDIES[self.driver][cause]}"


class IndexedMultipliers(NamedTuple):
    """The multipliers of `constraints.indexed`. Those that are not listed are 0.

    Under `jit` the arrays have a fixed length, and entries whose value is 0 are padding.

    Attributes:
        indices: Of shape (rows, axes of the grid).
        values: One for each row.
    """

    indices: jax.Array
    values: jax.Array


class PointMultipliers(NamedTuple):
    """The multipliers of `constraints.for_all`. Those of all other points are 0.

    Under `jit` the arrays have a fixed length, and entries whose value is 0 are padding.

    Attributes:
        points: Shaped as the constraint's function takes them, along a first axis.
        outputs: Which of that function's numbers each belongs to, counted as they are laid flat.
        values: One for each point.
    """

    points: PyTree
    outputs: jax.Array
    values: jax.Array


def is_listed(node: Any) -> bool:
    """Whether a node is the multipliers of some of a family's rows, with which those are."""
    return isinstance(node, IndexedMultipliers | PointMultipliers)


def trimmed(multipliers: PyTree) -> PyTree:
    """Without the zeros among listed multipliers, if it is known where they are."""

    def trim(node: Any) -> Any:
        if not is_listed(node) or checks.is_traced(node) or node.values.ndim != 1:
            return node
        node = jax.device_get(node)
        return jax.device_put(jax.tree.map(lambda field: field[node.values != 0], node))

    return jax.tree.map(trim, multipliers, is_leaf=is_listed)


def multiplier_values(multipliers: PyTree) -> list[jax.Array]:
    """The arrays of values among the multipliers of some families, without indices or points."""
    return [x.values if is_listed(x) else x for x in jax.tree.leaves(multipliers, is_listed)]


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
        return _names(Status, self.status)

    @property
    def method_name(self) -> Any:
        """The name of `method`, such as "INTERIOR_POINT"; None if the driver has no choice."""
        return None if self.method is None else _names(Method, self.method)

    def plot(self, *names: str) -> Any:
        """Draws the history against the steps, and returns the figure. It needs matplotlib.

        Args:
            *names: The entries of `history` to draw, one panel each. By default all.
        """
        if not self.history:
            raise ValueError("this result has no history; run and the sparse SVM loops record one")
        if not _is_single(self.status):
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
        if checks.is_traced(self) or not _is_single(self.status):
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


def _names(kind: type[enum.IntEnum], codes: jax.Array) -> Any:
    names = np.array([member.name for member in kind])[np.asarray(codes)]
    return names if names.ndim else str(names)


def _is_single(code: Any) -> bool:
    """Whether a status or a cause is one known number."""
    return isinstance(code, jax.Array | np.ndarray) and not checks.is_traced(code) and not code.ndim
