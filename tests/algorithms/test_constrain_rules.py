"""The parts of `constrain` on their own, against the pseudocode in `docs/algorithms.md`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax.algorithms.constrain.measurement import PERIOD, is_due, measure
from constrax.algorithms.constrain.penalty import Penalty
from constrax.algorithms.constrain.probe import frozen_leaves
from constrax.algorithms.constrain.replicas import Replicas
from constrax.algorithms.constrain.response import Response
from constrax.algorithms.constrain.step import Step
from tests.algorithms.test_constrain import TARGET, A

pytestmark = pytest.mark.usefixtures("quick_compilation")

C = cx.constraints
X = jnp.asarray(TARGET, "float32")


def response_of(optimizer):
    return Response.unpack(cx.constrain(optimizer).init(X).response)


def first_check(family):
    state = cx.constrain(optax.sgd(0.1), family).init(X)
    step = Step.at(state, X, (), Replicas({}))
    return state.members[0], step


@pytest.mark.parametrize(
    ("optimizer", "lag", "step_size", "sign_based"),
    [
        (optax.sgd(0.1), 0, 0.1, 0),
        (optax.sgd(0.1, momentum=0.9), 9, 1.0, 0),
        (optax.MultiSteps(optax.sgd(0.1, momentum=0.9), 8), 9, 1.0, 0),
        (optax.lion(1e-6, weight_decay=0), None, 1.0, 1),
    ],
)
def test_the_probe_finds_an_optimizers_lag_and_step_size(optimizer, lag, step_size, sign_based):
    response = response_of(optimizer)
    assert lag is None or response.lag == pytest.approx(lag, abs=0.5)
    assert response.step_size == pytest.approx(step_size, rel=1e-3)
    assert response.sign_based == sign_based


@pytest.mark.parametrize(
    ("optimizer", "horizon"),
    [
        (optax.adam(0.1), 0),
        (optax.adam(optax.cosine_decay_schedule(0.1, 250)), 250),
        (optax.lion(optax.linear_schedule(0.1, 0, 40_000)), 40_000),
        (optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(0.1, 0, 3000)), 3000),
    ],
)
def test_the_probe_reads_the_length_of_a_schedule(optimizer, horizon):
    assert response_of(optimizer).horizon == pytest.approx(horizon, rel=0.02)


@pytest.mark.parametrize(
    ("optimizer", "frozen"),
    [
        (optax.adam(0.1), ()),
        (optax.masked(optax.adam(0.1), [True, False]), ()),
        (optax.chain(optax.lion(0.1), optax.freeze([True, False])), (True, False)),
        (optax.chain(optax.freeze([True, False]), optax.adam(0.1)), (True, False)),
        (optax.chain(optax.freeze([True, False]), optax.adamw(0.1)), ()),
        (optax.sgd(optax.linear_schedule(0, 0.1, 5), momentum=0.9), ()),
        (
            optax.partition(
                {0: optax.sgd(0.1), 1: optax.inject_hyperparams(optax.sgd)(learning_rate=0.0)},
                [0, 1],
            ),
            (),
        ),
        (optax.partition({0: optax.adam(0.1), 1: optax.sgd(0.0)}, [0, 1]), (False, True)),
        (optax.MultiSteps(optax.freeze([True, False]), 2), (True, False)),
    ],
)
def test_frozen_leaves_are_those_whose_update_is_always_zero(optimizer, frozen):
    parts = optax.GradientTransformation(optimizer.init, optimizer.update)
    assert frozen_leaves(optax.with_extra_args_support(parts), [X, X]) == frozen


def test_measurements_are_seldom_and_line_up_with_no_period():
    due = np.flatnonzero(jax.vmap(is_due)(jnp.arange(1000 * PERIOD)))
    np.testing.assert_array_equal(due[:5], [0, 1, 4, 16, 64])
    np.testing.assert_array_equal(np.bincount(due // PERIOD)[2:], np.ones(998))
    for period in (2, 3, 7, 16, 63, 64):
        assert len(set(due % period)) == period


def test_a_measurement_lies_between_the_rayleigh_quotient_and_the_largest_eigenvalue():
    rule, step = first_check(family := C.linear(A, upper=0))
    (found,), opposing = measure([rule.check(family, step)], -jnp.asarray(A.sum(axis=0)), step)
    np.testing.assert_allclose(found.squared_norms, np.sum(A**2, axis=1), rtol=1e-5)
    units = (A / np.linalg.norm(A, axis=1, keepdims=True))[A @ TARGET > 0]
    assert 1 < found.curvature <= np.linalg.eigvalsh(units @ units.T)[-1] * (1 + 1e-5)
    assert 1 / 4 - 1e-5 <= opposing / np.linalg.norm(A.sum(axis=0)) <= 1


@pytest.mark.parametrize(("violation", "slowdown"), [(1e-2, 1), (100.0, None)])
def test_the_weights_and_the_ascent_of_one_row(violation, slowdown):
    row, multiplier, rate = np.full(6, 2.0), 0.3, 0.1
    rule, step = first_check(family := C.linear(row, upper=row @ TARGET - violation))
    rule = rule._replace(multipliers=jnp.full(1, multiplier), squared_norms=jnp.full(1, row @ row))
    penalty = Penalty.of(rule.check(family, step), step)

    term = 0.5 / 0.1 * violation / (row @ row)
    limit = 0.05 * np.linalg.norm(TARGET) / 0.1
    far = slowdown or term * np.linalg.norm(row) / limit
    assert penalty.weights[0] == pytest.approx(multiplier + term / far, rel=1e-4)
    moved = penalty.ascended(rate, is_saturated=False)[0]
    assert moved == pytest.approx(multiplier + rate * term / far**2, rel=1e-4)
    assert penalty.ascended(rate, is_saturated=True)[0] == pytest.approx(multiplier)


def test_returned_rows_are_measured_with_their_overlap_and_the_slope_of_the_loss():
    """Three exact rows and five of examples, all linear, against their Gram matrices."""
    rng = np.random.default_rng(0)
    few, each = rng.uniform(0.5, 2, (3, 6)), rng.uniform(0.5, 2, (5, 6))
    gradient = -rng.uniform(0.5, 2, 6)

    def loss(x):
        return gradient @ x, {"few": few @ x - 1, "each": each @ x + np.ones(5)}

    optimizer = cx.constrain(optax.sgd(0.1), C.returned({"few": 3, "each": None}))
    x = jnp.zeros(6)
    found, _ = jax.jit(lambda x: cx.value_and_grad(loss)(x, state=optimizer.init(x)))(x)

    # With no penalty yet, each set of rows is pushed as a whole.
    pushes = np.sum(few / np.linalg.norm(few, axis=1, keepdims=True), axis=0), each.sum(axis=0)
    joint = sum(push / np.linalg.norm(push) for push in pushes)
    overlap = joint @ joint / 2
    expected = pushes[0] @ pushes[0] / 3, np.sum((each @ pushes[1]) ** 2) / (pushes[1] @ pushes[1])
    np.testing.assert_allclose(found.measurements["few"].squared_norms, np.sum(few**2, 1), 1e-5)
    for name, curvature in zip(("few", "each"), expected, strict=True):
        assert found.measurements[name].curvature == pytest.approx(overlap * curvature, rel=1e-4)
    assert found.opposing == pytest.approx(-gradient @ joint / np.linalg.norm(joint), rel=1e-4)
