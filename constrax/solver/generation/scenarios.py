"""A bound on the tail of very many scenarios, solved on the few that lie near its edge.

Each round takes the *band* of scenarios nearest to the value at risk. Those above it count only by
their mean, and those below not at all. That is a relaxation, which is exact if no scenario outside
the band changes sides. Portnoy and Koenker (1997) solve quantile regressions so.

While x is far from the answer the band must be wide, and a sample stands for it. The sample's
error in the gradient at x is taken off, so that the rounds close in as Newton's method does.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._compile.inspection import is_affine
from constrax._core import selection, trees
from constrax._core.control import first_that_holds, is_one_of, run_if
from constrax._linalg.operators import finite, probe, tabulate
from constrax._linalg.precision import positive_or, rounding
from constrax.sets.tails import TailBound
from constrax.solver.model.members import Composite
from constrax.solver.model.outcome import Claim, Limits, Outcome, Solve
from constrax.solver.model.problem import Problem

# A million scenarios take about ten rounds. After so many, all are used.
_MAX_ROUNDS = 40
# The first band is so many times the tail, and a later one so many times the scenarios that have
# just changed sides. After a round that has run off, it is so many times the last.
_FIRST_WIDTH, _WIDTH, _WIDENING = 8, 3, 4
# The value at risk, and the ends of the band, may be off by this share of the slots.
_ROUGH = 1 / 16
# The mean above the band is repeated in this share of the slots, lest one dwarf all the others.
_FOR_THE_MEAN = 1 / 8
# A round on a sample is solved to this tolerance. It may then stop short, so the band narrows by at
# most this factor.
_LOOSE, _NARROWING = 0.1, 6
# A round's error moves scenarios across the edge, and would stop the band from narrowing. So that
# tolerance is also at most this multiple of the band's share of the tail.
_FORCING = 0.02
# If the band cannot narrow to this share, only half of the move is made.
_SWINGING = 0.6
# The Jacobian of affine scenarios is stored if it has at most so many entries.
_MOST_ENTRIES = 2**27


def banded(problem: Problem, slots: int) -> list[Composite]:
    """The terms that bound the tail of more than so many computed scenarios."""
    return [t for t in problem.terms if isinstance(t.h, TailBound) and t.image and t.size > slots]


class _Losses(NamedTuple):
    """Those of all scenarios at one point, and about their value at risk."""

    values: jax.Array
    edge: jax.Array

    @property
    def tail(self) -> jax.Array:
        return self.values > self.edge


class _Band(NamedTuple):
    """The scenarios of one round.

    Attributes:
        tail: Which scenarios are above the value at risk.
        inside: Which are in the band.
        chosen: The scenario in each slot.
        weights: How many scenarios each slot stands for, and then each repeat of the mean.
        sums: Two vectors over the scenarios, which give that mean and the sample's error.
        is_whole: Whether every scenario of the band has a slot.
    """

    tail: jax.Array
    inside: jax.Array
    chosen: jax.Array
    weights: jax.Array
    sums: tuple[jax.Array, jax.Array]
    is_whole: jax.Array

    def multiplier(self, y: jax.Array) -> jax.Array:
        """That of the bound, from a normal of the round's set."""
        return jnp.sum(jnp.sqrt(self.weights) * y)

    def outputs(self, losses: jax.Array) -> jax.Array:
        """What the round's `TailBound` is applied to. Scenarios run along the last axis."""
        mean, error = ((losses @ weights)[..., None] for weights in self.sums)
        repeats = jnp.repeat(mean, self.weights.size - self.chosen.size, axis=-1)
        values = jnp.concatenate([losses[..., self.chosen], repeats], axis=-1)
        return jnp.broadcast_to(jnp.sqrt(self.weights), values.shape) * (values + error)


class _Scenarios:
    """One term. Equal scenarios, as a bootstrap draws them, are merged into the first of them."""

    def __init__(self, problem: Problem, term: Composite, x: jax.Array, slots: int) -> None:
        assert isinstance(term.h, TailBound)
        self.term, self.set, self.count = term, term.h, term.h.share * term.size
        self.slots, self.repeats = slots, int(_FOR_THE_MEAN * slots)
        self.losses: Callable[[jax.Array], jax.Array] = functools.partial(problem.image, term)
        self.affine: tuple[jax.Array, jax.Array] | None = None
        if is_affine(self.losses, x) and term.size * x.size <= _MOST_ENTRIES:
            origin, product = jax.linearize(self.losses, jnp.zeros_like(x))
            self.affine = origin, tabulate(product, x, term.size)
        # Two points at which different scenarios are unlikely to have equal losses.
        spread = positive_or(jnp.max(jnp.abs(x)), 1)
        keys = (self.losses(x + spread * probe(x, i)) for i in range(2))
        self.first = selection.first_equal(*keys)
        self.copies = jnp.zeros(term.size, x.dtype).at[self.first].add(1)

    def at(self, x: jax.Array) -> _Losses:
        values, rough = self.losses(x), jnp.maximum(_ROUGH * self.slots, self.copies.max() / 2)
        return _Losses(values, selection.level(values, self.copies, self.count, rough))

    def band(self, losses: _Losses, width: jax.Array) -> _Band:
        """The `width` scenarios nearest to the value at risk."""
        copies, distinct, tail = self.copies, self.copies > 0, losses.tail
        nearness = -jnp.abs(losses.values - losses.edge)
        rough = _ROUGH * self.slots
        level = selection.level(nearness, distinct, width - rough, rough)
        inside = distinct & (nearness >= level)
        running = jnp.cumsum(inside, dtype=jnp.int32)
        stride = jnp.maximum(running[-1] / self.slots, 1)
        ranks = (stride * jnp.arange(self.slots, dtype=stride.dtype)).astype(jnp.int32)
        chosen = jnp.minimum(jnp.searchsorted(running, ranks + 1), tail.size - 1)

        # Each side of the edge keeps its own weight.
        weights, sampled = jnp.where(ranks < running[-1], copies[chosen], 0), tail[chosen]
        above, upper, lower = (
            copies * part for part in (tail & ~inside, tail & inside, ~tail & inside)
        )
        totals = jnp.where(sampled, weights @ sampled, weights @ ~sampled)
        weights *= finite(jnp.where(sampled, upper.sum(), lower.sum()) / totals)
        error = upper.at[chosen].add(-weights * sampled) / self.count
        weights = jnp.append(weights, jnp.full(self.repeats, above.sum() / self.repeats))
        sums = finite(above / above.sum()), error
        return _Band(tail, inside, chosen, weights, sums, running[-1] <= self.slots)

    def share_of(self, band: _Band) -> jax.Array:
        """The scenarios in the band, over those in the tail."""
        return self.copies @ band.inside / self.count

    def next_width(self, band: _Band, losses: _Losses) -> jax.Array:
        """That of the band after one that has led to these losses."""
        changed = jnp.sum((losses.tail != band.tail) & (self.copies > 0))
        return jnp.maximum(_WIDTH * changed, band.inside.sum() / _NARROWING).astype(
            self.copies.dtype
        )

    def relaxed(self, band: _Band) -> Composite:
        """The term of a round."""
        if self.affine is not None:
            origin, matrix = map(band.outputs, self.affine)

        def image(params: jax.Array) -> jax.Array:
            x = trees.flat(params)
            return band.outputs(self.losses(x)) if self.affine is None else origin + x @ matrix

        within = TailBound(self.set.bound, self.set.share, band.weights, self.count)
        return Composite(within, image, band.weights)

    def guess(self, band: _Band, multiplier: jax.Array) -> jax.Array:
        """A normal of the round's set, for the multiplier of the bound."""
        in_tail = jnp.append(band.tail[band.chosen], jnp.ones(self.repeats, bool))
        return multiplier / self.count * jnp.sqrt(band.weights) * in_tail

    def normal(self, band: _Band, y: jax.Array) -> jax.Array:
        """That of the whole set, from that of a round's."""
        most, weights = band.multiplier(y) / self.count, band.weights[: self.slots]
        shares = finite(y[: self.slots] / jnp.sqrt(weights) / most)
        shares = jnp.where(shares > 1 - jnp.sqrt(rounding(y)), 1, jnp.maximum(shares, 0))
        # The shares must fill the tail to within a small part of one scenario.
        left = self.count - jnp.sum(self.copies * (band.tail & ~band.inside)) - weights @ shares
        room = shares * (1 - shares)
        shares = jnp.clip(shares + room * finite(left / (weights @ room)), 0, 1)
        places = jnp.where(weights > 0, band.chosen, band.tail.size)
        return most * band.tail.astype(y.dtype).at[places].set(shares, mode="drop")[self.first]

    def is_exact(self, band: _Band, found: _Losses, y: jax.Array) -> jax.Array:
        """Whether a round's answer, with these losses and this normal, is the whole term's."""
        losses, edge = found
        outside = (self.copies > 0) & ~band.inside
        least = jnp.min(jnp.where(outside & band.tail, losses, jnp.inf))
        most = jnp.max(jnp.where(outside & ~band.tail, losses, -jnp.inf))
        kept = (jnp.sum(losses > least) <= self.count) & (jnp.sum(losses >= most) >= self.count)
        # For any level in place of the edge, this is at least the tail's mean.
        slack = edge + jnp.sum(jnp.maximum(losses - edge, 0)) / self.count < self.set.bound
        return band.is_whole & kept | slack & jnp.all(y == 0)


class _BandRound(NamedTuple):
    """The loop's carry. The outcome's multipliers are those of the last round's problem."""

    outcome: Outcome
    bands: list[_Band]
    losses: list[_Losses]
    widths: jax.Array
    multipliers: list[jax.Array]
    rounds: jax.Array


def solve(whole: Problem, start: Outcome, limits: Limits, slots: int, method: Solve) -> Outcome:
    """Solves with `slots` scenarios of each tail at a time. It is `STALLED` if they are too few."""
    tails = [_Scenarios(whole, term, start.x, slots) for term in banded(whole, slots)]
    places = [next(i for i, term in enumerate(whole.terms) if term is t.term) for t in tails]

    def relaxed(bands: list[_Band]) -> Problem:
        new = dict(zip(places, map(_Scenarios.relaxed, tails, bands), strict=True))
        terms = tuple(new.get(place, term) for place, term in enumerate(whole.composites))
        few = dataclasses.replace(whole, composites=terms)
        return dataclasses.replace(few, work=few.size) if all(t.affine for t in tails) else few

    def replaced(problem: Problem, y: jax.Array, normals: Iterable[jax.Array]) -> jax.Array:
        """Multipliers of `problem`, with these in place of those of its tails."""
        new = dict(zip(places, normals, strict=True))
        parts = (new.get(place, term.of(y)) for place, term in enumerate(problem.terms))
        return jnp.concatenate([y[: whole.intervals], *parts])

    def measured(x: jax.Array) -> tuple[jax.Array, list[_Losses]]:
        return x, [tail.at(x) for tail in tails]

    def bands_of(state: _BandRound) -> list[_Band]:
        return list(map(_Scenarios.band, tails, state.losses, state.widths))

    def play(state: _BandRound) -> _BandRound:
        old, bands = state.outcome, bands_of(state)
        few, is_whole = relaxed(bands), jnp.stack([band.is_whole for band in bands]).all()
        y = replaced(few, old.y, map(_Scenarios.guess, tails, bands, state.multipliers))
        new = method(few, old.restarted(old.x, y), _limits(limits, tails, bands, is_whole))
        lost = is_one_of(new.claim, Claim.RAY, Claim.UNBOUNDED, Claim.NOT_FINITE)
        failed = lost | (new.claim == Claim.INFEASIBLE)

        x, losses = measured(jnp.where(lost, old.x, new.x))
        normals = [few.terms[place].of(new.y) for place in places]
        exact = jnp.stack(list(map(_Scenarios.is_exact, tails, bands, losses, normals))).all()

        def widths_at(losses: list[_Losses]) -> jax.Array:
            return jnp.stack(list(map(_Scenarios.next_width, tails, bands, losses)))

        # A sample has too little curvature along some directions, and the rounds may then swing.
        swings = jnp.any(widths_at(losses) > _SWINGING * state.widths) & (state.rounds > 0)
        x, losses = run_if(
            swings & ~exact & ~failed, lambda at: measured((old.x + at[0]) / 2), (x, losses)
        )
        claims = {
            Claim.OPTIMAL: exact & ~failed & (new.error <= limits.tol),
            Claim.INFEASIBLE: (new.claim == Claim.INFEASIBLE) & is_whole,
            Claim.OUT_OF_TIME: new.claim == Claim.OUT_OF_TIME,
            Claim.OUT_OF_STEPS: new.steps >= limits.steps,
            Claim.STALLED: lost & jnp.all(state.widths >= sizes) | (state.rounds >= _MAX_ROUNDS),
        }
        claim = first_that_holds(claims, Claim.RUNNING)
        y = jnp.where(failed & (claim == Claim.RUNNING), 0, new.y)
        widths = jnp.where(lost, _WIDENING * state.widths, widths_at(losses))
        return _BandRound(
            outcome=new._replace(x=x, y=y).claiming(claim),
            bands=bands,
            losses=losses,
            widths=jnp.clip(widths, slots, sizes),
            multipliers=[jnp.where(failed, 0, m) for m in map(_Band.multiplier, bands, normals)],
            rounds=state.rounds + 1,
        )

    sizes = jnp.array([tail.term.size for tail in tails], start.x.dtype)
    widths = jnp.array([max(_FIRST_WIDTH * tail.count, slots) for tail in tails], start.x.dtype)
    multipliers = [tail.term.of(start.y).sum() for tail in tails]
    state = _BandRound(start, [], measured(start.x)[1], widths, multipliers, jnp.int32(0))
    bands = jax.tree.map(jnp.zeros_like, jax.eval_shape(bands_of, state))
    first = start._replace(y=replaced(whole, start.y, [band.weights for band in bands]))
    state = state._replace(outcome=first.claiming(Claim.RUNNING), bands=bands)
    state = jax.lax.while_loop(lambda state: state.outcome.claim == Claim.RUNNING, play, state)

    few, end = relaxed(state.bands), state.outcome
    normals = map(_Scenarios.normal, tails, state.bands, [few.terms[i].of(end.y) for i in places])
    # Its errors are those of the last round alone.
    unknown = jnp.full_like(end.error, jnp.nan)
    return end._replace(y=replaced(few, end.y, normals), infeasibility=unknown)


def _limits(
    limits: Limits, tails: list[_Scenarios], bands: list[_Band], is_whole: jax.Array
) -> Limits:
    """A round's errors are relative to its heaviest slot, and the verdict's to one scenario."""
    heaviest = jnp.sqrt(jnp.max(jnp.concatenate([band.weights for band in bands])))
    shares = list(map(_Scenarios.share_of, tails, bands))
    loose = jnp.clip(_FORCING * jnp.stack(shares).min(), limits.tol, _LOOSE)
    return limits._replace(
        tol=jnp.where(is_whole, limits.tol, loose),
        aim=jnp.where(is_whole, jnp.minimum(limits.aim, limits.tol / heaviest), loose),
    )
