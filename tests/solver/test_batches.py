"""`jax.vmap(project)` on polyhedra."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import constrax as cx
from constrax.constraints import concatenate, linear

pytestmark = pytest.mark.usefixtures("quick_compilation")

MEMBERS, ROWS, WIDTH = 6, 9, 5


def reference(point, A, b, box=np.inf):
    """The projection onto one equality, inequalities and a box, and the rows' multipliers."""
    x = cp.Variable(WIDTH)
    rows = [A[:1] @ x == b[:1], A[1:] @ x <= b[1:]]
    bounds = [cp.abs(x) <= box] if box < np.inf else []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point) / 2), rows + bounds)
    problem.solve("OSQP", eps_abs=1e-11, eps_rel=1e-11, max_iter=10**6)
    return x.value, np.concatenate([row.dual_value for row in rows])


def rows(A, b):
    return concatenate(linear(A[:1], b[:1], b[:1]), linear(A[1:], upper=b[1:]))


def batch(shared):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, WIDTH) if shared else (MEMBERS, ROWS, WIDTH))
    return 2 * rng.normal(size=(MEMBERS, WIDTH)), A, rng.uniform(0.2, 0.8, (MEMBERS, ROWS))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.long
def test_members_and_their_derivatives_agree_with_cvxpy(shared):
    def solve(point, A, b):
        result = cx.project(point, rows(A, b), domain=cx.sets.box(-0.7, 0.7))
        return (result.solution, result.multipliers), result

    def exact(points, A, b):
        each = zip(points, np.broadcast_to(A, (MEMBERS, ROWS, WIDTH)), b, strict=True)
        return [np.array(part) for part in zip(*(reference(*m, 0.7) for m in each), strict=True)]

    arguments, rng = batch(shared), np.random.default_rng(1)
    tangents = tuple(rng.normal(size=argument.shape) for argument in arguments)
    mapped = jax.vmap(solve, (0, None if shared else 0, 0))
    found, moved, result = jax.jvp(mapped, arguments, tangents, has_aux=True)
    assert np.all(result.status == cx.Status.CONVERGED)
    assert np.abs(found[0]).max() == 0.7
    assert np.all(result.violation < 1e-8)
    ahead, behind = (
        exact(*(a + step * t for a, t in zip(arguments, tangents, strict=True)))
        for step in (1e-5, -1e-5)
    )
    for index, expected in enumerate(exact(*arguments)):
        np.testing.assert_allclose(found[index], expected, atol=1e-7)
        slope = (ahead[index] - behind[index]) / 2e-5
        np.testing.assert_allclose(moved[index], slope, atol=1e-5, rtol=1e-5)


@pytest.mark.long
def test_each_member_has_its_own_status_and_one_that_fails_spoils_no_other():
    points, A, b = batch(shared=True)
    A[2] = -A[1]
    b[1, 1:3], points[2, 0] = -1, np.nan
    steps = np.array([99, 99, 99, 0, 99, 99])

    @jax.jit
    def gradients(weights):
        def total(points, A):
            def solve(point, b, steps):
                return cx.project(point, rows(A, b), max_steps=steps)

            result = jax.vmap(solve)(points, b, steps)
            return jnp.sum(jnp.where(weights[:, None] > 0, result.solution, 0)), result

        return jax.grad(total, (0, 1), has_aux=True)(points, A)

    (by_point, by_matrix), result = gradients(np.ones(MEMBERS))
    good = np.array([True, False, False, False, True, True])
    assert result.status_name[~good].tolist() == ["INFEASIBLE", "DIVERGED", "MAX_STEPS"]
    assert np.array_equal(result.status == cx.Status.CONVERGED, good)
    assert np.isnan(by_point[~good]).all()
    assert np.isnan(by_matrix).any()
    for member in np.flatnonzero(good):
        x, y = reference(points[member], A, b[member])
        active = A[np.abs(y) > 1e-8]
        np.testing.assert_allclose(result.solution[member], x, atol=1e-4)
        expected = 1 - np.linalg.pinv(active) @ active.sum(axis=1)
        np.testing.assert_allclose(by_point[member], expected, atol=1e-4)

    (by_point, by_matrix), _ = gradients(good.astype(float))
    assert not np.any(by_point[~good])
    assert np.isfinite(by_matrix).all()


@pytest.mark.parametrize("shared", [True, False])
def test_each_member_names_the_method_that_answered(shared):
    points, A, b = batch(shared)
    solve = jax.vmap(lambda x, A, b: cx.project(x, rows(A, b)), (0, None if shared else 0, 0))
    result = solve(points, A, b)
    assert np.all(result.status == cx.Status.CONVERGED)
    assert set(result.method_name) - {"ACTIVE_SET"} == ({"ADMM"} if shared else set())
