"""`constrain` with its defaults, beside the best of a sweep over the transforms that need tuning.

`python -m benchmarks.training [names]` prints a row for each problem, and fails if a target is
missed. Every method gets the same Adam, the same schedule and the same number of steps.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np
import optax

import constrax as cx
from benchmarks import networks
from benchmarks.training_cooper import COOPER, with_cooper
from benchmarks.training_problems import TASKS

SEEDS = 5
GAP, NONSMOOTH_GAP, VIOLATION, NETWORK_MARGIN = 1e-3, 5e-3, 1e-3, 0.02
GUESSES = (0.001, 0.01, 0.1, 1.0, 10.0, 100.0)
# Larger families go to the transforms that sample, with this many checks a step.
MOST_WHOLE, SAMPLE = 30_000, 4096


class Outcome(NamedTuple):
    objective: float
    violation: float
    method: str = ""


def control(gain):
    return cx.pi_control(integral=gain, proportional=10 * gain)


def transforms(family, size):
    """For each transform, a function from its one setting."""
    if family is None:
        return {"`keep_in`": lambda s: optax.identity()}
    if size <= MOST_WHOLE:
        return {
            "exact penalty": lambda s: cx.add_exact_penalty(family, penalty=s),
            "squared penalty": lambda s: cx.add_squared_penalty(family, penalty=10 * s),
            "Lagrangian": lambda s: cx.add_lagrangian(family, multiplier_optimizer=control(s / 10)),
            "augmented Lagrangian": lambda s: cx.add_augmented_lagrangian(family, penalty=s),
        }
    key = {"key": jax.random.key(1)}
    draws = key | {"batch_size": SAMPLE}
    return {
        "sampled penalty": lambda s: cx.add_sampled_penalty(
            family, penalty=s, checks=SAMPLE, **key
        ),
        "smoothed penalty": lambda s: cx.add_smoothed_penalty(family, smoothing=1e-4 / s, **draws),
        "sampled Lagrangian": lambda s: cx.add_sampled_lagrangian(
            family, multiplier_optimizer=optax.sgd(s / 100), **draws
        ),
    }


def swept(task):
    """Every transform at every guess, each graded at its last point and at its average.

    A network's loss depends on its start, so it gets the median over the seeds of `constrained`.
    """
    p, seeds = task.problem, 1 if task.start is None else SEEDS

    @functools.partial(jax.jit, static_argnums=0)
    def grades(name, guess, p, key):
        optimizer = optax.chain(
            transforms(p.constraints, size)[name](guess),
            optax.adam(task.schedule()),
            cx.apply_prox(p.prox, learning_rate=task.schedule()),
            cx.keep_in(p.domain),
            cx.track_average("weighted"),
        )
        result = task.train(optimizer, key)
        return task.grade(result.params), task.grade(result.solution)

    size = p.constraints and p.constraints.given(p.data).size(p.params)
    for name in transforms(p.constraints, size):
        for guess in GUESSES:
            runs = [grades(name, guess, p, jax.random.key(seed)) for seed in range(seeds)]
            for grade in np.median(runs, axis=0):
                yield Outcome(*map(float, grade), name)


def constrained(task, seeds=SEEDS):
    """The median objective and the median violation, over the seeds of the data and the start."""
    p = task.problem
    adam = optax.adam(task.schedule())
    optimizer = cx.constrain(adam, p.constraints, domain=p.domain, prox=p.prox)
    results = (task.train(optimizer, jax.random.key(seed)) for seed in range(seeds))
    return Outcome(*np.median([task.grade(result.solution) for result in results], axis=0))


def row(name):
    """A line of the table, and whether `constrain` met its targets."""
    task = TASKS[name]()
    if task.optimum is not None:
        optimum = task.optimum()
        # The start may be infeasible, and so lie below the optimum.
        way = abs(float(task.problem.objective(task.problem.params)) - optimum)

    def measure(outcome):
        return outcome.objective if task.optimum is None else (outcome.objective - optimum) / way

    def rank(outcome):
        if task.optimum is None:
            return max(outcome.violation, VIOLATION), outcome.objective
        return max(abs(measure(outcome)), outcome.violation)

    def best(outcomes):
        return min((o for o in outcomes if np.isfinite(o[:2]).all()), key=rank)

    def cell(outcome):
        first = format(measure(outcome), ".4g" if task.optimum is None else ".0e")
        method = outcome.method and f" ({outcome.method})"
        return f"{first}, {outcome.violation:.0e}{method}".replace("e-0", "e-").replace(
            "0e+00", "0"
        )

    ours, rival = constrained(task), best(swept(task))
    if task.optimum is None:
        met = ours.violation <= max(VIOLATION, rival.violation)
        met &= (
            rival.violation > VIOLATION or ours.objective <= (1 + NETWORK_MARGIN) * rival.objective
        )
    else:
        met = abs(measure(ours)) < (GAP if task.smooth else NONSMOOTH_GAP)
        met &= ours.violation < VIOLATION
    cooper = ""
    if name in COOPER:
        cooper = cell(best(Outcome(*task.grade(x)) for x in with_cooper(name, task, GUESSES)))
    cells = task.title, f"{task.steps:,}", cell(ours) + ("" if met else " **missed**")
    return f"| {' | '.join([*cells, cell(rival), cooper])} |", met


def main(names):
    tables = {"Cooper": (TASKS, row), "humancompatible-train": (networks.PROBLEMS, networks.row)}
    known = [*TASKS, *networks.PROBLEMS]
    if unknown := set(names) - set(known):
        sys.exit(f"no such problem: {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    missed = []
    for peer, (problems, row_of) in tables.items():
        if chosen := [name for name in names or problems if name in problems]:
            print(
                f"\n| Problem | Steps | `constrain` | Best of the sweep | {peer} |\n|{'---|' * 5}"
            )
        for name in chosen:
            line, met = row_of(name)
            print(line, flush=True)
            missed += [] if met else [name]
            jax.clear_caches()
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
