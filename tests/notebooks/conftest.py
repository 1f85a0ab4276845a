import importlib
from pathlib import Path

import pytest


@pytest.fixture
def beside_notebooks(monkeypatch):
    """Imports a module as a notebook does, with downloads off."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "notebooks")
    monkeypatch.setenv("CONSTRAX_OFFLINE", "1")
    return importlib.import_module
