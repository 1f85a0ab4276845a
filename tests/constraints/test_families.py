"""Every family against NumPy values, and its shortcuts against plain differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from scipy.special import logsumexp

import constrax as cx
from constrax import constraints as C

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
X = rng.normal(size=12).astype(np.float32)
A = (rng.normal(size=(7, 12)) * (rng.random((7, 12)) < 0.5)).astype(np.float32)
UNEVEN = np.vstack([np.ones(12), np.eye(12)[:5], np.zeros(12)]).astype(np.float32)
LOWER = np.array([-1, -np.inf, 0.3, 0, -2, -np.inf, 1])
UPPER = np.array([1, 0, 0.3, np.inf, 2, 1, 3])
GRID = X.reshape(3, 4)
STACK = rng.normal(size=(5, 3, 12)).astype(np.float32)


def excess(matrix):
    return np.maximum(matrix @ X - UPPER, LOWER - matrix @ X)


def two_sided(matrix=A):
    return C.linear(matrix, LOWER, UPPER)


def by_group(reduce):
    return [reduce(group) for group in np.array_split(excess(A), 3)]


FAMILIES = {
    "inequality": (lambda: C.inequality(lambda x: {"a": x**2 - 1}), X**2 - 1),
    "equality": (lambda: C.equality(lambda x: jnp.sin(x[:4])), abs(np.sin(X[:4]))),
    "per_row": (lambda: C.per_row(lambda x, a: (a @ x) ** 2 - 1, A), (A @ X) ** 2 - 1),
    "per_row_vector": (lambda: C.per_row(lambda x, a: a @ x, STACK), (STACK @ X).ravel()),
    "dense": (two_sided, excess(A)),
    "lower_only": (lambda: C.linear(A, lower=1), 1 - A @ X),
    "sparse": (lambda: two_sided(scipy.sparse.csc_array(A)), excess(A)),
    "uneven_sparse": (lambda: two_sided(scipy.sparse.csr_matrix(UNEVEN)), excess(UNEVEN)),
    "bcoo": (lambda: two_sided(sparse.BCOO.fromdense(A, nse=80)), excess(A)),
    "bcsr": (lambda: two_sided(sparse.BCSR.fromdense(A)), excess(A)),
    "traced_bcoo": (lambda: jax.jit(two_sided)(sparse.BCOO.fromdense(A, nse=80)), excess(A)),
    "monotonic": (
        lambda: C.monotonic((3, 4), ["rising", "falling"]),
        np.r_[-np.diff(GRID, axis=0).ravel(), np.diff(GRID, axis=1).ravel()],
    ),
    "free_axis": (lambda: C.monotonic((3, 4), [0, 1]), -np.diff(GRID, axis=1).ravel()),
    "l1": (lambda: C.norm_bound(2, order=1), [abs(X).sum() - 2]),
    "linf": (lambda: C.norm_bound(2, order=np.inf), [abs(X).max() - 2]),
    "row_norms": (
        lambda: C.norm_bound(1, axis=1).on(lambda x: x.reshape(3, 4)),
        np.linalg.norm(GRID, axis=1) - 1,
    ),
    "concatenate": (
        lambda: C.concatenate(two_sided(), C.linear(A[:0], upper=0), C.equality(jnp.sum)),
        np.r_[excess(A), abs(X.sum())],
    ),
    "maximum": (lambda: C.aggregate(two_sided(), 3), by_group(np.max)),
    "log_sum_exp": (
        lambda: C.aggregate(two_sided(), 3, temperature=0.5),
        by_group(lambda group: 0.5 * logsumexp(group / 0.5)),
    ),
    "batch": (lambda: C.per_batch(lambda x, a: a @ x).given(A), A @ X),
    "stream": (lambda: C.aggregate(C.streamed(two_sided)).given(A), [excess(A).max()]),
    "eigenvalue": (
        lambda: C.min_eigenvalue(0.5).on(lambda x: x[:9].reshape(3, 3)),
        [0.5 - np.linalg.eigvalsh(X[:9].reshape(3, 3) + X[:9].reshape(3, 3).T)[0] / 2],
    ),
    "in_set": (
        lambda: C.in_set(STACK, cx.sets.l2_ball(2.0), offset=np.ones((5, 3))),
        np.maximum(np.linalg.norm(STACK @ X - 1, axis=1) - 2, 0),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_values_subsets_and_gradients(name):
    make, expected = FAMILIES[name]
    family, expected = make(), np.asarray(expected)
    assert not callable(family)
    assert family.size(X) == len(expected)
    chosen = np.array([len(expected) - 1, 0, len(expected) // 2, 0], np.int32)
    weights = np.array([1.0, -2.0, 0.5, 3.0], np.float32)

    @jax.jit
    def measure(family, x, chosen):
        jacobian = jax.jacobian(lambda x: family.evaluate(x).output)(x)
        subset = family.subset(chosen, x)
        twice = subset.subset(jnp.array([2, 0]), x)
        shortcuts = subset.linearize(x)[1](weights), family.gradient_norms(x)
        found = family.values(x), family.values(x, chosen), twice.values(x), family.violation(x)
        return found, jacobian, shortcuts

    found, jacobian, (gradient, norms) = measure(family, X, chosen)
    wanted = expected, expected[chosen], expected[chosen[[2, 0]]], max(expected.max(), 0)
    for got, want in zip(found, wanted, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(gradient, weights @ np.asarray(jacobian)[chosen], atol=2e-5)
    spectral = np.linalg.norm(STACK, 2, axis=(1, 2))
    wanted_norms = spectral if name == "in_set" else np.linalg.norm(jacobian, axis=1)
    np.testing.assert_allclose(norms, wanted_norms, rtol=1e-5)


def test_proxy_gives_true_values_and_proxy_gradients():
    family = C.with_proxy(C.inequality(lambda x: jnp.mean(x > 0)), C.inequality(jnp.sum))
    value, gradient = jax.value_and_grad(lambda x: family.values(x)[0])(X)
    assert value == pytest.approx(np.mean(X > 0))
    np.testing.assert_array_equal(gradient, np.ones(12))


def test_a_part_is_picked_by_keys_or_by_a_function():
    params = {"net": {"w": GRID, "b": None}, "other": X}
    for where in [("net", "w"), (lambda p: p["net"],)]:
        values = C.monotonic((3, 4), [1, 0]).on(*where).values(params)
        np.testing.assert_allclose(values, -np.diff(GRID, axis=0).ravel())


@pytest.mark.parametrize("size", [5, 50_000])
def test_nan_is_never_feasible(size):
    x = -jnp.ones(size).at[size // 2].set(jnp.nan)
    family = C.inequality(lambda x: x)
    for each in (family, C.aggregate(family), C.equality(lambda x: x), C.norm_bound(1e9)):
        assert np.isnan(jax.jit(each.violation)(x))
    assert np.isnan(jax.jit(lambda x: C.aggregate(family).linearize(x)[0].output)(x))


@pytest.mark.parametrize(
    "family",
    [
        C.linear(np.zeros((0, 12)), upper=0),
        C.linear(scipy.sparse.csr_array((0, 12)), upper=0),
        C.concatenate(),
        C.aggregate(C.monotonic(12, "free")),
        C.per_row(lambda x, a: a @ x, A[:0]),
    ],
)
def test_an_empty_family_is_satisfied(family):
    assert family.values(X).shape == (0,)
    assert family.violation(X) == 0


def test_a_traced_index_out_of_range_gives_nan():
    assert np.isnan(jax.jit(two_sided().values)(X, jnp.array([7]))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: C.linear(A, upper=0).values(X[:5]), "12 columns but params has 5"),
        (lambda: C.linear(A, upper=np.zeros(3)), "upper has shape"),
        (lambda: C.linear(A, 1, 0), "lower exceeds upper"),
        (lambda: C.linear(A, np.inf), "lower exceeds upper"),
        (lambda: C.linear(A), "lower, upper or both"),
        (lambda: C.linear([[1, np.nan]], upper=0), "A contains NaN"),
        (lambda: C.linear(scipy.sparse.csr_array([[1, np.nan]]), upper=0), "A contains NaN"),
        (lambda: C.linear([[1e300]], upper=0), "infinite in float32"),
        (lambda: C.linear([["a"]], upper=0), "A must be numeric"),
        (lambda: C.inequality(lambda x: x < 1).values(X), "booleans"),
        (lambda: C.inequality(lambda x: None).values(X), "returned None"),
        (lambda: C.inequality(3), "fn must be a function"),
        (lambda: C.per_row(jnp.dot, (A, X)), "same number of rows"),
        (lambda: C.monotonic((3, 4)).values(GRID.T), "lattice of shape"),
        (lambda: C.monotonic((3, 4), ["rising"]), "directions has 1"),
        (lambda: C.monotonic((3, 4), "up"), "directions='up'"),
        (lambda: C.norm_bound(-1), "radius=-1"),
        (lambda: C.norm_bound(1).on("w").values({"v": X}), "does not match params"),
        (lambda: C.min_eigenvalue(0).values(GRID), "square"),
        (lambda: C.concatenate([two_sided()]), "family from constrax"),
        (lambda: C.per_batch(jnp.dot).values(X), r"given\(batch\)"),
        (lambda: two_sided().values(X, [7]), r"\[0, 7\)"),
        (lambda: two_sided().values(X, [True]), "integers"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
