"""Whether a sample is large enough to show a bound, which is known before any model is."""

import warnings

import jax
import numpy as np
from scipy import special

from constrax._core import checks, rows
from constrax._core.types import PyTree, Scalar
from constrax.rates.counting import Counts, Moments, Sums
from constrax.rates.margins import margins
from constrax.rates.statement import Statement

# A mean needs two examples to show any spread.
_FEWEST_FOR_A_MEAN = 2
_REMEDY = "Give it more rows, merge small groups, or loosen the bound or the confidence"


def check(statement: Statement, held_out: PyTree, risk: Scalar, audit_rows: int | None) -> None:
    """Raises if no model could be shown to meet a bound, and warns if few could."""
    given = statement.matrix, statement.lower, statement.upper, risk, audit_rows
    if checks.is_traced(held_out, given):
        return
    with jax.ensure_compile_time_eval():
        length = rows.length(held_out)
        counts, examples = statement.available(held_out, length)
        if checks.is_traced(counts):
            return
        statement.check_examples(counts)
        sizes = np.asarray(examples)
        _check_sizes(statement, counts, sizes, float(risk), "held_out")
        if audit_rows is not None and audit_rows < length:
            sample = f"an audit of {audit_rows:,} rows"
            _check_sizes(statement, counts, sizes * audit_rows / length, float(risk), sample)


def _check_sizes(
    statement: Statement, counts: Counts, sizes: np.ndarray, risk: float, sample: str
) -> None:
    """`sizes` are the examples that each rate would have in the sample."""
    factors = np.asarray(statement.coefficients)
    fewest = np.where(factors != 0, sizes, np.inf).reshape(len(factors), -1)

    def fault(row: int, reason: str) -> str:
        place, group = np.unravel_index(fewest[row].argmin(), sizes.shape)
        who, kind = statement.described(int(place), int(group))
        return (
            f"{sample} cannot show the bound on the {statement.titles[row]}: {who} has "
            f"{fewest[row].min():.0f} {kind} there, {reason}. {_REMEDY}"
        )

    if isinstance(counts, Moments):
        if fewest.min() < _FEWEST_FOR_A_MEAN:
            raise ValueError(fault(int(fewest.min(axis=1).argmin()), "which show no spread"))
        return

    def limits(rates: np.ndarray) -> np.ndarray:
        """The lower and the upper limit of each row, on a sample with these rates."""
        sums = Sums(*jax.device_put((rates * sizes, sizes, sizes)))
        below, above = margins(statement, sums, [(1.0, -special.ndtri(risk))])
        estimates = np.sum(factors * rates, axis=(1, 2))
        return np.stack([estimates - below, estimates + above])

    lower, upper = statement.bounds()
    none, half, every = (limits(np.full(sizes.shape, rate)) for rate in (0.0, 0.5, 1.0))
    is_single = np.count_nonzero(fewest < np.inf, axis=1) == 1
    # The worst rows come first.
    for row in np.argsort(fewest.min(axis=1)):
        if is_single[row] and every[0, row] < lower[row]:
            raise ValueError(fault(row, f"so the most that could be shown is {every[0, row]:.3g}"))
        if is_single[row] and none[1, row] > upper[row]:
            raise ValueError(fault(row, f"so the least that could be shown is {none[1, row]:.3g}"))
        if not is_single[row] and not fewest[row].min():
            raise ValueError(fault(row, "so no slack could be shown"))
    # Groups may have equal rates, but the terms of a combination need not.
    slacks = (half[1] - half[0]) / 2
    is_narrow = slacks > (upper - lower) / 2
    if statement.population.num_groups:
        is_narrow |= ~is_single & (half[0] < lower)
    if is_narrow.any():
        row = int(np.argmax(np.where(is_narrow, slacks, 0)))
        reason = f"so at rates near 0.5 the least slack that could be shown is {slacks[row]:.2g}"
        warnings.warn(fault(row, reason), stacklevel=4)
