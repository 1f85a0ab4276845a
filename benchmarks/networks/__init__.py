"""Networks trained by `constrain` with no settings, beside the best of a sweep over Lagrangians.

`benchmarks.training` prints their rows.
Every method gets the same Adam, the same schedule, the same starts and the same batches.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.networks import humancompatible
from benchmarks.networks.every_example import EveryExample
from benchmarks.networks.forgetting import Forgetting
from benchmarks.networks.gates import Gates
from benchmarks.networks.methods import LEAD, Constrain, Lagrangian
from benchmarks.networks.ppo import Ppo
from benchmarks.networks.rare_group import RareGroup
from benchmarks.networks.vae import Vae

PROBLEMS = {
    "gates_fast": functools.partial(Gates, rate=0.03),
    "gates_slow": functools.partial(Gates, rate=0.01),
    "vae": Vae,
    "ppo": Ppo,
    "forgetting_250": functools.partial(Forgetting, updates=250, multiplier_rate=0.1),
    "forgetting_1000": functools.partial(Forgetting, updates=1000, multiplier_rate=0.01),
    "every_example": EveryExample,
    "rare_group": RareGroup,
}
SEEDS = 5
# The share of its bound by which a feasible answer may exceed it.
VIOLATION = 0.01
# Multiples of a problem's `multiplier_rate`, half a decade apart.
FACTORS = np.logspace(-1.5, 1.5, 7)
# A run in PyTorch takes about twenty times as long, so it gets fewer.
TORCH_SEEDS, TORCH_FACTORS = 3, FACTORS[2:5]


class Outcome(NamedTuple):
    """Medians over the seeds."""

    loss: float
    violation: float
    method: str = ""


def grades(problem, answers):
    return {name: problem.grade(answer) for name, answer in answers.items()}


def medians(run, seeds=SEEDS):
    """For each answer that `run(key)` grades, its name, median loss and median violation."""
    runs = [run(jax.random.key(seed)) for seed in range(seeds)]
    for name in runs[0]:
        # A run that diverged counts as the worst.
        figures = np.nan_to_num([graded[name] for graded in runs], nan=np.inf, posinf=np.inf)
        yield name, *map(float, np.median(figures, axis=0))


def constrained(problem, seeds=SEEDS):
    method = Constrain(problem)
    run = jax.jit(lambda key: grades(problem, problem.train(method, key)))
    ((_, loss, violation),) = medians(run, seeds)
    return Outcome(loss, violation)


def sweep(run, variants, rates, seeds):
    """The outcomes of `run(variant, rate, key)`, for variants by name."""
    for (name, variant), rate in itertools.product(variants.items(), rates.tolist()):
        for answer, *figures in medians(functools.partial(run, variant, rate), seeds):
            yield Outcome(*figures, f"{name} {rate:.2g}, {answer}")


def swept(problem):
    """Plain and PI ascent at every rate, each graded at its last point and at its average."""

    @jax.jit
    def run(lead, rate, key):
        return grades(problem, problem.train(Lagrangian(problem, rate, lead), key))

    return sweep(run, {"plain": 0.0, "PI": LEAD}, problem.multiplier_rate * FACTORS, SEEDS)


def swept_in_torch(problem):
    """The same for humancompatible-train's dual optimizers."""

    def run(dual, rate, key):
        return grades(problem, humancompatible.train(problem, dual(rate), key))

    duals = humancompatible.dual_optimizers(problem)
    return sweep(run, duals, problem.multiplier_rate * TORCH_FACTORS, TORCH_SEEDS)


def best(outcomes):
    """The feasible outcome of least loss, or failing that the one of least violation."""
    return min(outcomes, key=lambda outcome: (max(outcome.violation, VIOLATION), outcome.loss))


def cell(outcome):
    method = outcome.method and f" ({outcome.method})"
    return f"{outcome.loss:.4g}, {outcome.violation:+.1%}{method}"


def row(name):
    """A line of the table, and whether `constrain` met its targets."""
    problem = PROBLEMS[name]()
    ours, rival = constrained(problem), best(swept(problem))
    met = ours.violation <= max(VIOLATION, rival.violation)
    met &= ours.loss <= problem.allowed(rival.loss)
    torch = cell(best(swept_in_torch(problem))) if type(problem) in humancompatible.LOSSES else ""
    cells = problem.title, f"{problem.updates:,}", cell(ours) + ("" if met else " **missed**")
    return f"| {' | '.join([*cells, cell(rival), torch])} |", met
