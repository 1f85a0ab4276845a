"""What sparse factors of a symmetric matrix would cost, found without computing them.

Any order of elimination gives a bound. The factorisation's own order, by AMD, is seldom worse.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# As in AMD (Amestoy, Davis and Duff 1996), a row is dense if it has more entries than this multiple
# of the root of the matrix's size.
_DENSE_ROW = 10
# A row with at most so many entries is thin: eliminating it adds few entries to the others.
_THIN_ROW = 8
# Each round of eliminating thin rows is a sparse product, so it must remove this share of all rows.
_WORTH_A_ROUND = 0.1


def cost(matrix: scipy.sparse.csr_array) -> float:
    """A bound on the multiplications, for a matrix of this pattern with a full diagonal.

    Thin rows go first, many at a time as in Liu (1985), and the rest in a banded order.
    """
    graph, spent = matrix.astype(bool), 0.0
    bound = _banded_cost(graph)
    while (thin := _thin_and_apart(graph)).sum() > _WORTH_A_ROUND * thin.size:
        links = graph[thin][:, ~thin]
        spent += float(np.sum(np.diff(links.indptr) ** 2))
        graph = scipy.sparse.csr_array(graph[~thin][:, ~thin] + links.T @ links)
    return min(bound, spent + _banded_cost(graph))


def _thin_and_apart(graph: scipy.sparse.csr_array) -> np.ndarray:
    """The thin rows that are thinner than all their neighbours, with ties broken at random."""
    entries = np.diff(graph.indptr)
    ranks = entries + np.random.default_rng(0).permutation(entries.size) / entries.size
    least = np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    return (entries <= _THIN_ROW) & (ranks == least)


def _banded_cost(graph: scipy.sparse.csr_array) -> float:
    """In the reverse Cuthill-McKee order, with the dense rows last."""
    sparse = np.diff(graph.indptr) <= _DENSE_ROW * graph.shape[0] ** 0.5
    widths = np.zeros(0)
    if sparse.any():
        rest = graph[sparse][:, sparse]
        order = reverse_cuthill_mckee(rest, symmetric_mode=True)
        banded = rest[order][:, order]
        widths = np.arange(order.size) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    dense = float(np.sum(~sparse))
    return float(np.sum((widths + dense) ** 2) + dense**3 / 3)
