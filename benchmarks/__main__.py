"""Runs the named cases, or all, each in a process of its own so that peak memory is its own."""

import argparse
import importlib
import pkgutil
import platform
import resource
import subprocess
import sys
from pathlib import Path

import jax

from benchmarks import history
from benchmarks.harness import CASES, HEADER


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", metavar="COMMIT", help="the peer is constrax at this commit")
    options = parser.parse_args()
    names = options.names
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            importlib.import_module(f"benchmarks.{module.name}")
    if unknown := set(names) - set(CASES):
        sys.exit(f"no such case: {', '.join(sorted(unknown))}; there are {', '.join(CASES)}")
    if len(names) == 1 and not options.against:
        for row in CASES[names[0]]():
            print(row, flush=True)
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = kilobytes / (1e6 if sys.platform == "darwin" else 1e3)
        print(f"| `{names[0]}`: peak memory of both sides, {megabytes:,.0f} MB | | | | | | | |")
        return
    print(f"Python {platform.python_version()}, JAX {jax.__version__}\n\n{HEADER}", flush=True)
    if options.against:
        failed = history.compare([CASES[name] for name in names or CASES], options.against)
    else:
        command = [sys.executable, "-m", "benchmarks"]
        failed = [name for name in names or CASES if subprocess.call([*command, name])]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


main()
