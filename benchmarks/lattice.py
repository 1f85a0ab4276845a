"""Lattice ranking: the time and the checks that each method needs to reach one loss."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import constrax as cx
from benchmarks.drivers import distance, halfspaces
from benchmarks.harness import Row, case, race, require
from constrax import demo

KEY = jax.random.key(0)
SEEDS = 5
BUDGET = 40_000
PROJECTED_BUDGET = 100
RATES = 32.0, 64.0, 128.0
BATCH_SIZES = 4, 16


class Plan(NamedTuple):
    """One way to train. `make` turns a key and the settings into an optimizer."""

    make: Callable
    rate: float
    batch_size: int
    steps: int

    def __str__(self):
        return f"{self.steps:,} steps of batch {self.batch_size}"


class Ranking:
    """The demo's problem. Methods are judged by the median loss of their last points, projected.

    The last point is both better and cheaper here than an average, for every method. The steps
    that a single seed needs vary threefold.
    """

    def __init__(self):
        self.problem = cx.problems.lattice_ranking(*demo.load()[0].pairs())
        self.family, self.objective = self.problem.constraints, jax.jit(self.problem.loss)
        self.groups = cx.constraints.aggregate(self.family, demo.GROUPS)
        self.shared = {"penalty": 1.0, "domain": self.problem.domain}

    def light_touch(self, key, **settings):
        sampling = {"distribution_rate": 1 / 16, "checks": 1, "key": key}
        return cx.light_touch(self.groups, **self.shared, **sampling, **settings)

    def full_touch(self, key, **settings):
        return cx.full_touch(self.family, **self.shared, **settings)

    def projected_sgd(self, key, **settings):
        return cx.projected_sgd(self.family, **settings)

    def runner(self, plan, seed=0):
        for_data, for_method = jax.random.split(jax.random.key(seed))
        optimizer = plan.make(
            for_method, learning_rate=lambda t: plan.rate / jnp.sqrt(t + 1.0), answer="last"
        )
        options = {"data": self.problem.data, "batch_size": plan.batch_size, "key": for_data}
        options |= {"params": self.problem.params, "steps": plan.steps}
        return functools.partial(cx.run, optimizer, self.problem.loss, **options)

    def losses(self, stride, seed, intervals):
        run = self.runner(stride, seed)
        result = run(steps=0)
        for _ in range(intervals):
            result = run(params=result.params, state=result.state)
            lattice = cx.project(result.solution, self.family).solution
            yield float(self.objective(lattice, self.problem.data))

    def survey(self, make, budget, rates=RATES, batch_sizes=BATCH_SIZES, intervals=10):
        """The median loss of each plan on a grid."""
        found = {}
        for rate, size in itertools.product(rates, batch_sizes):
            stride = Plan(make, rate, size, budget // intervals)
            curves = [list(self.losses(stride, seed, intervals)) for seed in range(SEEDS)]
            for count, loss in enumerate(np.median(curves, axis=0), start=1):
                found[stride._replace(steps=count * stride.steps)] = loss
        return found

    def quickest(self, survey, goal):
        """The plan that reaches the goal in the least time."""
        shortest = {}
        for plan in (plan for plan, loss in survey.items() if loss <= goal):
            shortest.setdefault(plan.batch_size, plan)
            shortest[plan.batch_size] = min(shortest[plan.batch_size], plan, key=lambda p: p.steps)
        require(shortest, "the peer's loss within 2%")
        plans = list(shortest.values())
        return plans[np.argmin([timing.best for timing in race(*map(self.runner, plans))])]

    def compare(self, peer, light_survey, peer_survey, target):
        goal = 1.02 * min(peer_survey.values())
        plans = [self.quickest(survey, goal) for survey in (light_survey, peer_survey)]
        ours, theirs = race(*map(self.runner, plans))
        note = f"float32; loss {goal:.4f}; {plans[0]} against {plans[1]}"
        title = f"LightTouch, time to {peer}'s loss"
        yield Row(title, peer, ours.best, theirs.best, target, ours.compilation, note=note)
        checks = [float(cx.constraint_checks(side.value.state)) for side in (ours, theirs)]
        if checks[1]:
            yield Row("LightTouch, checks to that loss", peer, *checks, 10, unit="checks")


@case
def lattice_ranking():
    """Both sides are tuned on one grid. The goal is 2% above FullTouch's best loss."""
    ranking = Ranking()
    full = ranking.survey(ranking.full_touch, BUDGET)
    yield from ranking.compare("FullTouch", ranking.survey(ranking.light_touch, BUDGET), full, 10)


@case
def lattice_projected():
    """Projected SGD would take many minutes to FullTouch's loss, so it sets a goal of its own."""
    ranking = Ranking()
    projected = ranking.survey(ranking.projected_sgd, PROJECTED_BUDGET, (4.0, 16.0), (16, 256))
    light = ranking.survey(ranking.light_touch, 50 * PROJECTED_BUDGET, (16.0, 64.0), (1, 16))
    yield from ranking.compare("projected SGD", light, projected, 100)


@case
def light_touch_scaling():
    steps = 2000

    def runner(count):
        family = cx.constraints.linear(halfspaces(count), upper=1.0)
        groups = cx.constraints.aggregate(family, round(count**0.5))
        settings = {"learning_rate": 0.01, "penalty": 5.0, "distribution_rate": 1 / 16, "checks": 1}
        optimizer = cx.light_touch(groups, key=KEY, **settings)
        # Starting from a state leaves out the one check of all constraints.
        start = cx.run(optimizer, distance, jnp.zeros(20), steps=0)
        return lambda: cx.run(optimizer, distance, start.params, steps=steps, state=start.state)

    small, large = race(runner(10**4), runner(10**6))
    times = large.best / steps, small.best / steps
    yield Row(
        "LightTouch step, 10⁶ half-spaces in √m groups",
        "The same with 10⁴",
        *times,
        0.1,
        note="float32, d = 20",
    )
