import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from constrax import prox

pytestmark = pytest.mark.usefixtures("quick_compilation")

X = np.random.default_rng(0).normal(size=(3, 3)) * [1, 2, 0.1]
OFF_DIAGONAL = 1 - np.eye(3)
WEIGHTS = np.array([1.0, 0.0, 2.0])

# Each term is a function of a strength s, next to its value at s = 1 for CVXPY.
CASES = {
    "l1": (prox.l1, lambda y: cp.sum(cp.abs(y))),
    "off_diagonal": (
        lambda s: prox.l1(s * OFF_DIAGONAL),
        lambda y: cp.sum(cp.multiply(OFF_DIAGONAL, cp.abs(y))),
    ),
    "squared_l2": (prox.squared_l2, lambda y: cp.sum_squares(y) / 2),
    "elastic_net": (
        lambda s: prox.elastic_net(s, 4 * s),
        lambda y: cp.sum(cp.abs(y)) + 2 * cp.sum_squares(y),
    ),
    "hinge": (prox.hinge, lambda y: cp.sum(cp.pos(1 - y))),
    "leaf_groups": (prox.group_lasso, lambda y: cp.norm(y, "fro")),
    "column_groups": (
        lambda s: prox.group_lasso(s * WEIGHTS, axis=0),
        lambda y: WEIGHTS @ cp.norm(y, axis=0),
    ),
    "labelled_groups": (
        lambda s: prox.group_lasso(s * WEIGHTS, groups=[0, 0, 2]),
        lambda y: cp.norm(y[:, :2], "fro") + 2 * cp.norm(y[:, 2]),
    ),
    "custom": (
        lambda s: prox.from_prox(lambda x, step: x - step * s, lambda x: s * jnp.sum(x)),
        cp.sum,
    ),
}
every_term = pytest.mark.parametrize("name", CASES)


@every_term
def test_matches_cvxpy(name, x64):
    make, value = CASES[name]
    y = cp.Variable(X.shape)
    cp.Problem(cp.Minimize(0.75 * value(y) + cp.sum_squares(y - X) / 2)).solve(solver=cp.CLARABEL)
    nearest, worth = jax.jit(lambda term: (term.prox(X, 0.5), term.value(X)))(make(1.5))
    np.testing.assert_allclose(nearest, y.value, atol=3e-4)
    np.testing.assert_allclose(worth, 1.5 * value(cp.Constant(X)).value, rtol=1e-12)
    assert not callable(make(1.5))


@every_term
def test_derivatives(name, x64):
    def both(t, x, step):
        term, point = CASES[name][0](1.5 + t), x + t * X.T
        return jnp.append(term.prox(point, step * (1 + t)), term.value(point))

    @jax.jit(compiler_options={"xla_backend_optimization_level": 0})
    def derivatives(x, step):
        ahead, behind = jax.vmap(both, (0, None, None))(jnp.array([1e-6, -1e-6]), x, step)
        exact = [jacobian(both)(0.0, x, step) for jacobian in (jax.jacfwd, jax.jacrev)]
        return *exact, (ahead - behind) / 2e-6

    for x, step in ((X, 0.5), (0 * X, 0.5), (0 * X, 0.0)):
        forward, reverse, differences = derivatives(x, step)
        np.testing.assert_allclose(forward, differences, atol=1e-5, equal_nan=False)
        np.testing.assert_allclose(reverse, forward, atol=1e-12, equal_nan=False)


@every_term
def test_keeps_dtypes_and_nan(name, x64):
    term = CASES[name][0](1.5)
    for kind in (jnp.float32, jnp.bfloat16):
        x = np.where(OFF_DIAGONAL, X, np.nan).astype(kind)
        y, value = jax.jit(lambda x, step: (term.prox(x, step), term.value(x)))(x, np.float64(0.5))
        assert y.dtype == kind and value.dtype == jnp.float32
        assert np.isnan(np.diag(y).astype(float)).all() and np.isnan(value)


def test_trees_and_parts():
    x = {"w": [3, -4], "b": 2, "f": None}
    for term in (prox.l1({"w": 1, "b": 0, "f": None}), prox.l1(1).on("w")):
        y = term.prox(x, 1)
        assert y["w"].tolist() == [2, -3] and y["b"] == 2 and y["f"] is None
        assert term.value(x) == 7
    assert prox.group_lasso({"w": 2, "b": 1, "f": None}).value(x) == 12
    assert prox.group_lasso(groups={"w": [9, 9], "b": 0, "f": None}).value(x) == 7
    assert prox.group_lasso(groups=[1, 1]).value((3, 4)) == 5


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_group_norms_neither_overflow_nor_underflow(size):
    y = prox.group_lasso(size).prox([3 * size, 4 * size], 1.0)
    np.testing.assert_allclose(y, [2.4 * size, 3.2 * size], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.l1(-1), "strength has a negative"),
        (lambda: prox.l1(np.nan), "strength contains NaN"),
        (lambda: prox.l1(None), "strength must be"),
        (lambda: prox.l1([1, 2]).prox(X, 1), "strength has shape"),
        (lambda: prox.l1(1).prox(X, -1), "step=-1"),
        (lambda: prox.elastic_net(1, -1), "l2 has a negative"),
        (lambda: prox.group_lasso(axis=0, groups=[0]), "axis and groups"),
        (lambda: prox.group_lasso(groups=[0.5]), "groups must hold"),
        (lambda: prox.group_lasso([1, 1], groups=[0, 2]), "strength must be one number, or 3"),
        (lambda: prox.group_lasso(groups=[0, 1]).value(X), "groups has shape"),
        (lambda: jax.jit(lambda g: prox.group_lasso(groups=g))(0), "cannot be traced"),
        (lambda: prox.from_prox(None, abs), "prox must be a function"),
        (lambda: prox.from_prox(max, abs).value(X), "value must return one number"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
