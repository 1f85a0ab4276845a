"""`project` beside the fastest quadratic programming solvers, to an error of 1e-4."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.harness import Row, case, race, require, seconds
from constrax import constraints
from constrax.result import Status
from constrax.solver import project

ACCURACY = 1e-4
DTYPES = "float32 against float64"
# Calls of a few milliseconds take about ten repeats to reach their usual speed, on either side.
REPEATS = 50


def half_spaces(count, width=100):
    """Rows of about unit norm, stored in float32 so that both sides solve the same problem."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, width), np.float32) / np.float32(np.sqrt(width))
    return A, rng.uniform(0.5, 1.5, count), rng.normal(size=width)


def daqp_direct(A, b, target, tol=ACCURACY):
    import daqp

    free, kinds = np.full(len(b), -1e30), np.zeros(len(b), ctypes.c_int)
    return daqp.solve(np.eye(len(target)), -target, A, b, free, kinds, primal_tol=tol)[0]


def daqp_growing(A, b, target, added, tol=ACCURACY):
    """DAQP on a working set that gains the most violated rows after each scan."""
    chosen, x = np.zeros(0, int), target
    while (values := A @ x - b).max() > tol:
        violated = np.flatnonzero(values > 0)
        if len(violated) > added:
            violated = violated[np.argpartition(values[violated], -added)[-added:]]
        chosen = np.union1d(chosen, violated)
        x = daqp_direct(A[chosen], b[chosen], target, tol / 100)
    return x


def piqp_dense(A, b, target):
    import piqp

    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-7
    solver.setup(np.eye(len(target), order="F"), -target, G=A, h_u=b)
    solver.solve()
    return solver.result.x


def clarabel_sparse(A, b, target, tol):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    identity = scipy.sparse.identity(len(target), format="csc")
    cones = [clarabel.NonnegativeConeT(len(b))]
    return np.array(clarabel.DefaultSolver(identity, -target, A, b, cones, settings).solve().x)


def osqp_sparse(A, b, target):
    import osqp

    solver, identity = osqp.OSQP(), scipy.sparse.identity(len(target), format="csc")
    free = np.full(len(b), -np.inf)
    solver.setup(identity, -target, A, free, b, eps_abs=1e-5, eps_rel=0, verbose=False)
    return solver.solve(raise_error=True).x


def mpax_compiled(A, b, target):
    """A function that runs MPAX's compiled solver in float64, which it needs for this accuracy."""
    import mpax

    width = len(target)
    with jax.enable_x64(True):
        free, none = jnp.full(width, jnp.inf), (jnp.zeros((0, width)), jnp.zeros(0))
        rows = jnp.asarray(-A), jnp.asarray(-b)
        problem = mpax.create_qp(
            jnp.eye(width), -target, *none, *rows, -free, free, use_sparse_matrix=False
        )
        solver = mpax.raPDHG(eps_abs=1e-6, eps_rel=1e-6, iteration_limit=10_000, verbose=False)
        solve = jax.jit(lambda qp: solver.optimize(qp).primal_solution).lower(problem).compile()

    def run():
        with jax.enable_x64(True):
            return np.asarray(solve(problem))

    return run


def ours(family, target):
    target = jnp.asarray(target, jnp.float32)
    return lambda: project(target, family, tol=ACCURACY)


def compare(title, mine, exact, peers, note=DTYPES):
    """Rows for peers given as (name, a function that gives answer and seconds, target)."""
    require(mine.value.status == Status.CONVERGED, "project converges")
    error = np.abs(np.asarray(mine.value.solution) - exact).max()
    require(error <= ACCURACY, f"project is {error:.1e} from the answer")
    for name, run, target in peers:
        found, time = run()
        # A peer that stops short is credited with the time at which it stopped.
        error = np.abs(np.asarray(found) - exact).max()
        short = "" if error <= ACCURACY else f"; {name} stopped {error:.0e} from the answer"
        yield Row(title, name, mine.best, time, target, mine.compilation, note=note + short)


def against_growing(A, b, target, sizes):
    """Our timing, that of DAQP's best working set, one product with A, and the exact answer."""
    stored, wide, x = jnp.asarray(A), A.astype(float), jnp.asarray(target, jnp.float32)
    product = jax.jit(jnp.matmul)
    # NumPy's threads spin for a while after a product, so the sides do not take turns here.
    mine = ours(constraints.linear(stored, upper=b), target)
    mine, scan = race(mine, lambda: product(stored, x), repeats=REPEATS)
    growing = race(*(lambda n=n: daqp_growing(wide, b, target, n) for n in sizes), repeats=REPEATS)
    note = f"{DTYPES}; the time of {mine.best / scan.best:.1f} passes over the matrix"
    exact = daqp_growing(wide, b, target, sizes[-1], tol=1e-10)
    return mine, min(growing, key=lambda timing: timing.best), note, wide, exact


@case
def project_million():
    A, b, target = half_spaces(10**6)
    mine, growing, note, A, exact = against_growing(A, b, target, (300, 1000, 3000))
    peers = [
        ("DAQP on a working set", lambda: (growing.value, growing.best), 2),
        ("DAQP", lambda: seconds(lambda: daqp_direct(A, b, target)), 100),
    ]
    yield from compare("`project`, 10⁶ half-spaces, d = 100", mine, exact, peers, note)


@case
def project_600_000():
    A, b, target = half_spaces(600_000, 80)
    mine, growing, note, A, exact = against_growing(A, b, target, (300, 1000, 3000))
    peers = [("DAQP on a working set", lambda: (growing.value, growing.best), 2)]
    yield from compare("`project`, 600,000 half-spaces, d = 80", mine, exact, peers, note)


@case
def project_thousands():
    A, b, target = half_spaces(20_000)
    mine, growing, note, A, exact = against_growing(A, b, target, (100, 300, 1000))
    by_columns, sparse = np.asfortranarray(A), scipy.sparse.csc_matrix(A)
    (direct,) = race(lambda: daqp_direct(A, b, target))
    peers = [
        ("DAQP on a working set", lambda: (growing.value, growing.best), 1),
        ("DAQP", lambda: (direct.value, direct.best), 30),
        ("PIQP", lambda: seconds(lambda: piqp_dense(by_columns, b, target)), 30),
        ("Clarabel", lambda: seconds(lambda: clarabel_sparse(sparse, b, target, 1e-7)), 30),
        ("MPAX", lambda: seconds(mpax_compiled(A, b, target)), 30),
    ]
    yield from compare("`project`, 20,000 half-spaces, d = 100", mine, exact, peers, note)


def certified(family, A, target):
    """The projection onto A x <= 0 in float64, with its optimality conditions checked in NumPy."""
    with jax.enable_x64(True):
        result = project(target, family, tol=1e-11)
    x, y = np.asarray(result.solution), np.asarray(result.multipliers)
    residuals = x - target + A.T @ y, np.minimum(y, -(A @ x))
    require(max(np.abs(r).max() for r in residuals) <= 1e-9, "the reference is optimal")
    return x


@case
def project_lattice():
    family, size = constraints.monotonic((2,) * 12), 2**12
    target = np.random.default_rng(0).normal(size=size)
    identity = scipy.sparse.identity(size, format="csr")
    A = (identity[np.asarray(family.low)] - identity[np.asarray(family.high)]).tocsc()
    b = np.zeros(A.shape[0])
    (mine,) = race(ours(family, target), repeats=10)
    exact = certified(family, A, target)
    peers = [
        ("Clarabel", lambda: seconds(lambda: clarabel_sparse(A, b, target, 1e-10)), 100),
        ("OSQP", lambda: seconds(lambda: osqp_sparse(A, b, target)), 100),
    ]
    yield from compare("`project`, 2¹² lattice", mine, exact, peers)
