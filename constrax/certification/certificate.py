"""The answer of `certify`."""

import math
from typing import Literal, TypeAlias

from constrax._core import display
from constrax._core.node import Node, static
from constrax._core.types import PyTree

Ending: TypeAlias = Literal["proved", "refuted", "max_boxes", "time_limit", "resolution", "stopped"]

_VERDICTS = {
    "proved": "Proved: no value exceeds tol={tol:g}.",
    "refuted": "Counterexample: a value is not within tol={tol:g}. Train longer, or with a margin.",
    "max_boxes": "Undecided: the boxes ran out. Raise max_boxes or tol, or train with a margin.",
    "time_limit": "Undecided: the time ran out. Raise time_limit or tol, or train with a margin.",
    "resolution": (
        "Undecided: a box is too small to split, as where the function touches tol or jumps. "
        "Raise tol, or train with a margin."
    ),
    "stopped": "Undecided: another member has a counterexample. Certify this one alone.",
}
_UNBOUNDED = "Some box has no bound yet: the function may overflow, divide by 0 or leave a domain."


class Certificate(Node):
    """The outcome of `certify`, which prints as a short report.

    Attributes:
        bound: No value anywhere exceeds this, whatever the answer. It may be infinite.
        point: The worst that was found, shaped as the constraint's function takes it. None if the
            worst value is that of a member without a region.
        value: The function's there.
        output: Which of the member's numbers that is, counted as they are laid flat.
        member: In a concatenation, the name or the place of the member that has that value.
        boxes: How many were bounded.
        tol: The tolerance that was asked for.
        ending: "proved", "refuted", or what ran out: "max_boxes", "time_limit" or "resolution". A
            member is "stopped" by another's counterexample.
        members: In a concatenation, each member's own certificate, by its name or its place.
    """

    bound: float
    point: PyTree
    value: float
    output: int | None = static()
    boxes: int = static()
    tol: float = static()
    ending: Ending = static()
    member: str | None = static(default=None)
    members: dict[str, "Certificate"] | None = None

    @property
    def proved(self) -> bool:
        """Whether every value is at most `tol`, on all of each region."""
        return self.ending == "proved"

    @property
    def refuted(self) -> bool:
        """Whether `point` is a counterexample. If neither holds, the question is undecided."""
        return self.ending == "refuted"

    def __bool__(self) -> bool:
        """`proved`, so that `assert certify(...)` cannot pass by accident."""
        return self.proved

    def __repr__(self) -> str:
        return display.as_text(*self._report())

    def _repr_html_(self) -> str:
        return display.as_html(*self._report())

    def _report(self) -> tuple[list[str], dict[str, str]]:
        verdicts = [_VERDICTS[self.ending].format(tol=self.tol)]
        if self.bound == math.inf and not self.refuted and self.ending == "resolution":
            verdicts = [f"Undecided. {_UNBOUNDED}"]
        elif self.bound == math.inf and not self.refuted:
            verdicts.append(_UNBOUNDED)
        figures = {"bound": f"{self.bound:.6g}", "value": f"{self.value:.6g}"}
        if self.point is not None:
            figures["point"] = " ".join(str(self.point).split())
        if self.member is not None:
            figures["member"] = self.member
        figures["boxes"] = f"{self.boxes:,}"
        for label, each in (self.members or {}).items():
            answer = each.ending if each.proved or each.refuted else "undecided"
            figures[f"[{label}]"] = f"{answer}, between {each.value:.6g} and {each.bound:.6g}"
        return verdicts, figures


def joined(members: dict[str, Certificate]) -> Certificate:
    """The certificate of a concatenation."""
    label = max(members, key=lambda name: (math.isnan(members[name].value), members[name].value))
    decisive = min(members.values(), key=lambda each: (not each.refuted, each.proved))
    return members[label]._replace(
        bound=max(each.bound for each in members.values()),
        boxes=sum(each.boxes for each in members.values()),
        ending=decisive.ending,
        member=label,
        members=members,
    )
