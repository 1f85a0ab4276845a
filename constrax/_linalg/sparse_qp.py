"""A sparse convex quadratic program, solved on the host by PIQP (Schwan, Jiang, Kuhn, Jones 2023).

    min ½ xᵀH x + gᵀx   subject to   lower <= (J x, x) <= upper

Rows of J with one entry become bounds on x, which keeps them out of PIQP's factors.
"""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from constrax._linalg.sparse_ldl import Pattern, is_semidefinite

# PIQP's residuals are norms, and ours are taken entry by entry, so it aims for this share of `tol`,
# as far as it can reach.
_TIGHTER, _FINEST = 1e-4, 1e-13
# Its own limit on the steps.
_MOST_STEPS = 250
# A multiplier is a trace of the barrier if its force in each equation is under this share of `tol`,
# over the root of the number of forces there.
_TRACE = 0.1
# An equation's terms count as at least this share of the largest equation's.
_FLOOR = 1e-3


class Values(NamedTuple):
    """The numbers of one program. The matrices are given by their entries, in row order."""

    hessian: Any
    gradient: Any
    jacobian: Any
    lower: Any
    upper: Any


class Answer(NamedTuple):
    """Where PIQP ended. `y` has a multiplier for each row of J and then for each variable."""

    x: np.ndarray
    y: np.ndarray
    steps: int


class _Block:
    """Some rows of a pattern, by columns as PIQP takes them."""

    def __init__(self, places: scipy.sparse.csr_array, rows: np.ndarray) -> None:
        self.rows, self._matrix = rows, scipy.sparse.csc_matrix(places[rows])
        self._places = self._matrix.data.astype(np.intp) - 1

    def filled(self, entries: np.ndarray) -> scipy.sparse.csc_matrix:
        self._matrix.data = entries[self._places]
        return self._matrix


class QuadraticProgram:
    """Solves for any values in one pattern.

    The answer depends on the arguments alone. PIQP's ordering is kept for as long as the same rows
    are equalities, and the test of convexity for as long as H is the same.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern, shape: tuple[int, int]) -> None:
        self._hessian, self._jacobian, self._shape = hessian, jacobian, shape
        self._lock = threading.Lock()
        self._layout, self._convex = np.zeros(0), np.full(1, np.nan)

    def solve(
        self, values: Values, tol: float, steps: int, seconds: Callable[[], float]
    ) -> Answer | None:
        """None if H is not semidefinite, or a number is not finite.

        Args:
            values: The program.
            tol: The relative error that will be accepted.
            steps: The most steps.
            seconds: Gives the time that is left, which may be infinite.
        """
        rounding, accuracy = (
            float(np.finfo(values.gradient.dtype).eps),
            max(_TIGHTER * tol, _FINEST),
        )
        values = Values(*(np.asarray(array, np.float64) for array in values))
        if not all(np.isfinite(array).all() for array in values[:3]):
            return None
        if not np.all((values.lower <= values.upper) & (values.lower < np.inf)):
            return None
        with self._lock:
            if not np.array_equal(values.hessian, self._convex):
                if not is_semidefinite(self._hessian, values.hessian, self._shape[1], rounding):
                    return None
                self._convex = values.hessian.copy()
            answer = self._solve(values, accuracy, min(steps, _MOST_STEPS), seconds)
        return answer._replace(y=self._without_traces(values, answer, tol))

    def _solve(
        self, values: Values, accuracy: float, steps: int, seconds: Callable[[], float]
    ) -> Answer:
        (height, width), (rows, columns) = self._shape, self._jacobian
        lower, upper = values.lower, values.upper
        # Each bound on x, as an output, a variable and the factor between the two.
        single = np.flatnonzero(np.bincount(rows, minlength=height)[rows] == 1)
        single = single[values.jacobian[single] != 0]
        outputs = np.r_[height : height + width, rows[single]]
        variables = np.r_[:width, columns[single]]
        factors = np.r_[np.ones(width), values.jacobian[single]]
        ends = np.sort([lower[outputs] / factors, upper[outputs] / factors], axis=0)
        low, high = _largest(ends[0], variables, width), _largest(-ends[1], variables, width)

        general = np.isfinite(lower) | np.isfinite(upper)
        general[outputs] = False
        equal = general & (lower == upper)
        solver = self._prepared(values, equal, general & ~equal, (ends[0, low], ends[1, high]))
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = accuracy
        settings.eps_rel = settings.eps_duality_gap_rel = accuracy
        settings.max_iter = _affordable(solver, steps, seconds)
        solver.solve()

        found, y = solver.result, np.zeros(height + width)
        y[self._equalities.rows], y[self._inequalities.rows] = found.y, found.z_u - found.z_l
        forces = found.z_bu - found.z_bl
        pressed = np.where(forces > 0, high, low)
        y[outputs[pressed]] = forces / factors[pressed]
        return Answer(np.clip(found.x, ends[0, low], ends[1, high]), y, found.info.iter)

    def _prepared(
        self, values: Values, equal: np.ndarray, unequal: np.ndarray, box: tuple[np.ndarray, ...]
    ) -> Any:
        """A solver that holds these values."""
        import piqp

        layout = np.r_[equal, unequal, *map(np.isfinite, (values.lower, values.upper, *box))]
        if not (known := np.array_equal(layout, self._layout)):
            width, places = self._shape[1], _places(self._jacobian, self._shape)
            self._equalities = _Block(places, np.flatnonzero(equal))
            self._inequalities = _Block(places, np.flatnonzero(unequal))
            upper = scipy.sparse.triu(_places(self._hessian, (width, width)), format="csr")
            self._cost, self._solver = _Block(upper, np.arange(width)), piqp.SparseSolver()
        self._layout = np.zeros(0)
        (self._solver.update if known else self._solver.setup)(
            self._cost.filled(values.hessian),
            values.gradient,
            self._equalities.filled(values.jacobian),
            values.upper[equal],
            self._inequalities.filled(values.jacobian),
            values.lower[unequal],
            values.upper[unequal],
            *box,
        )
        self._layout = layout
        return self._solver

    def _without_traces(self, values: Values, answer: Answer, tol: float) -> np.ndarray:
        """The multipliers, with 0 where one bears on no entry of the Lagrangian's gradient."""
        (height, width), (rows, columns), (x, y, _) = self._shape, self._jacobian, answer
        forces, bounds = np.abs(values.jacobian * y[rows]), np.abs(y[height:])
        terms = np.abs(values.gradient) + bounds + np.bincount(columns, forces, width)
        terms += np.bincount(self._hessian[0], np.abs(values.hessian * x[self._hessian[1]]), width)
        least = _TRACE * tol * (terms + _FLOOR * terms.max())
        least /= np.sqrt(1 + np.bincount(columns, minlength=width))
        matters = np.r_[np.bincount(rows, forces > least[columns], height) > 0, bounds > least]
        return np.where(matters | (values.lower == values.upper), y, 0)


def _places(pattern: Pattern, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """A matrix whose entries count from 1 in the order of the pattern."""
    return scipy.sparse.csr_array((np.arange(1.0, pattern[0].size + 1), pattern), shape)


def _largest(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The place of a largest value in each group."""
    peaks, places = np.full(count, -np.inf), np.zeros(count, np.intp)
    np.maximum.at(peaks, groups, values)
    winners = np.flatnonzero(values == peaks[groups])
    places[groups[winners]] = winners
    return places


def _affordable(solver: Any, steps: int, seconds: Callable[[], float]) -> int:
    """The steps for which there is time. PIQP cannot be interrupted, so one step is timed."""
    if seconds() == np.inf:
        return steps
    solver.settings.max_iter, began = 1, time.monotonic()
    solver.solve()
    # The first point takes a factorisation too.
    each = max(time.monotonic() - began, time.get_clock_info("monotonic").resolution) / 2
    return int(np.clip(seconds() / each, 1, steps))
