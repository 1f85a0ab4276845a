"""Semi-infinite programs, against published optima, closed forms and Remez's algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import constrax as cx
from constrax.constraints import concatenate, for_all

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("quick_compilation", "x64")]

AREAS = np.array([1, 1 / 2, 1 / 3])


def above(curve):
    return for_all(lambda x, t: curve(t) - jnp.polyval(x[::-1], t), cx.sets.box(0, 1))


def area(x):
    return x @ AREAS


def test_the_least_parabola_above_the_tangent_touches_it_at_the_nodes_of_radau():
    family = above(jnp.tan)
    result = cx.minimize(area, jnp.zeros(3), family)
    assert result.status_name == "CONVERGED"
    assert result.loss == pytest.approx(0.649042, abs=1e-6)
    assert result.loss == pytest.approx(0.75 * np.tan(1 / 3) + 0.25 * np.tan(1), abs=1e-9)
    points, _, values = result.multipliers
    np.testing.assert_allclose(np.sort(points), [1 / 3, 1], atol=1e-6)
    np.testing.assert_allclose(values[np.argsort(points)], [0.75, 0.25], atol=1e-6)
    assert "search" in str(result)

    assert cx.check_optimality(area, result.solution, family).optimal
    # The best parabola above 101 points passes below the curve between two of them.
    nodes = np.array([0.33, 0.34, 1])
    between = np.linalg.solve(np.vander(nodes, increasing=True), np.tan(nodes))
    given = nodes, np.zeros(3, int), np.linalg.solve(np.vander(nodes, increasing=True).T, AREAS)
    report = cx.check_optimality(area, between, family, multipliers=given)
    assert report.loss == pytest.approx(0.649031, abs=1e-6)
    assert not report.optimal
    assert cx.minimize(area, jnp.zeros(3), family, warm_start=result).steps < result.steps / 2
    with pytest.raises(ValueError, match="points, outputs, values"):
        cx.check_optimality(area, between, family, multipliers=np.ones(3))


def test_a_curved_loss_has_its_published_optimum():
    family = above(lambda t: 1 / (1 + t**2))
    result = cx.minimize(lambda x: jnp.exp(x).sum(), jnp.zeros(3), family)
    assert result.status_name == "CONVERGED"
    assert result.loss == pytest.approx(4.3011838, abs=1e-6)


def test_a_filter_of_201_taps_ripples_no_more_than_that_of_remez():
    bands = [(0, 0.2, 1), (0.22, 0.5, 0)]

    def within(low, high, gain):
        def excess(params, frequency):
            error = jnp.cos(2 * np.pi * frequency * np.arange(101)) @ params["cosines"] - gain
            return jnp.stack([error, -error]) - params["ripple"]

        return for_all(excess, cx.sets.box(low, high))

    def ripple(taps):
        at, response = scipy.signal.freqz(taps, worN=2**18, fs=1, include_nyquist=True)
        return max(abs(abs(response[(a <= at) & (at <= b)]) - gain).max() for a, b, gain in bands)

    start, family = {"cosines": jnp.zeros(101), "ripple": 0.0}, [within(*band) for band in bands]
    result = cx.minimize(lambda params: params["ripple"], start, concatenate(*family))
    half = np.asarray(result.solution["cosines"])
    taps = np.r_[half[:0:-1] / 2, half[0], half[1:] / 2]
    assert result.status_name == "CONVERGED"
    assert ripple(taps) == pytest.approx(float(result.loss), rel=1e-5)
    assert ripple(taps) <= ripple(scipy.signal.remez(201, [0, 0.2, 0.22, 0.5], [1, 0], fs=1))


def test_a_projection_under_jit_and_vmap_has_the_derivative_of_its_closed_form():
    # a · u <= 1 for all u in a ball of radius r says that ‖a‖ <= 1 / r.
    def nearest(point, radius):
        family = for_all(lambda a, u: a @ u - 1, cx.sets.l2_ball(radius), shape=4)
        return cx.project(point, family).solution

    def exact(point, radius):
        return point / jnp.maximum(radius * jnp.linalg.norm(point), 1)

    def moved(fn):
        return jax.jit(jax.vmap(lambda *args: jax.jvp(fn, args, (jnp.arange(4.0), 0.5))))

    points, radii = jnp.array([[3.0, -1, 2, 0.5], [0.1, 0.2, 0, 0.1]]), jnp.array([2.0, 1])
    np.testing.assert_allclose(
        moved(nearest)(points, radii), moved(exact)(points, radii), atol=1e-6
    )


def test_a_peak_on_a_kink_is_solved_and_has_no_derivative():
    def solved(pull):
        family = for_all(lambda x, t: x[1] * t - 2 * jnp.abs(t - x[0]) - 1, cx.sets.box(0, 4))
        result = cx.minimize(lambda x: (x[0] - 1) ** 2 - pull * x[1], jnp.array([1.0, 0.5]), family)
        return result.solution, result

    _, moved, result = jax.jvp(solved, (0.1,), (1.0,), has_aux=True)
    assert np.isnan(moved).all()
    assert result.status_name == "MAX_STEPS" or result.violation < 1e-7


def test_verdicts_take_in_the_points_that_no_sample_has():
    def solved(depth):
        def excess(x, t):
            spike = jnp.exp(-(((t - 0.61803) / 2e-4) ** 2))
            return jnp.stack([depth[0] * spike * x[0] - 1, x[1] + depth[1] * spike, -1 - x[1]])

        family = for_all(excess, cx.sets.box(0, 1))
        return cx.minimize(lambda x: (x[1] + 0.5) ** 2 - x[0], jnp.zeros(2), family)

    blocked = solved(jnp.array([0.5, 0.1]))
    assert blocked.status_name == "CONVERGED"
    np.testing.assert_allclose(blocked.solution, [2, -0.5], atol=1e-6)
    assert solved(jnp.array([0.5, 1.5])).status_name == "INFEASIBLE"
    assert solved(jnp.array([0.0, 0.1])).status_name == "UNBOUNDED"


def test_a_region_joins_other_members_by_name():
    # The first asks that no entry of x pass 1, and the second that none pass another by 2.
    on_simplex = for_all(lambda x, u: x @ u, cx.sets.simplex(), shape=3)
    family = concatenate(
        top=cx.constraints.with_bound(on_simplex, 1.0).on("x"),
        close=cx.constraints.indexed(lambda x, i, j: x[i] - x[j] - 2, (3, 3)).on("x"),
        cap=cx.constraints.inequality(lambda params: params["y"] - 1),
    )
    result = cx.project({"x": jnp.array([5.0, 0, -3]), "y": 2.0}, family)
    assert result.status_name == "CONVERGED"
    np.testing.assert_allclose(result.solution["x"], [1, 0, -1], atol=1e-6)
    top, close, cap = result.multipliers
    np.testing.assert_allclose(top.values @ top.points, [2, 0, 0], atol=1e-6)
    np.testing.assert_allclose([*close.values, *cap], [2, 1], atol=1e-6)
    assert result.violations["top"] < 1e-7
    with pytest.raises(TypeError, match="can only go in"):
        cx.project(jnp.ones(3), cx.constraints.aggregate(on_simplex))


def test_peaks_that_are_narrow_beside_their_region_have_the_right_derivative_or_none():
    """a t − 10⁴ t² peaks next to a face, at t = a / 20,000. Or it has a kink just before that."""

    def height(a, kink):
        def excess(h, t):
            return 1 + a * t - 1e4 * t**2 - kink * jnp.abs(t - 2e-4) - h

        return cx.project(0.0, for_all(excess, cx.sets.box(0, 1))).solution

    slope = jax.jit(jax.grad(height))
    found = [slope(a, 0.0) for a in (2.1, 2.2, 2.3, 2.5)]
    np.testing.assert_allclose(found, np.array([2.1, 2.2, 2.3, 2.5]) / 2e4, rtol=1e-5)
    assert np.isnan(slope(4.4, 1.0))
