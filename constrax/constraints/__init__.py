"""Families of constraints: pytrees with `.values(params)` and `.violation(params)`."""

from constrax.constraints.base import Constraints, Rows
from constrax.constraints.functions import equality, inequality, per_row
from constrax.constraints.groups import aggregate
from constrax.constraints.lattices import monotonic
from constrax.constraints.matrices import linear
from constrax.constraints.membership import in_set
from constrax.constraints.norms import norm_bound
from constrax.constraints.proxies import with_proxy
from constrax.constraints.spectrum import min_eigenvalue
from constrax.constraints.streams import per_batch, streamed
from constrax.constraints.unions import concatenate

__all__ = [
    "Constraints",
    "Rows",
    "aggregate",
    "concatenate",
    "equality",
    "in_set",
    "inequality",
    "linear",
    "min_eigenvalue",
    "monotonic",
    "norm_bound",
    "per_batch",
    "per_row",
    "streamed",
    "with_proxy",
]
