"""Auxiliary results, the time limit, the progress display and warm starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from constrax import constraints, sets
from constrax.result import Status
from constrax.solver import minimize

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


def test_an_unfinished_solve_with_a_term_is_still_feasible():
    result = minimize(loss, np.zeros(2), prox=sets.l2_ball(9), data=np.full(2, 2.0), max_steps=1)
    assert result.status == Status.MAX_STEPS and result.feasible
