"""What each method of the solver earns: a case as planned, and by the method that stands behind."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import constrax as cx
from benchmarks import indexed, layers, projection
from benchmarks.harness import Row, case, race, require

C = cx.constraints
# A method that needs longer than this many seconds has lost.
LIMIT = 30


def batch_of_projections():
    batch = layers.Batch(100, shared=True)

    @functools.partial(jax.jit, static_argnames="method")
    def solve(method):
        family = C.linear(batch.A, upper=batch.b)
        return jax.vmap(lambda x: cx.project(x, family, method=method))(batch.arguments[0])

    return solve


def half_spaces():
    A, b, target = (jnp.asarray(array, "float32") for array in projection.half_spaces(20_000))
    return functools.partial(cx.project, target, C.linear(A, upper=b))


def lattice():
    target = np.random.default_rng(0).normal(size=2**12).astype("float32")
    return functools.partial(cx.project, target, C.monotonic((2,) * 12))


def metric():
    triangles = C.indexed(indexed.triangle, (200,) * 3)
    return functools.partial(cx.project, indexed.noisy_distances(200), triangles, tol=indexed.TOL)


def regression():
    return functools.partial(indexed.convex_fit, *indexed.noisy_bowl(200), time_limit=LIMIT)


def transport(size):
    rng, each, ones = np.random.default_rng(0), scipy.sparse.eye(size), np.ones((1, size))
    sums = scipy.sparse.vstack([scipy.sparse.kron(each, ones), scipy.sparse.kron(ones, each)])
    masses, costs = rng.dirichlet(np.full(size, 5), 2).ravel(), jnp.asarray(rng.random(size**2))
    family = C.linear(scipy.sparse.csr_matrix(sums.tocsr() > 0, dtype=float), masses, masses)
    options = {"domain": cx.sets.non_negative(), "data": costs}
    return functools.partial(cx.minimize, jnp.dot, jnp.zeros(size**2), family, **options)


@case
def solver_methods():
    large, small = functools.partial(transport, 100), functools.partial(transport, 7)
    contests = [
        ("256 projections with one matrix", batch_of_projections, True, "ADMM", "ACTIVE_SET"),
        ("20,000 half-spaces", half_spaces, False, "ACTIVE_SET", "AUGMENTED_LAGRANGIAN"),
        ("A monotone 2¹² lattice", lattice, False, "DUAL_GRADIENT", "AUGMENTED_LAGRANGIAN"),
        ("The nearest metric, 200 points", metric, False, "HILDRETH", "PDHG"),
        ("Convex regression, 200 points", regression, False, "PDHG", "AUGMENTED_LAGRANGIAN"),
        ("Transport, 100×100", large, True, "PIQP", "INTERIOR_POINT"),
        ("Transport, 7×7", small, True, "INTERIOR_POINT", "AUGMENTED_LAGRANGIAN"),
    ]
    for title, make, is_double, planned, behind in contests:
        with jax.enable_x64(is_double):
            solve = make()
            ours, theirs = race(*(functools.partial(solve, method=m) for m in (None, behind)))
        require(np.all(ours.value.status == cx.Status.CONVERGED), title)
        require(np.mean(ours.value.method_name == planned) > 0.5, f"{planned} is planned")
        note = ", ".join(np.unique(theirs.value.status_name))
        yield Row(f"{title}, by {planned}", behind, ours.best, theirs.best, 1, note=note)
