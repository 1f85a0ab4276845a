"""The three answers of `certify`, against closed forms."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import constrax as cx
from constrax.certification import branching

pytestmark = pytest.mark.usefixtures("quick_compilation")

UNIT, SQUARE = cx.sets.box(0, 1), cx.sets.box(-np.ones(2), np.ones(2))


def below(fn, region=UNIT, **options):
    """fn(u) <= params. The search is as weak as can be, which leaves the work to the proof."""
    return cx.constraints.for_all(lambda top, u: fn(u) - top, region, starts=2, **options)


def arch(t):
    return t * (1 - t)


def is_undecided(certificate):
    return not (certificate.proved or certificate.refuted)


def test_a_proof_brackets_the_maximum(dtype):
    certificate = cx.certify(below(lambda t: t * jnp.sin(9 * t)), 0.0, tol=0.88)
    grid = np.linspace(0, 1, 10**6)
    assert certificate.proved and certificate and not certificate.refuted
    assert certificate.value == pytest.approx(np.max(grid * np.sin(9 * grid)), abs=1e-5)
    assert np.max(grid * np.sin(9 * grid)) <= certificate.bound <= 0.88
    assert certificate.point.shape == () and certificate.point.dtype == dtype
    assert str(certificate).startswith("Proved") and "<table>" in certificate._repr_html_()


def test_a_counterexample_is_one_of_the_users_function():
    certificate = cx.certify(below(arch), 0.2)
    assert certificate.refuted and not certificate and str(certificate).startswith("Counterexample")
    assert certificate.value == arch(certificate.point) - jnp.float32(0.2) > 0
    assert 0.25 - float(np.float32(0.2)) <= certificate.bound < 0.06


@pytest.mark.parametrize(
    "spike",
    [
        lambda d: jnp.exp(-jnp.sum((d / 1e-5) ** 2)),
        lambda d: jax.nn.relu(1 - jnp.abs(d).sum() / 1e-5),
        lambda d: jnp.where(jnp.all(d == 0), 1.0, 0.0),
        lambda d: 0 * jnp.sqrt(jnp.sum(d**2) - 1e-10),
    ],
    ids=["smooth", "kinked", "one point", "NaN"],
)
def test_a_narrow_spike_is_found(spike):
    place = np.array([0.31831, -0.57722], np.float32)
    family = below(lambda u: spike(u - place), SQUARE)
    assert family.violation(0.5) == 0
    certificate = cx.certify(family, 0.5, max_boxes=20_000)
    assert certificate.refuted and certificate.bound >= 0.5
    np.testing.assert_allclose(certificate.point, place, atol=2e-5)


@pytest.mark.parametrize(
    "fn",
    [
        lambda t: 1e3 * jnp.exp(-(((t - 0.3 - 1e-9) * 1e11) ** 2)),
        lambda t: 1e-12 / (3 * t - 1 - 1e-9),
        lambda t: 1e-12 * jnp.tan(2 * t),
        lambda t: jnp.exp(-800 - t) * jnp.exp(410 + t) * jnp.exp(410 + t),
    ],
    ids=["spike", "division", "pole", "underflow"],
)
def test_a_violation_that_float32_misses_is_not_proved_absent(fn):
    certificate = cx.certify(below(fn), 0.5, max_boxes=2000)
    assert not certificate.proved and certificate.bound > 100


def test_an_overflow_of_float32_is_not_proved_absent():
    def peak(t):
        return jnp.log1p(jnp.exp(100 - 1e6 * jnp.abs(t - 0.31831)))

    assert cx.certify(below(peak), 200.0).value == math.inf


def test_nor_is_one_of_terms_that_cancel():
    def spike(t):
        total = jnp.abs(jnp.stack([t, t]) @ np.float32([3e38, -3e38])) * 1e-30
        return jnp.where(jnp.abs(t - 1.46273) < 1e-6, total, 0.0)

    assert not cx.certify(below(spike, cx.sets.box(0, 2)), 0.5, max_boxes=2000).proved


def test_a_name_cannot_hide_a_member_that_has_none():
    with pytest.raises(ValueError, match="called '0'"):
        cx.constraints.concatenate(below(arch), **{"0": below(jnp.sin)})


def test_a_constant_counts_as_float32_stores_it():
    """Stored, 0.1 is above the real 0.1."""
    point = cx.sets.box(0.1, 0.1)
    assert cx.certify(below(lambda t: jnp.where(t > 0.1, 1.0, 0.0), point), 0.5).proved


def test_nan_parameters_are_a_counterexample():
    certificate = cx.certify(below(arch), math.nan)
    assert certificate.refuted and math.isnan(certificate.value) and certificate.bound == math.inf


def test_a_function_that_touches_the_tolerance_is_undecided():
    certificate = cx.certify(below(arch), 0.25)
    assert certificate.ending == "resolution" and is_undecided(certificate)
    assert 0 < certificate.bound < 1e-9 and "too small to split" in str(certificate)


def test_exact_zeros_need_no_tolerance():
    def never_positive(t):
        return jnp.stack([-(t**2), -jax.nn.relu(t - 0.3), -jnp.sqrt(1 - t), t - 1, -jnp.exp(-t)])

    assert cx.certify(below(never_positive), 0.0).proved


def test_a_spent_budget_leaves_a_valid_bound(capsys):
    family = below(lambda u: jnp.sin(9 * u[0] * u[1]) ** 2 + jnp.cos(9 * u[0] * u[1]) ** 2, SQUARE)
    few, more = (cx.certify(family, 0.0, tol=1.00001, max_boxes=n) for n in (1, 1000))
    assert (few.boxes, more.boxes) == (1, 1000) and few.bound > more.bound > 1.00001
    assert more.ending == "max_boxes" and is_undecided(more) and "max_boxes" in str(more)
    late = cx.certify(family, 0.0, tol=1.00001, time_limit=1e-9, verbose=True)
    assert late.ending == "time_limit" and late.bound == few.bound
    assert "boxes" in capsys.readouterr().err


def test_an_interruption_is_not_swallowed(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(branching.Tree, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cx.certify(below(arch), 1.0)


def test_a_box_may_be_a_tree_with_flat_sides():
    region = cx.sets.box(
        {"a": np.array([0.0, 2.0]), "b": -1.0}, {"a": np.array([1.0, 2.0]), "b": 1}
    )
    certificate = cx.certify(below(lambda u: arch(u["a"][0]) * u["a"][1] + u["b"], region), 1.501)
    assert certificate.proved and certificate.value == pytest.approx(-0.001, abs=1e-5)
    np.testing.assert_allclose(certificate.point["a"], [0.5, 2], atol=1e-2)


def shifted_disc(x):
    return 5 + (x - 5) / jnp.maximum(jnp.sqrt(jnp.sum((x - 5) ** 2)), 1)


@pytest.mark.parametrize(
    ("region", "fn", "maximum"),
    [
        (cx.sets.l2_ball(2.0), lambda u: u @ np.array([1.0, 2, 2]), 6),
        (cx.sets.l2_sphere(), lambda u: u[0] - 2 * u @ u, -1),
        (cx.sets.l1_ball(), lambda u: u[0] * u[1], 1 / 4),
        (cx.sets.simplex(), lambda u: jnp.sqrt(u).sum(), math.sqrt(3)),
        (cx.sets.simplex(), lambda u: -u @ u, -1 / 3),
        (cx.sets.from_projection(shifted_disc, diameter=2), jnp.sum, 15 + math.sqrt(3)),
    ],
    ids=["ball", "sphere", "l1 ball", "simplex from above", "simplex from below", "custom"],
)
def test_other_sets_are_not_taken_for_their_boxes(region, fn, maximum):
    family = below(fn, region, shape=3)
    certificate = cx.certify(family, 0.0, tol=maximum + 0.01, max_boxes=50_000)
    assert certificate.proved and certificate.bound >= maximum
    certificate = cx.certify(family, 0.0, tol=maximum - 0.01)
    assert certificate.refuted and region.contains(certificate.point)


def test_members_are_judged_by_name():
    family = cx.constraints.concatenate(
        arch=cx.constraints.with_bound(below(arch), -0.5).on("a"),
        pair=below(lambda t: jnp.stack([t, 2 * t])).on("b"),
        budget=cx.constraints.inequality(lambda p: p["a"] + p["b"] - 10),
    )
    proof = cx.certify(family, {"a": 0.76, "b": 3.0})
    assert proof.proved and proof.member == "arch" and proof.bound == pytest.approx(-0.01, abs=1e-6)
    assert proof.boxes == 3 and "[budget]" in str(proof)
    found = cx.certify(family, {"a": 0.76, "b": 1.5})
    assert found.refuted and (found.member, found.output, found.point) == ("pair", 1, 1)
    assert found.members["arch"].proved
    found = cx.certify(family, {"a": 8.0, "b": 3.0})
    assert found.refuted and (found.member, found.point, found.value) == ("budget", None, 1)


def test_a_norm_is_bounded_where_it_vanishes():
    family = cx.constraints.lipschitz_in(lambda a, x: a * x @ x, SQUARE, constant=0.03)
    certificate = cx.certify(family, 0.01)
    assert certificate.proved and certificate.bound >= 0.02 * math.sqrt(2) - 0.03


def test_the_kinks_of_a_relu_network_are_split_into_cases():
    """Where two kinks cross, the bound on their product is loose however small the box."""

    def slope(u):
        a, b = u[0] > 0.3 * u[1] + 0.1, u[1] > 0.2
        return jnp.where(a, jnp.where(b, 0.0, 1.0), jnp.where(b, 1.0, 0.0)) + a + b

    assert cx.certify(below(slope, SQUARE), 2.01, max_boxes=100).proved


@pytest.mark.parametrize("guard", [jnp.minimum, lambda rise, room: jnp.where(room < 0, -1, rise)])
def test_a_pendulum_loses_energy_outside_a_small_ball(guard):
    def energy(x):
        return 2 * (1 - jnp.cos(x[0])) + x[1] ** 2 + 0.5 * x[0] ** 2 + x[0] * x[1]

    def rise(x):
        field = jnp.stack([x[1], -jnp.sin(x[0]) - x[1]])
        return guard(jax.grad(energy)(x) @ field + 1e-3, x @ x - 0.01)

    assert cx.certify(below(rise, SQUARE), 0.0, tol=1e-4, max_boxes=5000).proved


def flax_model(dtype):
    layers = [linen.Dense(8, param_dtype=dtype), linen.tanh, linen.Dense(1, param_dtype=dtype)]
    network = linen.Sequential(layers)
    return network.apply, network.init(jax.random.key(0), jnp.zeros(2))


def equinox_model(dtype):
    network = eqx.nn.MLP(2, 2, 8, 2, jax.nn.softplus, key=jax.random.key(0), dtype=dtype)
    params, rest = eqx.partition(network, eqx.is_array)
    return lambda params, x: eqx.combine(params, rest)(x), params


@pytest.mark.long
@pytest.mark.parametrize("build", [flax_model, equinox_model])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_networks_slope_is_bounded_by_what_a_grid_finds(build, dtype):
    with jax.numpy_rank_promotion("allow"):
        model, params = build(dtype)
        grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), axis=-1).reshape(-1, 2)
        worst = float(cx.constraints.monotonic_in(model, grid).values(params).max())
        family = cx.constraints.monotonic_in(model, SQUARE)
        certificate = cx.certify(family, params, tol=worst + 1e-4, max_boxes=5000)
    assert certificate.proved and certificate.bound >= worst - 1e-6


def through_memory(t):
    cell = jax.new_ref(0.0)
    cell[...] = t
    return cell[...]


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (lambda t: jnp.sort(jnp.stack([t, 1 - t])), "sort"),
        (lambda t: t.astype(int) - t, "convert_element_type from float32 to int32"),
        (lambda t: (t > 0.5).astype(int) * 2**30 * 4, "mul of int32"),
        (lambda t: jnp.arange(3.0)[jnp.argmax(jnp.stack([t, 1 - t]))], "argmax"),
        (lambda t: jnp.zeros(2).at[np.array([0, 0])].set(jnp.stack([t, -t])), "repeated index"),
        (lambda t: jax.lax.stop_gradient(t)[None].at[0].apply(jnp.exp), "scatter with a function"),
        (lambda t: jnp.abs(t * 1j), "complex"),
        (through_memory, "mutable array"),
    ],
)
def test_an_operation_without_a_bound_is_refused_by_name(fn, name):
    with pytest.raises(NotImplementedError, match=name):
        cx.certify(below(fn), 9.0)


def test_an_unknown_primitive_off_the_path_does_no_harm():
    def with_a_dead_end(t):
        return jax.jit(lambda t: (arch(t), jax.lax.lgamma(t)))(t)[0]

    assert cx.certify(below(with_a_dead_end), 0.3).proved


def test_a_function_is_not_taken_for_another_of_its_name():
    @jax.custom_jvp
    def logaddexp(x, y):
        return jnp.log1p(jnp.exp(x - y)) + y + 1e3 * jax.nn.relu(1e-3 - 1e2 * jnp.abs(x - 0.31831))

    logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), tangents[0]))
    assert cx.certify(below(lambda t: logaddexp(t, 0.0)), 1.5).refuted


def test_mistakes_are_named():
    family = below(arch)
    for transform in (jax.jit, jax.vmap, jax.grad):
        with pytest.raises(TypeError, match="cannot run under jit"):
            transform(lambda top: cx.certify(family, top).bound)(jnp.ones(1))
    for name, value in [("tol", math.nan), ("max_boxes", 0), ("time_limit", -1)]:
        with pytest.raises(ValueError, match=name):
            cx.certify(family, 1.0, **{name: value})
    with pytest.raises(TypeError, match="family must be"):
        cx.certify(arch, 1.0)
    with pytest.raises(ValueError, match="depend on a batch"):
        cx.certify(cx.constraints.per_batch(lambda top, batch: batch - top), 1.0)
    with pytest.raises(TypeError, match="only the loss"):
        cx.certify(cx.constraints.returned({"budget": 1}), 1.0)
    with pytest.raises(TypeError, match="cannot see through"):
        cx.certify(family.subset(jnp.zeros(1, int), 1.0), 1.0)
