"""A solve by each route, against a closed form. `.ci/newest` runs these on the newest JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import isotonic_regression

import constrax as cx

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("quick_compilation")]

C = cx.constraints
TARGET = np.array([2.0, -1.0, 3.0], np.float32)
# Of x ≤ 1, the first and the last row are active.
CAPPED = np.minimum(TARGET, 1)


def capped(target, **options):
    family = C.linear(np.eye(3), upper=1)
    return cx.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), family, **options)


def check(result, expected):
    assert np.all(result.status == cx.Status.CONVERGED)
    np.testing.assert_allclose(result.solution, expected, atol=1e-3)


def test_eager_and_warm_started():
    check(first := capped(TARGET), CAPPED)
    check(capped(TARGET - 0.5, warm_start=first), np.minimum(TARGET - 0.5, 1))


def test_under_jit():
    check(jax.jit(capped)(TARGET), CAPPED)


def test_under_vmap():
    targets = np.stack([TARGET, -TARGET, TARGET / 4])
    project = functools.partial(cx.project, constraints=C.linear(np.eye(3), upper=1))
    check(jax.vmap(project)(targets), np.minimum(targets, 1))


def test_differentiated():
    slopes = jax.grad(lambda target: capped(target).solution.sum())(TARGET)
    np.testing.assert_allclose(slopes, TARGET < 1, atol=1e-3)


def test_indexed():
    """With no entry more than 2 above another, the ends move in by as much as each other."""
    target = np.r_[-2, np.linspace(-0.9, 0.9, 298), 2]
    family = C.indexed(lambda x, i, j: x[i] - x[j] - 2, (300, 300))
    check(cx.project(target, family), np.clip(target, -1, 1))


def test_sparse():
    size = 600
    target = np.linspace(0, 9, size) + np.random.default_rng(0).normal(size=size)
    drops = scipy.sparse.diags([1.0, -1.0], [0, 1], (size - 1, size)).tocsr()
    family = C.linear(drops, upper=0)
    result = cx.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(size), family)
    check(result, isotonic_regression(target).x)


def test_cone():
    """The least t with ‖(3, 4) − y‖ ≤ t and y ≤ 0 is 5."""
    family = C.in_set(np.eye(3)[None], cx.sets.second_order_cone(), offset=[[0, 3, 4]])
    signs = C.linear(np.eye(3)[1:], upper=0)
    check(cx.minimize(lambda x: x[0], np.zeros(3), C.concatenate(family, signs)), [5, 0, 0])


def test_working_set():
    """The tangents of the unit circle, of which the first is normal to the target."""
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    family = C.linear(np.c_[np.cos(angles), np.sin(angles)], upper=1)
    check(cx.project(np.array([3.0, 0.0]), family, working_set=16), [1, 0])
