"""Timing and reporting. A case is a function that yields `Row`s."""

import dataclasses
import time

import jax

CASES = {}


def case(fn):
    """Registers a case under its function's name."""
    CASES[fn.__name__] = fn
    return fn


@dataclasses.dataclass
class Timing:
    value: object
    first: float
    best: float

    @property
    def compilation(self):
        return max(self.first - self.best, 0.0)


def seconds(fn):
    start = time.perf_counter()
    value = jax.block_until_ready(fn())
    return value, time.perf_counter() - start


def race(*fns, repeats=5, budget=4.0):
    """Times functions in turns, so that they meet the same noise, and keeps each one's best.

    The first call, which compiles, is timed apart. A function is repeated until it has used
    `budget` seconds, and at least once.
    """
    timings = [Timing(*seconds(fn), float("inf")) for fn in fns]
    spent = [0.0] * len(fns)
    for _ in range(repeats):
        for i, fn in enumerate(fns):
            if spent[i] < budget:
                elapsed = seconds(fn)[1]
                spent[i] += elapsed
                timings[i].best = min(timings[i].best, elapsed)
    return timings


@dataclasses.dataclass
class Row:
    """One comparison. It meets its target if `theirs / ours` is at least `target`."""

    case: str
    peer: str
    ours: float
    theirs: float
    target: float | None = None
    compilation: float | None = None
    unit: str = "s"
    note: str = ""

    def __str__(self):
        ratio = self.theirs / self.ours
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:.2g}× " if self.target < 10 else f"{self.target:.0f}× "
            verdict += "met" if ratio >= self.target else "**missed**"
        cells = [
            self.case,
            self.peer,
            amount(self.ours, self.unit),
            amount(self.theirs, self.unit),
            f"{ratio:.3g}×" if ratio < 100 else f"{ratio:,.0f}×",
            verdict,
            "" if self.compilation is None else f"{self.compilation:.1f} s",
            self.note,
        ]
        return f"| {' | '.join(cells)} |"


HEADER = (
    "| Case | Against | constrax | Other | Ratio | Target | Compilation | Notes |\n"
    "|---|---|---|---|---|---|---|---|"
)


def amount(value, unit):
    if unit != "s":
        return f"{value:,.0f} {unit}"
    for scale, name in [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")]:
        if value >= scale:
            return f"{value / scale:.3g} {name}"
    return f"{value * 1e9:.3g} ns"


def require(holds, what):
    """Stops a case whose side missed the stated accuracy: its time would mean nothing."""
    if not holds:
        raise AssertionError(f"accuracy check failed: {what}")
