"""The linear system behind the derivative of a constrained minimum, as products:

    [ H   Bᵀ ] [ dx ]
    [ B  −C  ] [ v  ],      B = E W J,   C = E D diag(softness),   E = I − D.

H is the Hessian of the Lagrangian and J the Jacobian of the outputs, whose rows W brings to unit
length. D is the derivative of the projections and proximal maps: 0 on an active row, and 1 on any
other. The system is singular where E is, and where active rows depend on each other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.operators import LinearMap


class Saddle(NamedTuple):
    """A pytree, since each product is a `Partial`.

    A vector over the outputs has the rows first, and then the images.

    Attributes:
        hessian: The product with H; None if that is the identity.
        jacobian: The product with J.
        weights: The diagonal of W, which is 0 on inactive rows.
        slope: The product with D, on the images alone.
        softness: One number for each entry of the images.
    """

    hessian: LinearMap | None
    jacobian: LinearMap
    weights: jax.Array
    slope: LinearMap
    softness: jax.Array

    @property
    def rows(self) -> int:
        """The number of outputs that are rows."""
        return self.weights.size - self.softness.size

    def held(self, v: jax.Array) -> jax.Array:
        """E v, but for the inactive rows, which W removes."""
        if not self.softness.size:
            return v
        rows, images = jnp.split(v, [self.rows])
        return jnp.concatenate([rows, images - self.slope(images)])

    def matvec(self, dx: jax.Array) -> jax.Array:
        """B dx."""
        return self.held(self.weights * self.jacobian(dx))

    def rmatvec(self, v: jax.Array, like: jax.Array) -> jax.Array:
        """Bᵀ v, for a dx shaped as `like`."""
        return jax.linear_transpose(self.jacobian, like)(self.weights * self.held(v))[0]

    def relief(self, v: jax.Array) -> jax.Array:
        """C v."""
        rows, images = jnp.split(v, [self.rows])
        if not images.size:
            return jnp.zeros_like(v)
        return self.held(
            jnp.concatenate([jnp.zeros_like(rows), self.softness * self.slope(images)])
        )

    def product(self, width: int, vector: jax.Array) -> jax.Array:
        """The whole matrix times (dx, v), where dx has `width` entries."""
        dx, v = jnp.split(vector, [width])
        curved = dx if self.hessian is None else self.hessian(dx)
        return jnp.concatenate([curved + self.rmatvec(v, dx), self.matvec(dx) - self.relief(v)])
