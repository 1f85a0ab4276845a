"""The size at which a notebook runs, and the table of claims with which it ends."""

import os

import numpy as np

REDUCED = os.environ.get("CONSTRAX_REDUCED", "") not in ("", "0")
CLAIMS_HEADER = "| The paper's claim | Measured here | Holds if | Verdict |"


def size(full, reduced):
    """`full`, or `reduced` if CONSTRAX_REDUCED=1."""
    return reduced if REDUCED else full


def fitted_slope(x, y):
    """The exponent p of the least-squares fit y ∝ x^p. NaN unless every y is positive."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if not np.all(np.isfinite(y) & (y > 0)):
        return np.nan
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


class Claims:
    """A paper's claims beside the measurements. As a cell's last value, it shows as a table."""

    def __init__(self):
        self.rows = {}

    def add(self, claim, *, measured, criterion, held, reason):
        """Records a claim, or replaces it when a cell is run again.

        Args:
            claim: What the paper says, and where.
            measured: The figures found here, as text.
            criterion: What they must meet for the claim to hold.
            held: Whether they do.
            reason: The likely cause of a failure. Shown only then.
        """
        self.rows[claim] = (measured, criterion, "Held" if held else f"**Failed.** {reason}")

    def _repr_markdown_(self):
        lines = [CLAIMS_HEADER, "|---|---|---|---|"]
        for claim, row in self.rows.items():
            cells = (" ".join(cell.split()).replace("|", r"\|") for cell in (claim, *row))
            lines.append(f"| {' | '.join(cells)} |")
        if REDUCED:
            lines.append("\nAt this reduced size the verdicts mean little.")
        return "\n".join(lines)

    def __repr__(self):
        held = sum(verdict == "Held" for *_, verdict in self.rows.values())
        return f"{held} of {len(self.rows)} claims held"
