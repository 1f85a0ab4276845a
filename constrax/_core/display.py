"""Showing a result: as text, as a table in Jupyter, and its history as a figure."""

import html
import importlib
import math
from typing import Any

import jax
import numpy as np

from constrax._core import checks
from constrax._core.types import PyTree

_COLUMNS = 3
_PANEL_INCHES = 4.0, 3.0
# More lines than this in one panel cannot be told apart.
_MOST_LINES = 20
# Positive values that span this ratio are drawn on a logarithmic axis.
_WIDE_RANGE = 100
# With few records, each gets a marker: a line through one point is invisible.
_FEW_RECORDS = 30


def as_text(verdicts: list[str], figures: dict[str, str]) -> str:
    """Sentences, then one figure a line."""
    width = max(map(len, ["optimality", *figures]))
    return "\n".join(
        [*verdicts, *(f"  {name:<{width}} {value}" for name, value in figures.items())]
    )


def as_html(verdicts: list[str], figures: dict[str, str]) -> str:
    """The same as a table."""
    left = 'style="text-align: left"'
    head = "".join(f'<tr><th colspan="2" {left}>{html.escape(v)}</th></tr>' for v in verdicts)
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in figures.items()
    )
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def extra(module: str, caller: str) -> Any:
    """A module of a package that constrax does not require."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"{caller} needs {package}; install it with `pip install {package}`"
        ) from None


def plot(history: dict[str, PyTree], names: tuple[str, ...]) -> Any:
    """A figure with one panel for each array under the named entries."""
    pyplot = extra("matplotlib.pyplot", "plot")
    others = sorted(history.keys() - {"step"}, key=lambda name: (name != "loss", name))
    for name in names:
        checks.choice("name", name, tuple(others))
    panels = [
        (name + jax.tree_util.keystr(path), np.asarray(values, float).reshape(len(values), -1))
        for name in names or others
        for path, values in jax.tree.leaves_with_path(history[name])
    ]
    columns = min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]
    figure = pyplot.figure(figsize=size, layout="constrained")
    for place, (label, values) in enumerate(panels, start=1):
        if values.shape[1] > _MOST_LINES:
            label += f", first {_MOST_LINES} of {values.shape[1]}"
            values = values[:, :_MOST_LINES]
        axes = figure.add_subplot(rows, columns, place, xlabel="step", ylabel=label)
        axes.plot(history["step"], values, marker="." if len(values) <= _FEW_RECORDS else None)
        finite = values[np.isfinite(values)]
        if finite.size and 0 < _WIDE_RANGE * finite.min() <= finite.max():
            axes.set_yscale("log")
    return figure
