"""What the first-order methods share: their rows in blocks, and their stopping rule."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._linalg.blocks import Block, Blocks, Entrywise
from constrax._linalg.precision import ratio, rounding
from constrax.constraints.grids import Indexed, Listed
from constrax.solver.methods.first_order.separable import Separable
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.problem import Problem
from constrax.solver.verdict import kkt

PERIOD = 20
"""Iterations between two looks at the error. They count as one step."""

# A run whose point passes ends after so many periods. Rounding may put its aim out of reach.
_POLISHING_PERIODS = 4


class Reached(NamedTuple):
    """Where a run ended.

    Attributes:
        x: The point, flat.
        multipliers: Of each family's slots.
        values: Likewise.
        error: The largest relative residual of feasibility, complementarity and stationarity.
        weight: PDHG's primal weight, over its natural value.
        periods: How many it took.
    """

    x: jax.Array
    multipliers: list[jax.Array]
    values: list[jax.Array]
    error: jax.Array
    weight: jax.Array
    periods: jax.Array

    def falls_short(self, limits: Limits, first_error: jax.Array) -> jax.Array:
        """Whether to go on."""
        assert limits.pause is not None and limits.accepted is not None
        target = jnp.maximum(limits.aim, limits.pause * jnp.minimum(first_error, 1))
        polished = (self.error <= limits.accepted) & (self.periods >= _POLISHING_PERIODS)
        return (self.error > target) & ~polished & (self.periods < limits.steps)


class SparseRows(NamedTuple):
    """A separable loss under families of sparse linear rows, with the norms of those.

    Attributes:
        extent: The size of x. An answer of 0 is known only up to the rounding of the way to it.
    """

    loss: Separable
    rows: list[Blocks]
    norms: list[jax.Array]
    tol: jax.Array
    extent: jax.Array

    @classmethod
    def of(cls, problem: Problem, start: Outcome, tol: jax.Array) -> "SparseRows":
        """From a problem whose constraints are all chosen rows of affine grids."""

        def block(grid: Indexed, indices: jax.Array) -> Block:
            linear: Any = Listed(grid, indices).as_linear(problem.like)
            return Block(linear.matrix.columns.T, linear.matrix.entries.T, linear.upper)

        families = cast(tuple[Listed, ...], problem.smooth)
        rows = [Blocks.of(f.indices, functools.partial(block, f.grid)) for f in families]
        norms = [r.each(lambda block: jnp.sqrt(sum(block.entries**2))) for r in rows]
        extent = rounding(tol) / tol * jnp.max(jnp.abs(start.x - problem.target))
        return cls(Separable.of(problem), rows, norms, tol, extent)

    def multipliers(self, start: Outcome) -> list[jax.Array]:
        """Those of each family, in blocks."""
        sizes = [rows.all.upper.size for rows in self.rows]
        shares = jax.lax.split(start.y[: sum(sizes)], sizes)
        return [rows.dealt(share) for rows, share in zip(self.rows, shares, strict=True)]

    def outcome(self, problem: Problem, start: Outcome, end: Reached) -> Outcome:
        """It claims every point, since `rounds` holds the error against its own threshold."""
        y = [rows.collected(y) for rows, y in zip(self.rows, end.multipliers, strict=True)]
        if problem.box is not None:
            residual, blocked = self._residual(end.x, self.rmatvec(end.multipliers))
            y.append(jnp.where(blocked, -residual, 0))
        found = start._replace(x=end.x, y=trees.flat(y), steps=end.periods, scale=end.weight)
        return found._replace(error=end.error).claiming(Claim.OPTIMAL)

    def rmatvec(self, weights: list[jax.Array], fn: Entrywise = jnp.positive) -> jax.Array:
        """Aᵀ weights, with a function of each entry of A in its place."""

        def add(weights: jax.Array, b: jax.Array, block: Block, total: jax.Array) -> jax.Array:
            return block.mapped(fn).add_rmatvec(total, weights[b])

        total = jnp.zeros_like(self.loss.slope)
        for rows, share in zip(self.rows, weights, strict=True):
            total = rows.fold(functools.partial(add, share), total)
        return total

    def error(
        self, x: jax.Array, y: list[jax.Array], adjoint: jax.Array
    ) -> tuple[list[jax.Array], jax.Array]:
        """The rows' values and the error, at a point where Aᵀy is `adjoint`."""
        values = [rows.each(lambda block: block.matvec(x) - block.upper) for rows in self.rows]
        extent, errors = jnp.maximum(self.extent, jnp.max(jnp.abs(x))), []
        for multipliers, value, norms in zip(y, values, self.norms, strict=True):
            off = jnp.where(multipliers > 0, jnp.abs(value), jnp.maximum(value, 0))
            errors.append(ratio(off, kkt.tolerated(norms * extent, value, self.tol)))
        residual, blocked = self._residual(x, adjoint)
        size = jnp.max(jnp.abs(residual - adjoint) + jnp.abs(self.loss.curvature * x))
        errors.append(ratio(jnp.where(blocked, 0, jnp.abs(residual)), size))
        sound = jnp.isfinite(jnp.sum(residual) + sum(map(jnp.sum, values)))
        return values, jnp.where(sound, jnp.max(jnp.stack(list(map(jnp.max, errors)))), jnp.nan)

    def _residual(self, x: jax.Array, adjoint: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gradient of the Lagrangian, and where the box takes it up."""
        residual = self.loss.curvature * x + self.loss.slope + adjoint
        return residual, jnp.where(residual > 0, x <= self.loss.lower, x >= self.loss.upper)
