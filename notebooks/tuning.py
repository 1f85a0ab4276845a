"""Tuning on a geometric grid that has no edge."""

import numpy as np

import constrax as cx


def tune(method, problem, start, score, *, steps, batch_size, factor=4, rounds=8, floors=None):
    """Sweeps a setting's neighbours, and moves to the best until the setting beats them all.

    A neighbour has one value multiplied or divided by `factor`.

    Args:
        method: From a setting, as keyword arguments, to an optimizer.
        problem: A `cx.problems.Problem` with data.
        start: The first setting.
        score: From a run's `Result` to the number to minimise. It is not traced.
        steps: The length of a trial.
        batch_size: The rows in a batch.
        factor: The ratio of neighbouring values.
        rounds: The most moves. With 0 the answer is `start`.
        floors: For some names, a value below which no neighbour is tried.
    """
    best, scores = tuple(map(float, start.values())), {}
    moves = float(factor) ** np.vstack([np.eye(len(best)), -np.eye(len(best))])
    least = [(floors or {}).get(name, 0) for name in start]
    for _ in range(rounds):
        near = [tuple(setting) for setting in best * moves if np.all(setting >= least)]
        new = [s for s in [best, *near] if s not in scores]
        if not new:
            break
        found = cx.sweep(
            method,
            problem.loss,
            problem.params,
            grid=[dict(zip(start, setting, strict=True)) for setting in new],
            steps=steps,
            constraints=None,
            score=_unscored,
            # `trace` starts at seed 0, so that no reported run is one that was tuned on.
            seeds=[1000],
            data=problem.data,
            batch_size=batch_size,
            chunk_size=1,
        )
        for index, setting in enumerate(new):
            value = float(score(found.result(index))) if found.feasible[index, 0] else np.inf
            scores[setting] = value if np.isfinite(value) else np.inf
        best = min(scores, key=scores.get)
    else:
        if rounds:
            print(f"The best setting was still moving after {rounds} rounds.")
    return dict(zip(start, map(float, best), strict=True))


def _unscored(result):
    return 0.0
