"""Searches of regions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from constrax.constraints import for_all, worst_point

pytestmark = pytest.mark.usefixtures("quick_compilation")

NORMAL = np.array([1.0, -2, 3])


def dot(a, u):
    return a @ u


@pytest.mark.parametrize(
    ("region", "point"),
    [
        (cx.sets.box((0, -1, -300), (2, 1, 1e-3)), [2, -1, 1e-3]),
        (cx.sets.box([0, 4, 0], [1, 4, 1]), [1, 4, 1]),
        (cx.sets.l2_sphere(2.0), 2 * NORMAL / np.linalg.norm(NORMAL)),
        (cx.sets.simplex(), [0, 0, 1]),
    ],
    ids=["box", "flat box", "sphere", "simplex"],
)
def test_a_linear_function_is_largest_where_the_set_reaches_farthest(region, point):
    worst = worst_point(for_all(dot, region, shape=3, starts=8), NORMAL)
    np.testing.assert_allclose(worst.value, NORMAL @ point, rtol=1e-5)
    np.testing.assert_allclose(worst.point, point, atol=5e-3)


def test_the_highest_of_many_narrow_peaks_is_found_for_each_output():
    def waves(top, t):
        heights = jnp.cos(400 * (t - top)) - 1e-2 * jnp.abs(t - top)
        return {"a": heights[0], "b": 100 * heights[1] - 200}

    family, tops = for_all(waves, cx.sets.box(0, 1)), jnp.array([0.7312, 0.1234])
    found = cx.constraints.by_name(family, family.values(tops), tops)["0"]
    np.testing.assert_allclose([found["a"], found["b"]], [1, -100], rtol=2e-5)
    worst = worst_point(family, tops)
    np.testing.assert_allclose([worst.point, worst.output], [0.7312, 0], atol=1e-4)


def test_a_peak_at_one_corner_of_ten_dimensions_is_found():
    corner = np.arange(10) % 3 == 0
    family = for_all(lambda c, u: 1.0 * jnp.all(u == c) - 0.5, cx.sets.box(np.zeros(10), 1))
    assert family.violation(1.0 * corner) == 0.5


def test_a_narrow_ridge_is_climbed_to_its_top():
    def ridge(top, u):
        return 1 - jnp.sum(np.logspace(0, 4, 8) * (u - top) ** 2)

    family = for_all(ridge, cx.sets.box(np.zeros(8), 1), starts=16)
    assert family.violation(np.linspace(0.2, 0.9, 8)) > 1 - 1e-4


def test_a_point_where_the_function_is_undefined_is_a_violation():
    family = for_all(lambda a, t: jnp.sqrt(t - a) - 9, cx.sets.box(0, 1), starts=8)
    assert family.violation(0.0) == 0
    assert np.isnan(family.violation(0.01))
    assert worst_point(family, 0.01).point < 0.01


def test_the_worst_value_has_its_derivatives_under_jit_and_vmap():
    def worst(a, radius):
        return for_all(dot, cx.sets.linf_ball(radius), shape=3, starts=4).violation(a)

    radii = jnp.array([1.0, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(worst, (0, 1)), (None, 0)))(NORMAL, radii)
    np.testing.assert_allclose(values, 6 * radii)
    np.testing.assert_allclose(slopes[0], np.outer(radii, np.sign(NORMAL)))
    np.testing.assert_allclose(slopes[1], [6, 6])


def test_members_on_parts_and_with_trees_for_points_are_read_by_name():
    region = cx.sets.box({"x": np.zeros(2), "t": -1}, {"x": np.ones(2), "t": 3})
    inner = for_all(lambda a, u: a @ u["x"] + u["t"], region, starts=4)
    family = cx.constraints.concatenate(
        cx.constraints.inequality(lambda params: params["b"]),
        far=cx.constraints.with_bound(inner, 1.5).on("a"),
    )
    ((name, worst),) = worst_point(family, {"a": jnp.array([1.0, -1]), "b": 0.0}).items()
    assert (name, worst.value, worst.point["t"], *worst.point["x"]) == ("far", 2.5, 3, 1, 0)


@pytest.mark.long
def test_the_shapes_of_a_model_hold_on_a_region():
    def model(a, x):
        return a * jnp.sin(x[0]) + x[1] ** 2

    box = cx.sets.box([0, -1], [3, 2])
    rising = cx.constraints.monotonic_in(model, box)
    np.testing.assert_allclose(rising.values(2.0), [-2 * np.cos(3), 2], rtol=1e-5)
    steep = cx.constraints.lipschitz_in(model, box, constant=1.0)
    np.testing.assert_allclose(steep.violation(3.0), 4, rtol=1e-5)


def test_a_kink_that_is_not_convex_is_found_between_two_points():
    convex = cx.constraints.convex_in(lambda a, x: a * jnp.abs(x[0]), cx.sets.box([-1], [1]))
    assert convex.violation(1.0) < 1e-6
    assert convex.violation(-1.0) == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: for_all(dot, (0, 1)), TypeError, "box"),
        (lambda: for_all(dot, cx.sets.non_negative()), ValueError, "bounded"),
        (lambda: for_all(dot, cx.sets.box([0, 0], [1, np.inf])), ValueError, "bounded"),
        (lambda: for_all(dot, cx.sets.l2_ball()), ValueError, "shape="),
        (lambda: for_all(dot, cx.sets.box([0, 0], 1), shape=3), ValueError, "shape"),
        (lambda: for_all(dot, cx.sets.box(0, 1), starts=1), ValueError, "starts"),
        (lambda: for_all(lambda *_: (), cx.sets.box(0, 1)).values(1.0), ValueError, "no numbers"),
        (lambda: cx.constraints.monotonic_in(dot, cx.sets.box(0, 1)), ValueError, "vectors"),
        (lambda: cx.constraints.lipschitz_in(dot, np.eye(2), shape=2), ValueError, "for a region"),
        (lambda: cx.constraints.convex_in(dot, cx.sets.l2_ball(), 0, shape=2), ValueError, "box"),
        (lambda: worst_point(cx.constraints.inequality(jnp.sum), 1.0), TypeError, "no member"),
    ],
)
def test_bad_arguments_say_what_to_do(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.long
def test_the_price_of_a_wider_region_is_right_at_a_point_and_in_mixed_units():
    def price(region, size):
        return jax.jit(jax.grad(lambda r: for_all(dot, region(r), shape=3).values(NORMAL)[0]))(size)

    assert price(cx.sets.l2_ball, 0.0) == pytest.approx(np.linalg.norm(NORMAL))
    sides = price(lambda r: cx.sets.box(-r, r), jnp.array([1e5, 0, 1]))
    np.testing.assert_allclose(sides, np.abs(NORMAL), rtol=1e-6)
