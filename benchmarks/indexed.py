"""Indexed families: the nearest metric, and convex regression."""

import functools
import resource
import sys

import jax.numpy as jnp
import numpy as np

import constrax as cx
from benchmarks.harness import Row, case, race, require, seconds

TOL = 1e-4


def noisy_distances(count):
    """Between random points of a square, with symmetric noise."""
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    noise = np.triu(0.1 * rng.normal(size=(count, count)), 1)
    exact = np.linalg.norm(points[:, None] - points[None], axis=-1)
    return np.abs(exact + noise + noise.T).astype("float32")


def triangle(X, i, j, k):
    return X[i, j] - X[i, k] - X[k, j]


def nearest_metric(distances):
    return cx.project(distances, cx.constraints.indexed(triangle, (len(distances),) * 3), tol=TOL)


def worst_triangle(X):
    return max((X - X[:, [k]] - X[[k]]).max() for k in range(len(X)))


@functools.cache
def triangle_fixing():
    """Brickell, Dhillon, Sra and Tropp (2008), on one half of the symmetric matrix."""
    import numba

    @numba.njit(fastmath=True)
    def solve(distances, tol):
        n, X = len(distances), distances.copy()
        corrections = np.zeros((n * (n - 1) * (n - 2) // 6, 3), X.dtype)
        third, worst = np.float32(1 / 3), np.inf
        while worst > tol:
            worst, row = 0.0, 0
            for i in range(n):
                for j in range(i + 1, n):
                    a = X[i, j]
                    for k in range(j + 1, n):
                        b, c, z = X[i, k], X[j, k], corrections[row]
                        row += 1
                        excess = max(a - b - c, b - a - c, c - a - b)
                        if excess <= 0 and z[0] + z[1] + z[2] == 0:
                            continue
                        worst = max(worst, excess)
                        step = max((a - b - c) * third, -z[0])
                        a, b, c, z[0] = a - step, b + step, c + step, z[0] + step
                        step = max((b - a - c) * third, -z[1])
                        a, b, c, z[1] = a + step, b - step, c + step, z[1] + step
                        step = max((c - a - b) * third, -z[2])
                        a, b, c, z[2] = a + step, b + step, c - step, z[2] + step
                        X[i, k], X[j, k] = b, c
                    X[i, j] = a
        return np.triu(X, 1) + np.triu(X, 1).T

    return solve


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


@case
def metric_400():
    distances, fixing = noisy_distances(400), triangle_fixing()
    fixing(distances[:3, :3].copy(), TOL)
    ours, theirs = race(lambda: nearest_metric(distances), lambda: fixing(distances, TOL))
    require(ours.value.status == cx.Status.CONVERGED, "the status")
    answers = np.asarray(ours.value.solution), theirs.value
    violations = [worst_triangle(X) for X in answers]
    require(violations[0] <= max(TOL, violations[1]), "the violation")
    require(np.abs(answers[0] - answers[1]).max() < 10 * TOL, "the same answer")
    note = "violations {:.0e} and {:.0e}".format(*violations)
    peer = "triangle fixing in Numba"
    yield Row(
        "Nearest metric, 400 points", peer, ours.best, theirs.best, 3, ours.compilation, note=note
    )


@case
def metric_1000():
    distances = noisy_distances(1000)
    result, elapsed = seconds(lambda: nearest_metric(distances))
    require(result.status == cx.Status.CONVERGED, "the status")
    require(worst_triangle(np.asarray(result.solution)) <= TOL, "the violation")
    title, note = "Nearest metric, 1,000 points", f"{len(result.multipliers.values):,} active"
    yield Row(f"{title}, with compilation", "the limit", elapsed, 180, 1, note=note)
    yield Row(f"{title}, peak memory", "the limit", peak_megabytes(), 2000, 1, unit="MB")


def noisy_bowl(count):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, 4))
    return points, np.sum(points**2, axis=1) + 0.3 * rng.normal(size=count)


def convex_fit(points, readings, **options):
    x, y = jnp.asarray(points), jnp.asarray(readings)

    def tangent_below(fit, i, j):
        return fit["value"][i] + fit["slope"][i] @ (x[j] - x[i]) - fit["value"][j]

    def loss(fit):
        return jnp.mean((fit["value"] - y) ** 2)

    start = {"value": jnp.zeros_like(y), "slope": jnp.zeros_like(x)}
    tangents = cx.constraints.indexed(tangent_below, (len(y), len(y)))
    return cx.minimize(loss, start, tangents, **options)


def convex_fit_by_cvxpy(points, readings):
    import cvxpy as cp

    value, slope = cp.Variable(len(points)), cp.Variable(points.shape)
    i, j = np.nonzero(~np.eye(len(points), dtype=bool))
    tangents = value[i] + cp.sum(cp.multiply(slope[i], points[j] - points[i]), axis=1)
    objective = cp.Minimize(cp.sum_squares(value - readings))
    cp.Problem(objective, [tangents <= value[j]]).solve(cp.CLARABEL)
    return value.value


@case
def convex_regression():
    small = noisy_bowl(200)
    ours, theirs = race(lambda: convex_fit(*small), lambda: convex_fit_by_cvxpy(*small), repeats=1)
    apart = np.abs(ours.value.solution["value"] - theirs.value).max()
    require(ours.value.status == cx.Status.CONVERGED and apart < 10 * TOL, "CVXPY's answer")
    title, note = "Convex regression, 200 points", f"fits {apart:.0e} apart"
    yield Row(
        title, "CVXPY with Clarabel", ours.best, theirs.best, None, ours.compilation, note=note
    )

    result, elapsed = seconds(lambda: convex_fit(*noisy_bowl(5000)))
    require(result.status == cx.Status.CONVERGED, "the status")
    note = f"violation {result.violation:.0e}, {len(result.multipliers.values):,} active"
    yield Row(
        "Convex regression, 5,000 points, with compilation", "the limit", elapsed, 180, note=note
    )
