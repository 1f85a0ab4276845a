import sys

import jax

from benchmarks.networks import PROBLEMS, row

COLUMNS = "Problem", "Updates", "`constrain`", "Best of the sweep", "humancompatible-train"


def main(names):
    if unknown := set(names) - set(PROBLEMS):
        sys.exit(f"no such problem: {', '.join(sorted(unknown))}; there are {', '.join(PROBLEMS)}")
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}")
    met = {}
    for name in names or PROBLEMS:
        line, met[name] = row(name)
        print(line, flush=True)
        jax.clear_caches()
    if missed := [name for name in met if not met[name]]:
        sys.exit(f"missed: {', '.join(missed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
