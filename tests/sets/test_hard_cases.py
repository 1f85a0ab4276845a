"""Ties, extreme sizes, narrow dtypes and long vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from constrax import sets
from constrax.sets import spectral
from constrax.sets.tails import TailBound


def by_sorting(x, scale):
    x = x.astype(np.longdouble) - x.max()
    ordered = np.sort(x)[::-1]
    threshold = np.max((np.cumsum(ordered) - scale) / np.arange(1, x.size + 1))
    return np.maximum(x - threshold, 0).astype(float)


def hard_vectors(size):
    rng = np.random.default_rng(0)
    first = np.arange(size) == 0
    yield from (rng.normal(size=size), rng.random(size), np.sort(rng.random(size)))
    yield from (np.zeros(size), np.full(size, 3e38), 1e9 + 64 * rng.integers(3, size=size))
    yield from (1.0 * first, 0.5 * first + rng.random(size) / size, (1 - 1e-7) * first)
    yield from (rng.integers(3, size=size) / 2, rng.dirichlet(np.ones(size)))
    yield from (-(2.0 ** -(np.arange(size) % 120)), 3e38 * rng.uniform(-1, 1, size))


@pytest.mark.parametrize("size", [1, 100, 50_003])
def test_simplex_matches_sorting(size):
    for x in hard_vectors(size):
        x = x.astype(np.float32)
        for scale in (1.0, 0.0, 1e-12, 1e4):
            y = sets.simplex(scale).project(x)
            assert np.abs(np.asarray(y) - by_sorting(x, scale)).sum() <= 3e-6 * scale
            assert sets.simplex(scale).contains(y)


def test_simplex_by_hand():
    np.testing.assert_array_equal(sets.simplex(0.0).project([1, 2]), [0, 0])
    np.testing.assert_array_equal(sets.simplex().project([-np.inf, -5]), [0, 1])
    np.testing.assert_array_equal(sets.simplex().project([1, 1, 0.5]), [0.5, 0.5, 0])
    jacobian = jax.jit(jax.jacobian(sets.simplex().project))(jnp.array([0.6, 0.6]))
    np.testing.assert_array_equal(jacobian, [[0.5, -0.5], [-0.5, 0.5]])


def test_derivative_at_a_point_that_is_already_on_the_plane():
    domains = [sets.hyperplane(1, 1), sets.affine([[1, 1]], 1), sets.box_section(0, 1, 1, 1)]
    for domain in [*domains, sets.simplex()]:
        jacobian = jax.jit(jax.jacfwd(domain.project))(jnp.array([0.5, 0.5]))
        np.testing.assert_allclose(jacobian, [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-6)


def test_small_projections_have_no_sort_or_scatter():
    domains = [sets.box(0, 1), sets.l2_ball(), sets.l1_ball(), sets.simplex(), sets.halfspace(1, 1)]
    for size in (100, 10**6):
        x = jax.ShapeDtypeStruct((size,), jnp.float32)
        program = str(jax.make_jaxpr(lambda x: [domain.project(x) for domain in domains])(x))
        assert "sort" not in program and "scatter" not in program


@pytest.mark.parametrize("size", [1e-37, 1e-20, 1e20, 8e37])
def test_norms_neither_overflow_nor_underflow(size):
    x = np.float32([3 * size, 4 * size])
    np.testing.assert_allclose(sets.l2_sphere().project(x), [0.6, 0.8], rtol=1e-6)
    radius = min(size, 1.0)
    y = sets.l2_ball(radius).project(x)
    np.testing.assert_allclose(y, [0.6 * radius, 0.8 * radius], rtol=1e-6)
    np.testing.assert_allclose(sets.hyperplane(x, size).project([0, 0]), [0.12, 0.16], rtol=1e-6)


def test_a_small_ball_and_a_distant_point():
    y = sets.l2_ball(1e-30).project([3e10, 4e10])
    np.testing.assert_allclose(y, [6e-31, 8e-31], rtol=1e-6)


@pytest.mark.parametrize("narrow", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_box_rounds_inward(narrow, x64):
    lower = np.array([0.1, -0.3, 1e-8, -1e6, 0.7, 0.0])
    upper = lower + np.array([0.1, 0.2, 1, 2e6, 0.1, 0])
    x = jnp.array([[-np.inf] * 6, [np.inf] * 6], narrow)
    domain = sets.box(lower, upper)
    y = jax.jit(lambda domain, x: domain.project(x))(domain, x)
    assert y.dtype == narrow and domain.contains(y)
    assert np.all((lower <= np.asarray(y, float)) & (np.asarray(y, float) <= upper))
    further = np.nextafter(np.asarray(y)[:, :3], np.asarray(x)[:, :3]).astype(float)
    assert np.all(further[0] < lower[:3]) and np.all(further[1] > upper[:3])


def test_box_without_a_representable_point_gives_the_nearest():
    y = sets.box(0.1, 0.1).project(jnp.array([-1, 1], jnp.bfloat16))
    np.testing.assert_array_equal(y, jnp.full(2, 0.1, jnp.bfloat16))
    assert sets.box(0.1, 0.1).contains(y)


def test_tolerances():
    above = np.nextafter(np.float32([1, 0]), np.float32(2))
    assert not sets.box(0, 1).contains(above) and sets.box(0, 1).contains(above, tol=1e-6)
    assert sets.l2_ball().contains(above) and not sets.l2_ball().contains(above, tol=0.0)
    plane = sets.hyperplane([300, 400], 0)
    assert plane.contains([0.6, 0.8], tol=1.01) and not plane.contains([0.6, 0.8], tol=0.99)
    assert not sets.halfspace([1, 0], 0).contains([1e-3, 1e8])


@pytest.mark.parametrize("make", [sets.psd, sets.spectral_ball, sets.nuclear_ball])
def test_large_matrices_pass_their_own_check(make):
    domain, x = make(), np.random.default_rng(0).normal(size=(256, 256))
    for precision in (jnp.float32, jnp.bfloat16):
        for point in (1e6 * x, x + 100):
            point = point.astype(precision)
            assert domain.contains(domain.project(point)) and not domain.contains(point)


def test_psd_sees_one_small_negative_eigenvalue():
    x = np.diag([1.0] * 255 + [-1e-3])
    assert not sets.psd().contains(x) and not sets.psd().contains(x.astype(jnp.bfloat16))


@pytest.mark.parametrize("shape", [(2, 4), (4, 2)])
@pytest.mark.parametrize("make", [sets.spectral_ball, sets.nuclear_ball])
def test_derivatives_of_stacks_of_rectangles(make, shape, x64):
    x, dx = np.random.default_rng(0).normal(size=(2, 4, *shape))
    x[0], x[1] = 2 * np.eye(*shape), 1.0
    jvp = jax.jit(lambda x: jax.jvp(make(1.5).project, (x,), (dx,)))
    ahead, behind = (np.asarray(jvp(x + h * dx)[0]) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jvp(x)[1], (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("size", [1, 100_000])
def test_planes_hold_points_that_were_far_along_the_normal(size):
    ones = np.ones(size, np.float32)
    domains = [sets.hyperplane(0.3, 0), sets.affine(0.3 * ones[None], 0)]
    domains += [sets.box_section(0, 1, 1, 0.4 * size), sets.box_section(0, None, 0.3, 0)]
    for domain, answer in zip(domains, (0, 0, 0.4, 0), strict=True):
        for distance in (0.7, 1e5 / 3, -1e20 / 3):
            y = domain.project(distance * ones)
            assert domain.contains(y)
            np.testing.assert_allclose(y, answer, atol=3e-6 * max(abs(distance), 1))


def test_box_section_picks_the_largest_entries_of_a_distant_point():
    y = sets.box_section(0, 1, 1, 2.5).project([4e12, 1e12, 3e12, 2e12])
    np.testing.assert_allclose(y, [1, 0, 1, 0.5], atol=1e-6)
    np.testing.assert_allclose(sets.box_section(0, 1, 1, 4).project([4, -1, 0, 2]), 1, atol=1e-6)


def test_affine_keeps_rows_of_any_size_and_nearly_parallel_ones():
    domain = sets.affine([[1e-20, 0, 0], [0, 1e20, 0], [0, 0, 0]], [1e-20, 2e20, 0])
    np.testing.assert_allclose(domain.project([5, 5, 5]), [1, 2, 5], rtol=1e-6)
    domain = sets.affine([[1, 0, 0], [1, 1e-4, 0], [2, 0, 0]], 0)
    np.testing.assert_allclose(domain.project([5, 5, 5]), [0, 0, 5], atol=1e-5)


def test_traced_empty_sets_give_nan():
    @jax.jit
    def project(b):
        domains = [sets.affine([[1, 1], [1, 1]], [0, b]), sets.box_section(0, 1, 1, b)]
        return [domain.project([1, 2]) for domain in [*domains, sets.hyperplane(0 * b, b)]]

    assert np.isnan(project(3.0)).all()


@pytest.mark.parametrize("direction", ["rising", "falling"])
def test_isotonic_matches_scipy(direction):
    rng, ramp = np.random.default_rng(0), np.linspace(1, 2, 20_000)
    rows = np.float32([ramp + rng.normal(size=ramp.size), ramp, -ramp, np.append(1e4, ramp[1:])])
    y = sets.isotonic(direction, axis=-1).project(rows)
    wanted = [isotonic_regression(row, increasing=direction == "rising").x for row in rows]
    np.testing.assert_allclose(y, wanted, atol=1e-5)
    assert np.all(np.diff(y) * (1 if direction == "rising" else -1) >= 0)


def test_constant_zeros_project_under_jit():
    nearest = jax.jit(lambda radius: sets.l2_ball(radius).project(jnp.zeros(4)))(2.0)
    np.testing.assert_array_equal(nearest, 0)


def test_a_traced_box_is_empty_only_if_its_bounds_cross_by_more_than_rounding():
    project = jax.jit(lambda lower: sets.box(lower, 1.0).project(jnp.float32(3)))
    assert project(np.nextafter(np.float32(1), np.float32(2))) == 1
    assert np.isnan(project(1.001)) and np.isnan(project(np.nan))
    what_is_left = jax.jit(lambda used: sets.box(0.0, 1 - used).project(0.5))
    assert what_is_left(np.nextafter(np.float32(1), np.float32(2))) == pytest.approx(0, abs=1e-6)


def test_an_entry_that_is_pinned_where_it_lies_follows_its_bounds():
    slopes = jax.grad(lambda x, pin: sets.box(pin, pin).project(x), (0, 1))(0.0, 0.0)
    assert slopes == (0, 1)
    assert jax.grad(lambda radius: sets.linf_ball(radius).project(-3.0))(0.0) == -1


@pytest.mark.parametrize(
    "make",
    [sets.spectral_ball, sets.nuclear_ball, sets.psd, sets.l1_ball, sets.linf_ball, sets.simplex],
)
def test_a_traced_size_of_nan_does_not_switch_a_set_off(make):
    assert np.isnan(jax.jit(lambda size: make(size).project(3 * jnp.eye(2)))(np.nan)).any()


def test_a_tail_of_all_entries_is_a_half_space_on_ties_too():
    slopes = jax.jacfwd(TailBound(-1.0, 1.0).project)(jnp.zeros(4))
    np.testing.assert_allclose(slopes, np.eye(4) - 1 / 4, atol=1e-6)


def test_the_least_eigenvalue_has_its_second_derivative():
    """That of [[2, t], [t, −1]] is (1 − √(9 + 4t²)) / 2."""

    def least(t, corner):
        return spectral.least_eigenvalue(jnp.array([[corner, t], [t, -1.0]]))

    bend = jax.jit(jax.hessian(least))
    assert bend(0.0, 2.0) == pytest.approx(-2 / 3)
    assert np.isfinite(bend(0.0, -1.0))
