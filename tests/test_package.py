"""The package as a whole: its layers, its imports and its demo."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import constrax
from constrax import demo

PACKAGE = Path(constrax.__file__).parent
LAYERS = [
    "_core",
    "_compile",
    "_linalg",
    "result",
    "lattice",
    "sets",
    "prox",
    "constraints",
    "rates",
    "certification",
    "solver",
    "transforms",
    "theory",
    "algorithms",
    "baselines",
    "loops",
    "svm",
    "problems",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = [*getattr(node, "module", "").split("."), *alias.name.split(".")]
                if "constrax" in parts[:2]:
                    yield [*parts, "the top level"][parts.index("constrax") + 1]


def test_a_folder_imports_only_from_those_below_it():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer not in ("__init__", "demo"):
            assert set(imported_layers(path)) <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_importing_changes_no_setting_starts_no_backend_and_needs_no_extra():
    script = """
import os, sys, jax, optax
from jax._src import xla_bridge
before = dict(os.environ), dict(jax.config.values)
import constrax
assert before[0] == dict(os.environ)
assert before[1].items() <= jax.config.values.items()
assert not xla_bridge.backends_are_initialized()
assert not {"sklearn", "pandas", "tqdm", "matplotlib", "cvxpy"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.long
def test_the_demo_ends_with_feasible_models_that_rank_well(capsys):
    demo.main(steps=2000)
    rows = re.findall(
        r"^(\w+) [ \d,]+ ([\d.]+)% +\S+ +(\S+)", capsys.readouterr().out, re.MULTILINE
    )
    tuned = ["unconstrained", "FullTouch", "LightTouch"]
    assert [row[0] for row in rows] == [*tuned, "constrain", *tuned]
    assert min(float(row[1]) for row in rows) > 95
    assert max(float(row[2]) for row in rows[3:]) < 1e-4 < float(rows[0][2])


def test_the_demo_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(SystemExit, match=r"pip install.*\[examples\]"):
        demo.load()
