"""What the steps of the interior-point method are given, and what they carry on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax.solver.methods.interior.line_search import Filter
from constrax.solver.methods.interior.regularization import Regularization
from constrax.solver.model.problem import Linearization, Problem
from constrax.solver.model.scaling import Scaling
from constrax.solver.verdict import kkt

# μ stays above this share of the gap that `tol` allows, so that the matrix stays well conditioned.
_LEAST_GAP = 1e-2


class Context(NamedTuple):
    """The problem at the point where a step starts."""

    problem: Problem
    at: Linearization
    found: kkt.Residuals
    scaling: Scaling
    tol: jax.Array
    polishing: jax.Array

    @property
    def least_gap(self) -> jax.Array:
        """The least sum of slack · z to aim at."""
        return _LEAST_GAP * self.tol * self.found.sizes.objective


class Scales(NamedTuple):
    """Typical sizes: of a move in units, of the objective's slope, and of each side's slope."""

    length: jax.Array
    gradient_scale: jax.Array
    norms: jax.Array

    @property
    def slacks(self) -> jax.Array:
        return self.norms * self.length

    @property
    def z(self) -> jax.Array:
        return self.gradient_scale / self.norms


class Path(NamedTuple):
    """What is carried from step to step.

    Attributes:
        steps: The steps so far.
        mu: The barrier parameter.
        shift: The last inertia shift that was not 0.
        concave: Whether the last step needed a shift that rounding does not explain.
        blocked: Whether the last line search failed.
        hindered: Whether the regularisation of x shortened the last step.
        unresolved: Whether the slope that it left is worth much of the objective.
        progress: Whether the last step got somewhere.
    """

    steps: jax.Array
    mu: jax.Array
    filter: Filter
    regularization: Regularization
    shift: jax.Array
    concave: jax.Array
    blocked: jax.Array
    hindered: jax.Array
    unresolved: jax.Array
    progress: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Path":
        no, history, weights = jnp.bool_(False), Filter.empty(zero), Regularization.first(zero)
        return cls(jnp.int32(0), zero, history, weights, zero, no, no, no, no, progress=~no)
