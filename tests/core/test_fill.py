"""The bound on a factorisation's cost, against the factors that QDLDL computes."""

import numpy as np
import pytest
import qdldl
import scipy.sparse

from constrax._linalg import fill


def mesh(size):
    path = scipy.sparse.eye(round(size**0.5), k=1)
    return scipy.sparse.kronsum(path, path)


def scattered(size):
    return scipy.sparse.random(size, size, 4 / size, random_state=0)


def hubs(size, count=100):
    """Each row is tied to two of a few others, so that no order has a narrow band."""
    rows = np.repeat(np.arange(size), 2)
    columns = np.random.default_rng(0).integers(count, size=rows.size)
    return scipy.sparse.coo_matrix((np.ones(rows.size), (rows, columns)), (size, size))


@pytest.mark.parametrize("pattern", [mesh, scattered, hubs, scipy.sparse.eye])
def test_the_bound_is_near_the_work_of_the_factors(pattern):
    links = pattern(1600)
    links = abs(links + links.T)
    matrix = links + scipy.sparse.diags(np.ravel(links.sum(axis=1)) + 1)
    factor = qdldl.Solver(scipy.sparse.csc_matrix(matrix)).factors()[0]
    work = np.sum((np.diff(factor.indptr) + 1.0) ** 2)
    assert work / 2 <= max(fill.cost(scipy.sparse.csr_array(matrix)), matrix.shape[0]) <= 10 * work
