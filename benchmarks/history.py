"""Today's cases, timed on today's package and on that of an earlier commit, in turns."""

import importlib
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Row

ROOT = Path(__file__).parents[1]
# Each side runs so often, in a new process each time, and its best counts.
TURNS = 2


def compare(cases, commit):
    """Prints a row for each of ours in the cases. Returns the names of those that failed."""
    failed = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = Path(earlier, "package.zip")
        if subprocess.call(["git", "archive", "--output", archive, commit, "constrax"], cwd=ROOT):
            sys.exit(f"{commit} is no commit of constrax")
        shutil.unpack_archive(archive, earlier)
        for folder in "benchmarks", "notebooks":
            shutil.copytree(ROOT / folder, Path(earlier, folder))
        for case in cases:
            try:
                turns = [[rows_of(case, at) for at in (ROOT, earlier)] for _ in range(TURNS)]
            except subprocess.CalledProcessError:
                failed.append(case.__name__)
                continue
            now, then = (best(runs) for runs in zip(*turns, strict=True))
            for title, row in now.items():
                if (old := then.get(title)) is not None:
                    note = f"it compiled in {old.compilation:.1f} s" if old.compilation else ""
                    figures = row.ours, old.ours, None, row.compilation, row.unit, note
                    print(Row(title, commit, *figures), flush=True)
    return failed


def rows_of(case, folder):
    """The working directory comes first on the path, and so decides which package is timed."""
    with tempfile.NamedTemporaryFile() as file:
        arguments = "benchmarks.history", case.__module__, case.__name__, file.name
        subprocess.check_call([sys.executable, "-m", *arguments], cwd=folder)
        return pickle.load(file)


def best(runs):
    """By title, the row in which our side took least."""
    found = {}
    for row in (row for rows in runs for row in rows):
        found[row.case] = min(row, found.get(row.case, row), key=lambda row: row.ours)
    return found


if __name__ == "__main__":
    module, name, path = sys.argv[1:]
    Path(path).write_bytes(pickle.dumps(list(getattr(importlib.import_module(module), name)())))
