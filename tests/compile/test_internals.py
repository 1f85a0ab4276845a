"""What happens when JAX, Python or the machine is not as the package expects."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax._compile import guards, internals, templates
from constrax._compile.staging import remembered, stage
from constrax._linalg.sparse_ldl import Factorization

pytestmark = pytest.mark.usefixtures("quick_compilation")

ZEROS = np.zeros(3, np.float32)
NEEDED_FOR_TEMPLATES = "ClosedJaxpr", "Jaxpr", "Literal", "Primitive", "Var", "eval_jaxpr"
OTHERS = (
    *("buffer_callback", "dce_jaxpr", "eval_context", "jaxprs_in_params", "register_cache"),
    *("set_xla_metadata", "trace_context", "trace_state"),
)


@pytest.fixture
def without(monkeypatch):
    def remove(*names):
        for name in names:
            monkeypatch.setattr(internals, name, None)
        supported = functools.cache(templates.supported.__wrapped__)
        monkeypatch.setattr(templates, "supported", supported)

    return remove


@pytest.mark.parametrize("name", ["trace_state", "eval_context", "take_trace"])
def test_every_transformation_is_seen_without_one_name(without, name):
    without(name)
    seen = []

    def look(x):
        seen.append(internals.transformed())
        return x.sum()

    for transform in (lambda fn: fn, jax.jit, jax.vmap, jax.grad):
        transform(look)(ZEROS)
    assert seen == [False, True, True, True]


@pytest.mark.parametrize("name", NEEDED_FOR_TEMPLATES)
def test_a_function_is_staged_without_one_name(without, name):
    without(name)

    def value(weight):
        return stage(lambda x: jnp.sum(jax.nn.relu(x + 2) * weight), ZEROS)(ZEROS)

    assert jax.value_and_grad(value)(0.5) == (3, 6)


@pytest.mark.long
@pytest.mark.parametrize("names", [NEEDED_FOR_TEMPLATES, OTHERS], ids=["templates", "others"])
def test_drivers_are_differentiated_without_the_names(without, names):
    without(*names)

    def projected(bound):
        family = cx.constraints.indexed(lambda x, i: x[i] - bound, (3,))
        return cx.project(jnp.array([-1.0, 2.0, 3.0]), family).solution.sum()

    def trained(target):
        result = cx.run(optax.sgd(0.5), lambda x: jnp.sum((x - target) ** 2), ZEROS, steps=1)
        return result.solution.sum()

    np.testing.assert_allclose(jax.value_and_grad(projected)(1.0), (1, 2), atol=1e-3)
    assert jax.value_and_grad(trained)(2.0) == (6, 3)


def test_on_an_untested_python_a_function_is_traced_each_time(monkeypatch):
    monkeypatch.setattr(guards, "TESTED", frozenset())
    make = functools.partial(stage, lambda x: 2.5 * x)
    first, second = (remembered(make, ZEROS) for _ in range(2))
    assert first.numbers["float32"] is not second.numbers["float32"]
    assert first.template is second.template


NOWHERE_TO_WRITE = """
import os, tempfile, jax
before = dict(os.environ)

def refuse(*args, **options):
    raise PermissionError

os.makedirs = os.mkdir = tempfile.TemporaryFile = refuse
import numba, numpy as np, scipy.sparse, constrax as cx
from constrax._compile import internals

njit, size = numba.njit, 600
drops = scipy.sparse.diags([1.0, -1.0], [0, 1], (size - 1, size)).tocsr()
target = np.arange(size) / size - np.arange(size) % 2 * 2 / size
family = cx.constraints.linear(drops, upper=0)
result = cx.minimize(lambda x: ((x - target) ** 2).sum(), np.zeros(size), family)
np.testing.assert_allclose(result.solution, target.reshape(-1, 2).mean(1).repeat(2), atol=2e-4)
assert internals.sparsity_library() is not None and numba.njit is njit
assert dict(os.environ) == before
"""


@pytest.mark.long
def test_a_sparse_problem_is_solved_with_nowhere_to_write():
    subprocess.run([sys.executable, "-B", "-c", NOWHERE_TO_WRITE], check=True)


@pytest.mark.parametrize("earlier", [[], [2.0]], ids=["first", "after good factors"])
@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_a_pivot_of_zero_or_nan_is_a_failed_factorisation(earlier, entry):
    """With J = [1] and a weight of 1, K = [[h, 1], [1, −1]] is singular at h = −1."""
    one, where = np.ones(1, np.float32), (np.zeros(1, int),) * 2
    factors = Factorization(where, where, (1, 1))

    def outcome(h):
        blocks = h * one, 0 * one, one, one
        return factors.is_quasi_definite(blocks), factors.solve(blocks, one, 0 * one)[0][0]

    for h in earlier:
        outcome(h)
    assert outcome(entry) == (False, 0)
    assert outcome(3.0) == (True, -0.25)
