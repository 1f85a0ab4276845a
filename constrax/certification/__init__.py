"""Proofs that a constraint holds on all of a region.

`tracing` and `primitives` turn a function's jaxpr into a `graph` of a few operations. `arithmetic`,
`curves` and `choices` relax each of them, `forward` and `propagation` join the relaxations into a
bound over a box, and `branching` splits boxes until the bounds suffice. Bounds are computed by
NumPy in float64, where no compiler rearranges the arithmetic.
"""

from constrax.certification.api import certify

__all__ = ["certify"]
