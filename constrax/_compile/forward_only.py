"""An identity that can be differentiated forwards, and raises a chosen error in reverse mode.

Without the internals it is the plain identity, and JAX raises an error of its own.
"""

from typing import Any

import jax

from constrax._compile import internals
from constrax._core.types import PyTree


def _refuse(cotangent: Any, _: Any, *, message: str) -> None:
    raise ValueError(message)


_PRIMITIVE = internals.identity("constrax_forward_only", lambda x, message: x, _refuse)


def mark(tangents: PyTree, message: str) -> PyTree:
    """The tangents, whose transpose raises `ValueError(message)`."""

    def marked(tangent: Any) -> Any:
        if _PRIMITIVE is None or tangent.dtype == jax.dtypes.float0:
            return tangent
        return _PRIMITIVE.bind(tangent, message=message)

    return jax.tree.map(marked, tangents)
