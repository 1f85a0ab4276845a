"""Quadratic programs that go to PIQP."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import constrax as cx
from constrax._linalg.sparse_ldl import is_semidefinite
from constrax._linalg.sparse_qp import QuadraticProgram, Values

pytestmark = pytest.mark.usefixtures("quick_compilation", "x64")

SIZE = 80
TARGET = np.linspace(0, 1, SIZE) + np.random.default_rng(0).normal(0, 0.3, SIZE)


def test_semidefinite_matrices_are_told_from_others():
    factor = np.random.default_rng(0).normal(size=(6, 3)) * np.logspace(-4, 4, 6)[:, None]
    singular = factor @ factor.T
    for matrix, expected in [
        (singular, True),
        (singular - 1e-4 * np.diag(np.diag(singular)), False),
        (np.array([[0, 1e-9], [1e-9, 1]]), False),
        (np.zeros((2, 2)), True),
    ]:
        entries = matrix[matrix != 0]
        assert is_semidefinite(np.nonzero(matrix), entries, len(matrix), 1e-16) == expected


def test_every_kind_of_row_matches_cvxpy_whatever_was_solved_before():
    rng, own = np.random.default_rng(0), np.arange(6)
    J = np.vstack([rng.normal(size=(4, 6)), -2 * np.eye(6)[:3], 0.5 * np.eye(6)[:2], np.zeros(6)])
    program, rows = QuadraticProgram((own, own), np.nonzero(J), J.shape), np.vstack([J, np.eye(6)])
    for _ in range(8):
        centre, gradient = rows @ rng.normal(size=6), 5 * rng.normal(size=6)
        lower, upper = centre + [[-1], [1]] * rng.choice([0, 0.3, 1, np.inf], (2, len(rows)))
        values = Values(np.ones(6), gradient, J[J != 0], lower, upper)
        x, y, _ = program.solve(values, 1e-7, 100, lambda: np.inf)
        z = cp.Variable(6)
        within = [rows @ z >= np.maximum(lower, -1e3), rows @ z <= np.minimum(upper, 1e3)]
        cp.Problem(cp.Minimize(cp.sum_squares(z + gradient)), within).solve(solver="CLARABEL")
        np.testing.assert_allclose(x, z.value, atol=1e-4)
        np.testing.assert_allclose(x + gradient + rows.T @ y, 0, atol=1e-6)
        slack = np.where(y > 0, upper, lower) - rows @ x
        assert np.all((y == 0) | (np.abs(slack) < 1e-5))


def fitted(target, sign=1.0, **options):
    rising = cx.constraints.inequality(lambda x: -jnp.diff(x))
    return cx.minimize(
        lambda x: sign * jnp.sum((x - target) ** 2),
        jnp.zeros(SIZE),
        rising,
        domain=cx.sets.box(-9, 9),
        **options,
    )


@pytest.mark.long
def test_a_program_of_functions_is_recognised():
    found, expected = fitted(TARGET), scipy.optimize.isotonic_regression(TARGET).x
    assert (found.status_name, found.method_name) == ("CONVERGED", "PIQP")
    np.testing.assert_allclose(found.solution, expected, atol=1e-7)
    assert not np.any(found.multipliers[np.diff(expected) > 1e-3])
    assert fitted(TARGET, max_steps=2).status_name == "MAX_STEPS"


@pytest.mark.long
def test_it_is_mapped_and_differentiated():
    def first(target):
        return fitted(target, method="piqp").solution[0]

    targets = np.stack([TARGET, TARGET[::-1]])
    for target, gradient in zip(targets, jax.vmap(jax.grad(first))(targets), strict=True):
        pooled = scipy.optimize.isotonic_regression(target).blocks[1]
        np.testing.assert_allclose(gradient, (np.arange(SIZE) < pooled) / pooled, atol=1e-6)


@pytest.mark.long
def test_a_concave_loss_and_a_time_limit():
    found = fitted(np.sort(TARGET), sign=-1.0, time_limit=1e6)
    assert found.method_name != "PIQP" and found.loss < -1000
    assert fitted(TARGET, time_limit=1e6).method_name == "PIQP"
    assert fitted(TARGET, time_limit=0).status_name == "TIME_LIMIT"
