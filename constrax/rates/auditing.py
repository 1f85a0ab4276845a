"""`audit`: whether a model's rates meet their bounds on the population that a sample is from."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks
from constrax.constraints import Constraints
from constrax.constraints.unions import names_of
from constrax.rates.evidence import Evidence, Examples
from constrax.rates.family import Rates, each_of
from constrax.rates.findings import Audit, Finding, Verdict
from constrax.rates.held_out import OnNewData, risk_of_a_row
from constrax.rates.predictors import Binary, Multiclass, Predictor


def audit(
    family: Constraints,
    params: Any,
    data: Any,
    *,
    confidence: float = 0.95,
    max_weight: float | None = None,
) -> Audit:
    """Tests a model against bounds on its rates, with intervals that are valid at any sample size.

    The chance that any bound is wrongly said to hold is at most 1 − `confidence`. That is true only
    if the rows are drawn independently, as new data will be, and **played no part in training or
    choosing the model**.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> demand = np.linspace(0, 10, 1001)
        >>> shortage = cx.rates.chance(lambda stock, demand: demand - stock, at_most=0.05)
        >>> print(cx.rates.audit(shortage, 9.555, demand))
        Undecided at 95% confidence, on 1,001 rows.
                 bound  count  estimate            interval    verdict  rows needed
        chance  ≤ 0.05  1,001   0.04496  0.03469 to 0.05727  undecided        5,200

    Args:
        family: From `constrax.rates`, or a concatenation of such. Its functions are called once on
            all the data and are not traced, so they may use any library, and `score` may return
            the predictions themselves.
        params: Whatever `score` takes, such as a fitted model of scikit-learn.
        data: Whatever those functions take as a batch.
        confidence: It is shared equally among the bounds.
        max_weight: The most that any example can weigh, in the sample or not. A family with
            weights needs it.

    Raises:
        ValueError: Where no interval would be valid, with the reason.
    """
    members = each_of(family, "audit")
    if checks.is_traced(family, params, data, confidence):
        raise TypeError("audit gives Python numbers; under jit, use family.given(data).values")
    risk = float(risk_of_a_row(confidence, members))
    if max_weight is not None:
        checks.scalar("max_weight", max_weight, above=0)
    findings: list[Finding] = []
    for (label, member), name in zip(members.items(), names_of(family), strict=True):
        _warn_if_held_out(member, data)
        statement = member.statement
        scores = statement.predictor.score(params, data)
        scores = scores if isinstance(scores, jax.Array) else checks.numeric("the scores", scores)
        # A NumPy model's float64 must not be rounded, which could change a sign, a class or a mean.
        with jax.enable_x64(scores.dtype.itemsize == 8 or jnp.result_type(float) == np.float64):
            predicted = _predicted(statement.predictor, scores)
            if not (size := predicted.shape[1]):
                raise ValueError("data has no rows")
            examples = Examples.of(statement, statement.census(predicted, data), max_weight)
        titles = statement.titles
        if name is not None and len(titles) == 1:
            titles = (name,)
        elif name is not None or len(members) > 1:
            titles = tuple(f"{label}: {title}" for title in titles)
        rows = zip(titles, np.asarray(statement.coefficients), *statement.bounds(), strict=True)
        for title, row, lower, upper in rows:
            bounds = _plain(lower), _plain(upper)
            findings.append(_finding(title, examples.evidence(row), *bounds, risk, size))
    return Audit(tuple(findings), float(confidence), size)


def _finding(
    name: str, evidence: Evidence, at_least: float, at_most: float, risk: float, size: int
) -> Finding:
    def judged(low: float, high: float) -> Verdict:
        if at_least <= low and high <= at_most:
            return "holds"
        return "fails" if high < at_least or low > at_most else "undecided"

    interval, needed = evidence.interval(risk), None
    if (verdict := judged(*interval)) == "undecided":
        growth = evidence.growth_to(lambda *ends: judged(*ends) != "undecided", risk)
        needed = None if growth is None else _rounded_up(growth * size)
    return Finding(
        name, at_least, at_most, evidence.count, evidence.estimate, *interval, verdict, needed
    )


def _predicted(predictor: Predictor, found: Any) -> jax.Array:
    """As in training, but that a model may give its predictions or counts in place of scores."""
    if isinstance(predictor, Multiclass) and found.ndim == 1 and found.dtype.kind in "iu":
        return predictor.marked("score", found, len(found))
    if type(predictor) is Binary and found.size:
        lowest, highest = found.min(), found.max()
        if lowest >= 0 and highest <= 1 and ((found > 0) & (found < 1)).any():
            warnings.warn(
                "every score lies between 0 and 1, and any above 0 counts as a positive "
                "prediction; if they are probabilities, subtract the threshold",
                stacklevel=3,
            )
    found = found.astype(float) if found.dtype.kind in "biu" else found
    return predictor.predicted(predictor.read(found))


def _warn_if_held_out(member: Rates, data: Any) -> None:
    if not isinstance(member, OnNewData):
        return
    ours, theirs = jax.tree.leaves(member.held_out.data), jax.tree.leaves(data)
    if len(ours) == len(theirs) and all(
        a.shape == np.shape(b) and np.array_equal(a, np.asarray(b, a.dtype), equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    ):
        warnings.warn(
            "these are the held-out rows, which steered training, so the audit is no guarantee; "
            "use rows that the model has never met",
            stacklevel=3,
        )


def _plain(bound: np.floating) -> float:
    """The decimal that was written, which float32 has rounded."""
    return float(str(bound))


def _rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
