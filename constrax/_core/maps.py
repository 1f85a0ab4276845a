"""A stack of affine maps x ↦ A[i] x − offset[i] from the flattened parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from constrax._core import checks, trees
from constrax._core.node import Node
from constrax._core.reductions import dot
from constrax._core.types import PyTree


class AffineMaps(Node):
    matrices: jax.Array
    offsets: jax.Array

    @property
    def count(self) -> int:
        """The number of maps."""
        return self.matrices.shape[0]

    def apply(self, params: PyTree) -> jax.Array:
        """The images, one a row."""
        x = trees.flat(params)
        if x.shape[0] != self.matrices.shape[2]:
            raise ValueError(
                f"A has {self.matrices.shape[2]} columns but params has {x.shape[0]} entries; "
                "give A one column for each entry"
            )
        images = dot(self.matrices.astype(x.dtype), x)
        return images - self.offsets.astype(x.dtype)

    def take(self, indices: jax.Array) -> "AffineMaps":
        """The chosen maps."""
        return AffineMaps(self.matrices[indices], self.offsets[indices])

    def norms(self) -> jax.Array:
        """The spectral norm of each matrix."""
        matrices = trees.widen(self.matrices)
        if matrices.shape[1] == 1:
            return jnp.linalg.norm(matrices[:, 0], axis=1)
        return jnp.linalg.norm(matrices, 2, axis=(1, 2))


def affine_maps(A: jax.Array, offset: Any) -> AffineMaps:
    """Checks the shapes of matrices and offsets against each other."""
    if A.ndim != 3:
        raise ValueError(f"A must be a matrix or a stack of matrices, but it has shape {A.shape}")
    offsets = checks.real_array("offset", 0.0 if offset is None else offset)
    if offsets.size != 1 and offsets.shape != A.shape[:2]:
        raise ValueError(f"offset has shape {offsets.shape}; for this A it needs {A.shape[:2]}")
    return AffineMaps(A, jnp.broadcast_to(offsets, A.shape[:2]))
