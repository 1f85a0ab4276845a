"""What a round of `traced` does for a region: the exchange method of Hettich and Kortanek (1993).

A search brings the local maxima at the current x, and the violated ones enter as cuts. Cuts alone
close in on a smooth peak slowly, and ever more so in more dimensions. So a round also refines them
by local reduction. A row that is near a peak moves onto it, and the loss gains the curvature that
the peaks' movement adds to the Lagrangian. The rounds are then steps of sequential quadratic
programming. Each row is still a point of the region, and the added term vanishes when x rests.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._linalg.tallies import peak
from constrax.constraints.regions import pools
from constrax.constraints.regions.peaks import Peaks
from constrax.solver.model.outcome import Outcome
from constrax.solver.model.problem import Problem

# A row is near a peak within this many radii times √tol, where its slack is some times `tol`. Left
# there, it would take a share of the peak's multiplier.
_NEAR = 3
# The added term may keep this share of the slope that the verdict allows, or this many roundings.
_BIAS, _ROUNDINGS = 0.01, 100
# Where the peaks are well defined, following them takes under ten rounds. After this many, cuts go
# on alone, which is slow but sure.
_REFINED_ROUNDS = 25


class Refinement(NamedTuple):
    """Σ λ (x − centre)ᵀ g_xu (−H)⁻¹ g_ux (x − centre) / 2, over peaks and their multipliers."""

    centre: jax.Array
    terms: tuple[tuple[Peaks, jax.Array], ...] = ()

    def unless(self, flag: jax.Array | bool) -> "Refinement":
        """With multipliers of 0 where the flag holds."""
        return self._replace(terms=tuple((peaks, jnp.where(flag, 0, y)) for peaks, y in self.terms))

    def added_to(self, few: Problem) -> Problem:
        """The problem that a round solves, from that on the working set."""
        if not self.terms:
            return few
        changes = jax.linearize(
            lambda x: [peaks.slopes(few.tree(x)) for peaks, _ in self.terms], self.centre
        )[1]

        def loss(x: jax.Array) -> jax.Array:
            pairs = zip(self.terms, changes(x - self.centre), strict=True)
            rises = (weights @ peaks.rises(slopes) for (peaks, weights), slopes in pairs)
            return sum(rises, few.objective(x))

        return dataclasses.replace(few, loss=loss)

    def has_biased(self, few: Problem, outcome: Outcome, tol: jax.Array) -> jax.Array:
        """Whether its slope at a round's answer is too large for that to be the problem's."""
        if not self.terms:
            return jnp.bool_(False)
        true, refined = (jax.grad(p.objective)(outcome.x) for p in (few, self.added_to(few)))
        allowed = jnp.maximum(_BIAS * tol, _ROUNDINGS * jnp.finfo(true.dtype).eps)
        return peak((refined - true) * outcome.lengths) > allowed * peak(true * outcome.lengths)


def searched(
    problem: Problem,
    x: jax.Array,
    held: tuple[jax.Array, jax.Array],
    rounds: jax.Array,
    tol: jax.Array,
) -> tuple[Problem, Refinement]:
    """The problem after a search of each region at x, and what to add to the next round's loss.

    Args:
        problem: With the pools of the last round.
        x: Where that ended.
        held: The rows of its working set, which keep their places, and their multipliers.
        rounds: How many there have been.
        tol: The solve's.
    """
    # A held row is worth more than any other, even if it has no multiplier.
    worth = jnp.abs(held[1]) + jnp.finfo(x.dtype).tiny
    worth = jnp.zeros(problem.rows, x.dtype).at[held[0]].set(worth, mode="drop")
    refines, params, new, terms = rounds < _REFINED_ROUNDS, problem.tree(x), [], []
    near = jnp.where(refines, _NEAR * jnp.sqrt(tol), -1)
    for pool, place in pools.places_among(problem.smooth, problem.like):
        found = pool.whole.searched(params)
        pool, is_new, peaks, weights = pools.followed(pool, params, found, worth[place], near)
        new.append(pools.refilled(pool, found, is_new, worth[place])[0])
        terms.append((peaks, refines * weights))
    return problem.at(pools.points_of(new)), Refinement(x, tuple(terms))
