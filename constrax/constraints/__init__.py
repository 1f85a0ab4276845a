"""Families of constraints: pytrees with `.values(params)` and `.violation(params)`."""

from constrax.constraints.base import Constraints, Rows
from constrax.constraints.functions import equality, inequality, per_row
from constrax.constraints.grids import indexed
from constrax.constraints.groups import aggregate
from constrax.constraints.lattices import monotonic, ordered
from constrax.constraints.matrices import linear
from constrax.constraints.membership import in_set
from constrax.constraints.models import convex_in, lipschitz_in, monotonic_in
from constrax.constraints.norms import norm_bound
from constrax.constraints.proxies import with_proxy
from constrax.constraints.regions.family import for_all, worst_point
from constrax.constraints.residuals import returned
from constrax.constraints.schedules import with_bound
from constrax.constraints.shapes import (
    bounded,
    concave,
    convex,
    edgeworth_trust,
    monotonic_dominance,
    range_dominance,
    trapezoid_trust,
    unimodal,
)
from constrax.constraints.spectrum import min_eigenvalue
from constrax.constraints.streams import per_batch, streamed
from constrax.constraints.tails import cvar
from constrax.constraints.unions import by_name, concatenate

__all__ = [
    "Constraints",
    "Rows",
    "aggregate",
    "bounded",
    "by_name",
    "concatenate",
    "concave",
    "convex",
    "convex_in",
    "cvar",
    "edgeworth_trust",
    "equality",
    "for_all",
    "in_set",
    "indexed",
    "inequality",
    "linear",
    "lipschitz_in",
    "min_eigenvalue",
    "monotonic",
    "monotonic_dominance",
    "monotonic_in",
    "norm_bound",
    "ordered",
    "per_batch",
    "per_row",
    "range_dominance",
    "returned",
    "streamed",
    "trapezoid_trust",
    "unimodal",
    "with_bound",
    "with_proxy",
    "worst_point",
]
