"""The code in the README and the manual runs, and their links lead somewhere."""

import importlib
import re
from pathlib import Path

import jax
import pytest

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def nnx_imports():
    """NNX uses private names of JAX, so a new JAX can break it until Flax's next release."""
    try:
        importlib.import_module("flax.nnx")
    except ImportError:
        return False
    return True


def case(page):
    return pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.long)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if code_blocks(page)])
def test_code_runs_in_order(page):
    namespace = {"__name__": __name__}
    blocks = [block for block in code_blocks(page) if "nnx" not in block or nnx_imports()]
    with jax.numpy_rank_promotion("allow"):
        for block in blocks:
            exec(compile(block, page.name, "exec"), namespace)
    assert "constrax" in "".join(blocks)
    if blocks != code_blocks(page):
        pytest.skip(f"ran all but NNX's blocks: it fails to import on JAX {jax.__version__}")


def test_links_exist():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert not [link for link in links if not link.exists()]
