"""Letting `init` take the placeholder with which `optax.tree.map_params` finds the parameters.

No constraint can be evaluated on it, and only the structure of the state is looked at.
"""

import jax.numpy as jnp

from constrax._core.types import PyTree
from constrax.constraints import Constraints, Rows
from constrax.constraints.base import Wrapper
from constrax.constraints.streams import streams_of
from constrax.constraints.unions import Concatenation


def at_init(constraints: Constraints, params: PyTree) -> Constraints:
    """The family; for a placeholder, an empty one that gives a state the same structure."""
    return Unevaluated(constraints) if is_placeholder(params) else constraints


def is_placeholder(params: PyTree) -> bool:
    """Whether `init` has been called by `optax.tree.map_params`."""
    # An empty tree of the user's must not pass for it: that would drop the constraints silently.
    return type(params).__name__ == "_ParamsPlaceholder"


class Unevaluated(Constraints):
    family: Constraints

    def evaluate(self, params: PyTree) -> Rows:
        return Rows(jnp.zeros(0))

    def size(self, params: PyTree) -> int:
        for member in streams_of(self.family):
            member.size(params)  # Raises if the real family's size is unknown too.
        return 0

    def warm_start(self, params: PyTree) -> PyTree:
        # One leaf stands for the whole of a warm start, whose structure follows the parameters.
        return jnp.zeros(()) if _keeps_warm_start(self.family) else ()


def _keeps_warm_start(family: Constraints) -> bool:
    if isinstance(family, Concatenation):
        return any(map(_keeps_warm_start, family.members))
    if type(family).warm_start is Wrapper.warm_start:
        return _keeps_warm_start(family.family)  # type: ignore[attr-defined]
    return type(family).warm_start is not Constraints.warm_start
