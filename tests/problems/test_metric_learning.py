import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.neighbors import KNeighborsClassifier

import constrax as cx

rng = np.random.default_rng(0)
LABELS = rng.integers(3, size=40)
WORDS = np.eye(64, dtype=np.uint8)[rng.integers(64, size=(40, 3))].sum(axis=1, dtype=np.uint8)


@pytest.mark.parametrize(
    "features", [WORDS, scipy.sparse.csr_matrix(WORDS), rng.normal(size=(40, 64)) / 8]
)
def test_lmnn_is_equation_21(features):
    triplets = cx.problems.draw_triplets(jax.random.key(0), LABELS)
    problem = cx.problems.lmnn(features, triplets, tradeoff=0.7, ridge=0.01, sparsity=0.02)
    x = (features.toarray() if scipy.sparse.issparse(features) else features).astype(float)
    near, far = (x[triplets[:, 0]] - x[triplets[:, i]] for i in (1, 2))
    A = np.cov(rng.normal(size=(64, 80)))
    hinge = np.maximum(0, 1 + np.sum(near @ A * near - far @ A * far, axis=1))
    L = near.T @ near / len(near)
    penalty = 0.005 * np.sum(A**2) + 0.02 * np.abs(A - np.diag(np.diag(A))).sum()
    expected = 0.7 * hinge.mean() + 0.3 * np.trace(A @ L) + penalty
    assert problem.objective(A) == pytest.approx(expected, rel=1e-5)
    on = hinge > 0
    gradient = 0.7 * (near[on].T @ near[on] - far[on].T @ far[on]) / len(near) + 0.3 * L
    np.testing.assert_allclose(
        jax.jit(jax.grad(problem.loss))(A, problem.data), gradient, atol=1e-6
    )


def test_triplets_cover_exactly_what_the_labels_allow():
    labels = np.array(list("abcabaab"))
    triplets = cx.problems.draw_triplets(jax.random.key(1), labels, neighbors=50, impostors=4)
    allowed = {
        (i, j, k)
        for i, j, k in np.ndindex(8, 8, 8)
        if i != j and labels[i] == labels[j] != labels[k]
    }
    assert set(map(tuple, triplets.tolist())) == allowed
    np.testing.assert_array_equal(np.bincount(triplets[:, 0]), 200 * (labels != "c"))


@pytest.mark.parametrize("neighbors", [1, 5])
def test_knn_accuracy_matches_scikit_learn(neighbors):
    x, root = rng.normal(size=(200, 4)), rng.normal(size=(4, 4))
    y = np.where(x[:, 0] + 0.5 * rng.normal(size=200) > 0, "up", "down")
    model = KNeighborsClassifier(neighbors).fit(x[:120] @ root, y[:120])
    found = cx.problems.knn_accuracy(
        root @ root.T, x[:120], y[:120], x[120:], y[120:], neighbors=neighbors
    )
    assert found == model.score(x[120:] @ root, y[120:])
