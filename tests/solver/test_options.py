"""Auxiliary results, the time limit, the progress display, warm starts and a named method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from constrax import constraints, sets
from constrax.result import Status
from constrax.solver import minimize, project

pytestmark = pytest.mark.usefixtures("quick_compilation")

BUDGET = constraints.linear([1.0, 2.0], upper=2.0)


def loss(x, target):
    return jnp.sum(jnp.cosh(x - target))


def test_aux_is_that_of_the_solution():
    def with_aux(x, target):
        return loss(x, target), {"errors": x - target}

    result = minimize(with_aux, np.zeros(2), BUDGET, data=np.full(2, 2.0), has_aux=True)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.aux["errors"], result.solution - 2)
    with pytest.raises(TypeError, match="pair"):
        minimize(loss, np.zeros(2), data=np.ones(2), has_aux=True)
    with pytest.raises(ValueError, match="has_aux"):
        minimize(with_aux, np.zeros(2), data=np.ones(2))


def test_a_time_limit_and_the_display(capsys):
    def solve(**options):
        return minimize(loss, np.zeros(2), BUDGET, data=np.full(2, 2.0), **options)

    late = solve(time_limit=0)
    assert (late.status, late.steps) == (Status.TIME_LIMIT, 0) and "time_limit" in repr(late)
    np.testing.assert_allclose(late.loss, 2 * np.cosh(2), rtol=1e-6)
    assert not capsys.readouterr().err
    assert solve(time_limit=1e6, verbose=True).status == Status.CONVERGED
    assert "step     0  loss  7.52439" in capsys.readouterr().err
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: solve(time_limit=1.0))()


@pytest.mark.long
def test_a_warm_start_saves_steps_and_survives_a_wrong_guess(x64):
    def solve(target, **options):
        return minimize(
            loss, np.zeros(2), BUDGET, domain=sets.non_negative(), data=target, **options
        )

    first = solve(np.array([4.0, 0.5]))
    near = solve(np.array([4.1, 0.5]), warm_start=first)
    assert near.status == Status.CONVERGED and near.steps <= first.steps / 2
    np.testing.assert_allclose(near.solution, [2, 0], atol=1e-9)
    far = solve(np.array([-9.0, 0.2]), warm_start=first)
    assert far.status == Status.CONVERGED
    np.testing.assert_allclose(far.solution, [0, 0.2], atol=1e-7)


@pytest.mark.long
def test_an_unfinished_solve_with_a_term_is_still_feasible():
    result = minimize(loss, np.zeros(2), prox=sets.l2_ball(9), data=np.full(2, 2.0), max_steps=1)
    assert result.status == Status.MAX_STEPS and result.feasible


@pytest.mark.long
def test_a_named_method_is_the_only_one_that_runs():
    for name in "admm", "augmented_lagrangian":
        found = project(np.array([2.0, 2.0]), BUDGET, method=name)
        assert (found.status, found.method_name) == (Status.CONVERGED, name.upper())
        np.testing.assert_allclose(found.solution, [1.2, 0.4], atol=1e-4)
    batch = jax.vmap(lambda x: project(x, BUDGET, method="ACTIVE_SET"))(np.full((3, 2), 2.0))
    assert set(batch.method_name) == {"ACTIVE_SET"}


def test_a_method_that_is_unknown_or_does_not_suit_is_refused():
    with pytest.raises(ValueError, match=r"none of .*INTERIOR_POINT"):
        project(np.zeros(2), BUDGET, method="simplex")
    with pytest.raises(ValueError, match="these do: AUGMENTED_LAGRANGIAN, INTERIOR_POINT"):
        minimize(loss, np.zeros(2), BUDGET, data=np.ones(2), method="piqp")


@pytest.mark.long
def test_a_plain_warm_start_by_name_is_carried_through_a_scan(x64):
    family = constraints.concatenate(
        top=constraints.inequality(lambda x: x - 1),
        sums=constraints.equality(lambda x: x.sum(axis=0) - 1),
    )

    def step(start, target):
        options = {"data": target, "warm_start": start, "method": "interior_point"}
        found = minimize(loss, jnp.zeros((3, 2)), family, **options)
        named = constraints.by_name(family, found.multipliers, found.solution)
        return (found.solution, named), (found.status, found.steps)

    start = jnp.zeros((3, 2)), {"top": jnp.zeros((3, 2)), "sums": jnp.zeros(2)}
    targets = np.array([[4.0, 0], [0, 1], [1, 5]]) + np.array([0, 0, 0.01])[:, None, None]
    _, (statuses, steps) = jax.lax.scan(step, start, targets)
    assert np.all(statuses == Status.CONVERGED) and steps[1] == 1 and steps[2] <= 3 < steps[0]
    with pytest.raises(ValueError, match="there are 8 constraints"):
        step((start[0], jnp.zeros(5)), targets[0])
    with pytest.raises(TypeError, match="a pair"):
        step(start[0], targets[0])
