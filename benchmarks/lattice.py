"""Lattice ranking: the time and the checks that each method needs to reach one loss."""

import jax
import jax.numpy as jnp
import numpy as np

import constrax as cx
from benchmarks.drivers import distance, halfspaces
from benchmarks.harness import Row, case, race, require
from constrax import demo

KEY = jax.random.key(0)
BUDGET = 40_000
PROJECTED_BUDGET = 100
INTERVALS = 40


def decaying(rate):
    return lambda count: rate / jnp.sqrt(count + 1.0)


@case
def lattice_ranking():
    """The goal is 2% above the best loss that FullTouch reaches. Losses are after projection."""
    problem = cx.problems.lattice_ranking(*demo.load()[0].pairs())
    family, objective = problem.constraints, jax.jit(problem.loss)
    groups = cx.constraints.aggregate(family, demo.GROUPS)
    shared = {"domain": problem.domain, "answer": "weighted"}

    def run(optimizer, steps, params=problem.params, **options):
        options |= {"data": problem.data, "batch_size": demo.BATCH_SIZE, "key": KEY}
        return cx.run(optimizer, problem.loss, params, steps=steps, **options)

    def projected_loss(lattice):
        return float(objective(cx.project(lattice, family).solution, problem.data))

    def curve(optimizer, steps):
        result = run(optimizer, 0)
        for _ in range(INTERVALS):
            result = run(optimizer, steps // INTERVALS, result.params, state=result.state)
            yield int(result.steps), projected_loss(result.solution)

    def quickest(curves):
        reached = [(t, optimizer) for optimizer, c in curves for t, loss in c if loss <= goal]
        require(reached, "FullTouch's loss within 2%")
        return min(reached, key=lambda pair: pair[0])[::-1]

    def compare(peer, plan, curves, target):
        plans = quickest(curves), plan
        ours, theirs = race(*(lambda plan=plan: run(*plan) for plan in plans), repeats=3)
        note = f"float32; {plans[0][1]:,} and {plan[1]:,} steps"
        yield Row(
            f"LightTouch, time to {peer}'s loss", peer, ours.best, theirs.best, target, note=note
        )
        checks = [float(cx.constraint_checks(side.value.state)) for side in (ours, theirs)]
        if checks[1]:
            yield Row("LightTouch, checks to that loss", peer, *checks, 10, unit="checks")

    def curves(optimizers, steps):
        return [(each, list(curve(each, steps))) for each in optimizers]

    rates = [decaying(rate) for rate in (16.0, 64.0, 256.0)]
    full = [cx.full_touch(family, learning_rate=rate, penalty=1.0, **shared) for rate in rates]
    sampled = {"penalty": 1.0, "distribution_rate": 1 / 16, "checks": 1, "key": KEY}
    light = [cx.light_touch(groups, learning_rate=rate, **sampled, **shared) for rate in rates]
    full_curves = curves(full, BUDGET)
    goal = 1.02 * min(loss for _, c in full_curves for _, loss in c)
    yield from compare("FullTouch", quickest(full_curves), curves(light, 2 * BUDGET), 10)

    # Projected SGD would take many minutes to that loss, so it sets a goal of its own.
    projected = [
        cx.projected_sgd(family, learning_rate=rate, answer="weighted")
        for rate in map(decaying, (1.0, 4.0, 16.0))
    ]
    ends = [projected_loss(run(each, PROJECTED_BUDGET).solution) for each in projected]
    goal, plan = min(ends), (projected[np.argmin(ends)], PROJECTED_BUDGET)
    yield from compare("projected SGD", plan, curves(light, 40 * PROJECTED_BUDGET), 100)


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
