"""Constraints on a model's rates, chances and means, on given rows or on new data, and audits."""

from constrax.rates.auditing import audit
from constrax.rates.bounds import (
    Term,
    chance,
    churn,
    combination,
    error_rate,
    false_positive_rate,
    mean,
    positive_rate,
    precision,
    recall,
)
from constrax.rates.findings import Audit, Finding
from constrax.rates.held_out import on_new_data
from constrax.rates.objectives import shortfall
from constrax.rates.parity import demographic_parity, equal_opportunity, equalized_odds
from constrax.rates.reports import table

__all__ = [
    "Audit",
    "Finding",
    "Term",
    "audit",
    "chance",
    "churn",
    "combination",
    "demographic_parity",
    "equal_opportunity",
    "equalized_odds",
    "error_rate",
    "false_positive_rate",
    "mean",
    "on_new_data",
    "positive_rate",
    "precision",
    "recall",
    "shortfall",
    "table",
]
