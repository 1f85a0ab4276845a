"""A dense polyhedron with rows of unit norm, so that a violation is a distance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver.model.problem import Problem


class UnitRows(NamedTuple):
    """lower <= A x <= upper, and what each row was divided by. A zero row is divided by one."""

    A: jax.Array
    lower: jax.Array
    upper: jax.Array
    norms: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "UnitRows":
        """All outputs of a linear problem whose derivatives are dense."""
        zeros = jnp.zeros_like(problem.target)
        A, origin = problem.jacobian(zeros).dense(), problem.outputs(zeros)
        # Squares of the entries themselves could overflow or vanish.
        largest = jnp.max(jnp.abs(A), axis=1)
        largest = jnp.where(largest > 0, largest, 1)
        norms = largest * jnp.linalg.norm(A / largest[:, None], axis=1)
        norms = jnp.where(norms > 0, norms, 1)
        lower, upper = (problem.lower - origin) / norms, (problem.upper - origin) / norms
        return cls(A / norms[:, None], lower, upper, norms)
