"""Trees, axes, parts and arguments."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from constrax import sets

pytestmark = pytest.mark.usefixtures("quick_compilation")


def assert_tree(got, wanted):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), got, wanted)


def test_scalar_bounds_on_a_tree():
    y = sets.box(0, 1).project({"w": [2, -1], "b": 5})
    assert_tree(y, {"w": [1, 0], "b": 1})
    assert y["w"].dtype == jnp.float32


def test_none_leaves_pass_through():
    assert_tree(sets.l2_ball().project({"w": [3, 4], "f": None}), {"w": [0.6, 0.8], "f": None})
    for domain in (sets.l2_ball(), sets.box(0, 1), sets.simplex(), sets.psd()):
        assert domain.project({"f": None}) == {"f": None}


def test_axis():
    x, wanted = np.array([[3, 4], [0.3, 0.4]]), np.array([[0.6, 0.8], [0.3, 0.4]])
    assert_tree(sets.l2_ball(axis=1).project(x), wanted)
    assert_tree(sets.l2_ball(axis=0).project({"w": x.T}), {"w": wanted.T})
    assert sets.l2_ball(axis=1).contains(wanted) and not sets.l2_ball().contains(wanted)
    x = np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    wanted = x / np.sqrt(np.sum(x * x, axis=(1, 3), keepdims=True))
    assert_tree(sets.l2_sphere(axis=(-1, 1)).project(x), wanted)


def test_a_vector_of_coefficients_lies_along_the_axis():
    x = np.zeros((2, 2))
    assert_tree(sets.hyperplane([1, 0], 1, axis=0).project(x), [[1, 1], [0, 0]])
    domain = sets.box_section(0, [0.25, 1], 1, 1, axis=0)
    assert_tree(domain.project(x), [[0.25, 0.25], [0.75, 0.75]])
    assert domain.contains(domain.project(x))


@pytest.mark.parametrize(
    "make",
    [sets.simplex, sets.l2_ball, sets.second_order_cone, lambda: sets.hyperplane(np.arange(5), 1)],
)
def test_a_tree_is_one_vector(make):
    x = np.float32([0.5, 0.25, 1, -1, 0.75])
    tree = {"a": x[0], "b": (x[1:].reshape(2, 2), None, np.zeros(0))}
    y = jax.tree.leaves(make().project(tree))
    assert_tree(np.concatenate([np.ravel(leaf) for leaf in y]), make().project(x))


def test_leaves_keep_their_dtypes(x64):
    x = [jnp.ones(2, kind) for kind in (jnp.bfloat16, jnp.float32, jnp.float64)]
    for domain in (sets.simplex(np.float64(1)), sets.hyperplane(1, 1), sets.box(0, 0.1)):
        for point in (x, x[:2]):
            y = domain.project(point)
            assert [leaf.dtype for leaf in y] == [leaf.dtype for leaf in point]
            assert domain.contains(y)


def test_bounds_as_users_bring_them():
    x = {"w": {"u": np.full((2, 2), 9), "v": 9}, "b": np.uint8([0, 9])}
    y = sets.box(np.uint8(1), {"w": 2, "b": pd.Series([3, np.inf])}).project(x)
    assert_tree(y, {"w": {"u": 2, "v": 2}, "b": [1, 9]})
    assert_tree(sets.box(None, [1, 2]).project(np.full((3, 2), 9)), [[1, 2]] * 3)
    assert_tree(sets.box((0, 3), (1, 4)).project([2, 2]), [1, 3])
    assert_tree(sets.non_negative().project(-2), 0)


def test_parts_and_products():
    x = {"layer": {"w": [3, 4], "b": 7.0}, "mix": [2, 0], "count": jnp.int32(3)}
    domain = sets.product(sets.l2_ball().on("layer", "w"), sets.simplex().on(lambda p: p["mix"]))
    y = jax.jit(lambda domain, x: domain.project(x))(domain, domain.project(x))
    assert_tree(y, {"layer": {"w": [0.6, 0.8], "b": 7}, "mix": [1, 0], "count": 3})
    assert y["count"].dtype == jnp.int32
    assert domain.contains(y) and not domain.contains(x) and domain.convex
    assert not domain.contains({**y, "count": np.nan})
    assert not sets.product(sets.l2_sphere().on("mix")).convex
    assert_tree(domain.prox(x, 0.1), y)


def test_diameters():
    x = {"a": np.zeros((3, 4)), "b": np.zeros((2, 2))}
    both = sets.product(sets.l2_ball(1.5).on("a"), sets.box(0, 2).on("b"))
    bounded = {
        sets.box(-1, 1): 8,
        sets.l1_ball(3): 6,
        sets.simplex(axis=1): math.sqrt(10),
        sets.spectral_ball(): 2 * math.sqrt(5),
        sets.nuclear_ball(): 2 * math.sqrt(2),
        sets.box_section(0, 1, 1, 2): 4,
        sets.from_projection(lambda x: x, diameter=7): 7,
        both: 5,
    }
    for domain, wanted in bounded.items():
        assert float(domain.diameter(x)) == pytest.approx(wanted)

    @jax.jit
    def traced(domains):
        assert all(domain.diameter(x) == math.inf for domain in domains)

    traced([sets.non_negative(), sets.box(0, np.inf), sets.psd(), sets.l2_ball().on("a")])
    assert sets.box(0, {"a": 1, "b": np.inf}).diameter(x) == math.inf


def test_from_projection():
    floor = jax.tree_util.Partial(jnp.maximum, jnp.array([0.0, 1.0]))
    domain = sets.from_projection(floor)
    assert len(jax.tree.leaves(domain)) == 1
    assert_tree(jax.jit(lambda domain: domain.project([-1, 3]))(domain), [0, 3])
    assert domain.contains([0, 1]) and not domain.contains([0, 0.99])


X = np.zeros((2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sets.box(1, 0), "lower exceeds upper"),
        (lambda: sets.box(1, {"w": [2, 0]}), "lower exceeds upper"),
        (lambda: sets.box([1, 1, 1], {"w": 0}).project({"w": X}), "lower exceeds upper"),
        (lambda: sets.box(np.nan, 1), "lower contains NaN"),
        (lambda: sets.box([0, 0], [1, 1, 1]), "lower has shape"),
        (lambda: sets.box(0, [1, 1]).project(X), "upper has shape"),
        (lambda: sets.box({"v": 0}, 1).project({"w": X}), "lower has the structure"),
        (lambda: sets.box("a", 1), "lower must be numeric"),
        (lambda: sets.l2_ball(-1), "radius=-1"),
        (lambda: sets.l1_ball([1, 2]), "radius must be"),
        (lambda: sets.simplex(-1), "scale=-1"),
        (lambda: sets.simplex(axis=2).project(X), "axis=2"),
        (lambda: sets.simplex(axis=0.5), "axis must be"),
        (lambda: sets.simplex().contains(X, tol=-1), "tol=-1"),
        (lambda: sets.hyperplane([0, 0], 1), "a is zero"),
        (lambda: sets.halfspace([1, 1], 1).project(X), "a has shape"),
        (lambda: sets.affine([1, 1], 1), "A must be a matrix"),
        (lambda: sets.affine([[1, np.nan]], 1), "A contains NaN"),
        (lambda: sets.affine(X, [1, 1, 1]), "b has shape"),
        (lambda: sets.affine([[1, 1], [2, 2]], [1, 2.001]), "no solution"),
        (lambda: sets.affine([[1, 1], [2, 2]], [1, 2]).project(X), "A has 2 columns"),
        (lambda: sets.box_section(0, 1, 1, 7).project(X), "no point between"),
        (lambda: sets.box_section(0, 1, 1, 3, axis=0).project(X), "no point between"),
        (lambda: sets.psd().project(X), "square"),
        (lambda: sets.nuclear_ball().project(X[0]), "set of matrices"),
        (lambda: sets.isotonic("up"), "direction='up'"),
        (lambda: sets.from_projection(3), "fn must be a function"),
        (lambda: sets.from_projection(jnp.ravel).project(X), "fn must return"),
        (lambda: sets.product(), "sets is empty"),
        (lambda: sets.product(sets.psd), "each of sets"),
        (lambda: sets.product(sets.psd(), sets.psd().on("w")).project({"w": X}), "overlap"),
        (lambda: sets.psd().on("v").project({"w": X}), "does not match params"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
