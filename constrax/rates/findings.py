"""The answer of `audit`, as a table, a frame and a figure."""

import dataclasses
import html
import math
from typing import Any, Literal, NamedTuple, TypeAlias

from constrax._core import display

Verdict: TypeAlias = Literal["holds", "fails", "undecided"]

_HEADINGS = "", "bound", "count", "estimate", "interval", "verdict", "rows needed"
_COLOURS = {"holds": "tab:blue", "fails": "tab:red", "undecided": "tab:orange"}
_WIDTH_INCHES, _ROW_INCHES, _FRAME_INCHES = 7.0, 0.35, 1.2


class Finding(NamedTuple):
    """What an audit found of one bound.

    Attributes:
        name: Of the bound.
        at_least: The bound, which is −inf if there is none on this side.
        at_most: Likewise.
        count: The examples that the rate is taken over. Of several rates, the fewest.
        estimate: On the sample. NaN if there is no example.
        low: The true value is at least this.
        high: And at most this. Each end alone has the bound's share of the confidence.
        verdict: "holds" if the interval lies within the bound, "fails" if it lies outside, and else
            "undecided".
        rows_needed: If undecided, the rows of data in all that would decide at the same rates, and
            so about half the time. None if no number would.
    """

    name: str
    at_least: float
    at_most: float
    count: int  # type: ignore[assignment]
    estimate: float
    low: float
    high: float
    verdict: Verdict
    rows_needed: int | None

    def cells(self) -> tuple[str, ...]:
        """Its line of the table."""
        bound = f"{self.at_least:g} to {self.at_most:g}"
        if math.isinf(self.at_least) or math.isinf(self.at_most):
            bound = f"≤ {self.at_most:g}" if math.isinf(self.at_least) else f"≥ {self.at_least:g}"
        figures = f"{self.count:,}", f"{self.estimate:.4g}", f"{self.low:.4g} to {self.high:.4g}"
        needed = "" if self.rows_needed is None else f"{self.rows_needed:,}"
        return self.name, bound, *figures, self.verdict, needed


@dataclasses.dataclass(frozen=True, repr=False)
class Audit:
    """The outcome of `audit`, which prints as a table. `audit[name]` is one of its rows.

    Attributes:
        rows: A `Finding` for each bound.
        confidence: For all of them together.
        size: The rows of the data.
    """

    rows: tuple[Finding, ...]
    confidence: float
    size: int

    @property
    def verdict(self) -> Verdict:
        """It "fails" if any bound does, "holds" if all do, and is else "undecided"."""
        verdicts = {row.verdict for row in self.rows}
        return "fails" if "fails" in verdicts else "holds" if verdicts == {"holds"} else "undecided"

    @property
    def holds(self) -> bool:
        """Whether every bound was shown to hold."""
        return self.verdict == "holds"

    def __bool__(self) -> bool:
        """`holds`, so that `assert audit(...)` cannot pass by accident."""
        return self.holds

    def __getitem__(self, name: str | int) -> Finding:
        """A row by its name or its place."""
        if not isinstance(name, str):
            return self.rows[name]
        by_name = {row.name: row for row in self.rows}
        if name not in by_name:
            raise KeyError(f"no bound is called {name!r}; the names are {list(by_name)}")
        return by_name[name]

    def to_frame(self) -> Any:
        """The rows as a `pandas.DataFrame`, indexed by name."""
        frame = display.extra("pandas", "to_frame").DataFrame(self.rows, columns=Finding._fields)
        return frame.astype({"rows_needed": "Int64"}).set_index("name")

    def plot(self) -> Any:
        """A matplotlib figure of each estimate and interval, over the range that is allowed."""
        size = _WIDTH_INCHES, _FRAME_INCHES + _ROW_INCHES * len(self.rows)
        pyplot = display.extra("matplotlib.pyplot", "plot")
        figure, axes = pyplot.subplots(figsize=size, layout="constrained")
        for place, row in enumerate(self.rows):
            colour = _COLOURS[row.verdict]
            axes.plot([row.low, row.high], [place, place], color=colour, label=row.verdict)
            axes.plot(row.estimate, place, "o", color=colour)
            axes.plot([row.at_least, row.at_most], [place, place], "|", color="0.3", markersize=16)
        left, right = axes.get_xlim()
        for place, row in enumerate(self.rows):
            start, stop = max(row.at_least, left), min(row.at_most, right)
            axes.barh(place, stop - start, left=start, color="0.9", label="allowed")
        axes.set(xlim=(left, right), ylim=(len(self.rows) - 0.5, -0.5), title=self._headline())
        axes.set_yticks(range(len(self.rows)), [row.name for row in self.rows])
        entries = {
            label: mark for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries))
        return figure

    def __repr__(self) -> str:
        table = [_HEADINGS, *(row.cells() for row in self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in table
        ]
        return "\n".join([self._headline(), *map(str.rstrip, lines)])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line("td", row.cells()) for row in self.rows)
        head = f"<caption>{self._headline()}</caption><thead>{line('th', _HEADINGS)}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>"

    def _headline(self) -> str:
        confidence = f"{100 * self.confidence:g}% confidence"
        return f"{self.verdict.capitalize()} at {confidence}, on {self.size:,} rows."
