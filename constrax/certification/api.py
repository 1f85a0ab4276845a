"""`certify`."""

import functools
import math
import sys
import time

import numpy as np

from constrax._compile import internals
from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax.certification import tracing
from constrax.certification.branching import Tree
from constrax.certification.certificate import Certificate, Ending, joined
from constrax.certification.covers import Cover
from constrax.certification.witnesses import Witness
from constrax.constraints.base import Constraints, check_family
from constrax.constraints.regions.family import ForAll, as_for_all, has_regions
from constrax.constraints.unions import labels, members_of, names_of

# Seconds between two lines of progress.
_INTERVAL = 1.0


def certify(
    family: Constraints,
    params: PyTree,
    *,
    tol: float = 0.0,
    max_boxes: int = 1_000_000,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Certificate:
    """Proves that constraints hold on all of their regions, or finds a point where one does not.

    It bounds the function over boxes, and splits those whose bound is too high. The cost grows
    exponentially with the dimension of the region, so the answer may also be "undecided".

    The proof is of the function in real arithmetic, with its constants as they are stored. A
    float32 evaluation differs from that by its own rounding. See the manual's page on proofs.

    Examples:
        >>> import constrax as cx
        >>> arch = cx.constraints.for_all(lambda height, t: t * (1 - t) - height, cx.sets.box(0, 1))
        >>> certificate = cx.certify(arch, 0.26)
        >>> print(certificate.proved, round(certificate.bound, 4))
        True -0.01
        >>> certificate = cx.certify(arch, 0.24)
        >>> print(certificate.refuted, certificate.point.round(2), round(certificate.value, 4))
        True 0.5 0.01

    Args:
        family: From `constraints.for_all`, or `monotonic_in` or `lipschitz_in` on a region, or a
            concatenation. A member without a region is evaluated.
        params: The parameters at which the constraints are to hold.
        tol: The largest value to accept. A negative one asks for a margin.
        max_boxes: The most boxes to bound, for all members and outputs together.
        time_limit: In seconds. It is looked at between batches, and so cannot cut short the
            compilation and the search with which each member starts.
        verbose: Whether to print the progress every second, to standard error.

    Returns:
        A `Certificate`, with `proved`, `refuted`, a `bound` that holds in any case, the worst
        `point` and `value` that were found, and the number of `boxes`.

    Raises:
        NotImplementedError: If an operation on the point has no bound. The message names it.
    """
    check_family(family, "family")
    if internals.transformed() or checks.is_traced(family, params, tol):
        raise TypeError(
            "certify decides in Python which boxes to split, so it cannot run under jit, vmap or "
            "grad; call it outside, once for each set of parameters"
        )
    tol, params = float(checks.scalar("tol", tol)), trees.as_floats(params)
    seconds = math.inf if time_limit is None else checks.scalar("time_limit", time_limit, above=0)
    budget = _Budget(checks.count("max_boxes", max_boxes), float(seconds), verbose)

    members = dict(zip(labels(names_of(family)), members_of(family), strict=True))
    # Every member is checked before any proof takes time.
    started = {label: _started(member, params, tol) for label, member in members.items()}
    if not started:
        return _evaluated(family, params, tol)
    proofs = {label: x for label, x in started.items() if isinstance(x, _Proof)}
    is_refuted = any(x.refuted for x in started.values())
    # Members take turns, so that a hard one does not leave the others without a bound.
    while due := [item for item in proofs.items() if not item[1].is_finished]:
        label, proof = min(due, key=lambda item: item[1].tree.boxes)
        is_over = is_refuted or budget.spent() is not None
        if budget.spent() == "max_boxes" or (is_over and proof.tree.boxes):
            break
        budget.spend(proof, label if len(members) > 1 else None)
        is_refuted |= proof.refuted
    found = {
        label: x.certificate(budget.spent() or "stopped") if isinstance(x, _Proof) else x
        for label, x in started.items()
    }
    return found["0"] if names_of(family) == [None] else joined(found)


class _Proof:
    """One member's search and its branch and bound."""

    def __init__(self, family: ForAll, params: PyTree, tol: float) -> None:
        self._region, self._tol, dtype = family.region, tol, trees.working_dtype(params)
        program = tracing.traced(
            functools.partial(family.at, params), self._region.dimension, dtype
        )
        self.witness = Witness(family, params, tol)
        self.tree = Tree(program, Cover(self._region, dtype), tol, self.witness.probe)

    @property
    def refuted(self) -> bool:
        return self.witness.refutes

    @property
    def is_finished(self) -> bool:
        return self.tree.is_finished

    def certificate(self, interruption: Ending) -> Certificate:
        witness, bound = self.witness, self.tree.bound
        ending = "resolution" if self.is_finished else interruption
        ending = "refuted" if self.refuted else "proved" if bound <= self._tol else ending
        # Rounding can lift an evaluation above the bound on the real function.
        bound = math.inf if math.isnan(witness.value) else max(bound, witness.value)
        point = self._region.shaped(witness.point)
        return Certificate(
            bound, point, witness.value, witness.output, self.tree.boxes, self._tol, ending
        )


class _Budget:
    """The boxes and the time that are left, and the display of progress."""

    def __init__(self, boxes: int, seconds: float, verbose: bool) -> None:
        self._boxes, self._seconds, self._verbose = boxes, seconds, verbose
        self._began, self._printed = time.monotonic(), -math.inf

    def spent(self) -> Ending | None:
        """What has run out."""
        if self._boxes <= 0:
            return "max_boxes"
        return "time_limit" if time.monotonic() - self._began > self._seconds else None

    def spend(self, proof: _Proof, label: str | None) -> None:
        """Advances a proof by one batch."""
        tree, before = proof.tree, proof.tree.boxes
        tree.advance(self._boxes)
        self._boxes -= tree.boxes - before
        elapsed = time.monotonic() - self._began
        if self._verbose and elapsed >= self._printed + _INTERVAL:
            self._printed = elapsed
            figures = f"bound {tree.bound:< 13.6g} value {proof.witness.value:< 13.6g}"
            line = f"{elapsed:6.1f} s  boxes {tree.boxes:9,}  {figures} {label or ''}"
            print(line.rstrip(), file=sys.stderr, flush=True)


def _started(member: Constraints, params: PyTree, tol: float) -> _Proof | Certificate:
    on_region = as_for_all(member)
    if on_region is not None and on_region.size(params):
        return _Proof(on_region, params, tol)
    if on_region is None and has_regions(member):
        raise TypeError(
            "certify cannot see through the family that wraps a constraint on a region; pass that "
            "constraint itself, perhaps with .on, with_bound or concatenate"
        )
    return _evaluated(member, params, tol)


def _evaluated(member: Constraints, params: PyTree, tol: float) -> Certificate:
    values = np.asarray(member.values(params), float)
    value, output = (
        float(values.max(initial=-np.inf)),
        int(values.argmax()) if values.size else None,
    )
    ending: Ending = "proved" if value <= tol else "refuted"
    return Certificate(
        math.inf if math.isnan(value) else value, None, value, output, 0, tol, ending
    )
