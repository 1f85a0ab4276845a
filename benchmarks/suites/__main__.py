"""Runs the suites: `python -m benchmarks.suites [suite [problem ...]] [--seconds 60]`.

The exit status is 1 if constrax gave a wrong verdict.
"""

import argparse
import sys

import numpy as np

from benchmarks.suites import generated
from benchmarks.suites.workers import ACCURACY, Worker, load

SUITES = "generated", "maros-meszaros", "cutest"


def judged(answer, others, convex):
    """Whether an answer is the best, a local minimum, wrong, or a failure that says so."""
    feasible = [other.objective for other in (answer, *others) if other.feasible]
    converged = [other for other in others if other.feasible and other.status == "CONVERGED"]
    if answer.status != "CONVERGED":
        minima = [other for other in converged if convex or other.residual <= ACCURACY]
        refuted = {"INFEASIBLE": feasible, "UNBOUNDED": minima}.get(answer.status)
        return "wrong" if refuted else "failed"
    if not answer.feasible:
        return "wrong"
    # A point that did not converge may owe a lower objective to the violation that it is allowed.
    best = min(other.objective for other in (answer, *converged))
    if answer.objective <= best + ACCURACY * max(abs(best), 1):
        return "best"
    return "local" if not convex and answer.residual <= ACCURACY else "wrong"


def run(suite, names, seconds):
    """Prints a line for each problem and a table. Returns whether constrax was ever wrong."""
    if suite == "generated":
        return generated.run(names)
    module = load(suite)
    workers = {solver: Worker(suite, solver) for solver in module.SOLVERS}
    answers, grades = ({solver: [] for solver in workers} for _ in range(2))
    for name in names or module.names():
        found = {solver: worker.solve(name, seconds) for solver, worker in workers.items()}
        cells = []
        for solver, answer in found.items():
            grade = judged(answer, [a for s, a in found.items() if s != solver], module.CONVEX)
            answers[solver].append(answer), grades[solver].append(grade)
            outcome = grade if answer.status == "CONVERGED" else f"{grade} {answer.status}"
            times = f"{answer.first:.2f} s, {1e3 * answer.later:.3g} ms"
            cells.append(f"{solver}: {outcome} {answer.objective:.7g} ({times})")
        print(f"{name:<10}", " | ".join(cells), flush=True)
    for worker in workers.values():
        worker.close()

    solved = {solver: np.isin(grades[solver], ("best", "local")) for solver in workers}
    first, later = (
        {s: np.array([getattr(a, f) for a in answers[s]]) for s in workers}
        for f in ("first", "later")
    )
    print(
        f"\n| {suite} ({len(solved['constrax'])}) | Solved | At the best objective | Wrong ",
        end="",
    )
    print("| First call | Later calls | Over constrax |\n|---|---|---|---|---|---|---|")
    for solver, mask in solved.items():
        ratios = (later[solver] / later["constrax"])[mask & solved["constrax"]]
        counts = mask.sum(), grades[solver].count("best"), grades[solver].count("wrong")
        print(
            f"| {solver} | {' | '.join(map(str, counts))} "
            f"| {np.nanmedian(first[solver][mask]):.2g} s "
            f"| {1e3 * np.nanmedian(later[solver][mask]):.3g} ms "
            f"| {np.exp(np.nanmean(np.log(ratios))):.2g}× |"
        )
    return "wrong" in grades["constrax"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--seconds", type=float, default=60, help="the limit for one call")
    options = parser.parse_args()
    suites = [options.suite] if options.suite else SUITES
    sys.exit(int(sum(run(suite, options.problems, options.seconds) for suite in suites) > 0))


if __name__ == "__main__":
    main()
