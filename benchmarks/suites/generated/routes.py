"""Posing a generated program to constrax, in each way that a user might."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import constrax as cx
from benchmarks.suites.generated import programs

MEMBERS = 4
# A large case that takes longer counts as one without a verdict.
SECONDS = 20


class Form(NamedTuple):
    """All that selects a compiled program. The cases of one form differ in their values alone.

    Attributes:
        shape: The rows and the variables.
        rows: "numpy", "jax" or "sparse" for a matrix; "closed" for a function that closes over
            arrays; or "indexed".
        route: "eager", "jit", "vmap", "shared" for `vmap` with one matrix, "warm" or "jvp".
    """

    loss: str
    shape: tuple[int, int]
    dtype: str
    rows: str = "numpy"
    route: str = "eager"
    boxed: bool = False

    def __str__(self):
        words = self.loss, "{}x{}".format(*self.shape), self.dtype, self.rows, self.route
        return "-".join(words + ("boxed",) * self.boxed)

    @property
    def sparse(self):
        return self.rows != "numpy" and self.rows != "jax" and self.shape[1] > 32


class Case(NamedTuple):
    """A program, the unit of each of its variables, and its arrays in those units."""

    program: programs.Program
    units: np.ndarray
    arrays: dict


def case(form, seed, variant=0):
    """Every other case of each kind is in other units, which are powers of 2."""
    kinds = programs.kinds(form.loss)
    kind, rescaled = kinds[seed % len(kinds)], seed // len(kinds) % 2
    options = {"sparse": form.sparse, "boxed": form.boxed}
    program = programs.generate(form.loss, kind, form.shape, seed // len(kinds), variant, **options)
    rng, (height, width) = np.random.default_rng(seed), form.shape

    def powers(most, size=()):
        return 2.0 ** (rescaled * rng.integers(-most, most + 1, size))

    # The manual promises a unit for each variable only to the methods that store derivatives.
    apart = form.loss in ("lp", "qp") and width <= 400 and form.rows != "indexed"
    units, of_rows = powers(6) * powers(4 * apart, width), powers(10, height)
    columns = program.columns[:height]
    arrays = {
        "A": program.A * of_rows[:, None] / units[columns],
        "lower": program.lower * of_rows,
        "upper": program.upper * of_rows,
        "box": (program.low * units, program.high * units),
        "B": program.B,
        "h": program.h,
        "q": program.q,
        "units": units,
        "weight": powers(10),
        "cones": program.cones and (program.cones[0] / units, program.cones[1]),
        "cylinder": program.cylinder,
    }
    convert = np.asarray if form.rows in ("numpy", "sparse") else jnp.asarray
    arrays = jax.tree.map(lambda array: convert(array, form.dtype), arrays)
    return Case(program, units, arrays)


def posed(form, columns, arrays):
    """The loss, the first guess or the point to project, the constraints and the domain."""
    B, h, q, units, weight = (arrays[name] for name in ("B", "h", "q", "units", "weight"))

    def loss(x):
        if form.loss == "nearest":
            return jnp.sum((x + q * units) ** 2) / 2
        z = x / units
        value = q @ z
        if form.loss in ("qp", "smooth"):
            value += jnp.sum(_times(form, B, columns, z) ** 2) / 2
        if form.loss == "smooth":
            value += h @ (jnp.logaddexp(z, -z) - np.log(2))
        return weight * (value + z @ jnp.log(z) if form.loss == "entropy" else value)

    families = [_rows(form, columns[: form.shape[0]], arrays)]
    if form.loss == "cone":
        C, d = arrays["cones"]
        families.append(cx.constraints.in_set(C, cx.sets.second_order_cone(), offset=d))
    if form.loss == "smooth":
        weights, centre, bound = arrays["cylinder"]
        families.append(
            cx.constraints.inequality(lambda x: weights @ (x / units - centre) ** 2 - bound)
        )
    domain = cx.sets.box(*arrays["box"]) if form.boxed or form.loss == "entropy" else None
    start = {"nearest": -q * units, "entropy": units}.get(form.loss, 0 * units)
    return loss, start, cx.constraints.concatenate(*families), domain


def _times(form, entries, columns, z):
    return jnp.sum(entries * z[columns[: len(entries)]], axis=1) if form.sparse else entries @ z


def _rows(form, columns, arrays):
    A, lower, upper = arrays["A"], arrays["lower"], arrays["upper"]
    if form.rows == "sparse":
        starts = np.arange(len(A) + 1) * A.shape[1]
        A = scipy.sparse.csr_array((A.ravel(), columns.ravel(), starts), form.shape)
    if form.rows in ("numpy", "jax", "sparse"):
        return cx.constraints.linear(A, lower, upper)
    bounds = jnp.stack([-lower, upper], axis=1)
    absent, bounds = jnp.isinf(bounds).astype(A.dtype), jnp.nan_to_num(bounds, posinf=0)
    signs = jnp.array([-1, 1], A.dtype)
    if form.rows == "indexed":
        places = jnp.asarray(columns)

        def row(x, i, side):
            excess = signs[side] * (A[i] @ x[places[i]]) - bounds[i, side]
            return jnp.where(absent[i, side] < 0.3, excess, -1)

        return cx.constraints.indexed(row, bounds.shape)

    # With ones in place of the arrays, each of these three steps would wipe the rows out.
    size = jnp.exp2(jnp.ceil(jnp.log2(jnp.abs(A).max(axis=1, keepdims=True) + 1e-30)))
    complement, base = 1 - A / size, jnp.full_like(size, 3)

    def rows(x):
        outputs = _times(form, (1 - complement) * size, columns, x)
        excess = jnp.log(base) * (signs[None] * outputs[:, None] - bounds)
        return jnp.where(absent < 0.3, excess, -1)

    return cx.constraints.inequality(rows)


def solve(form, columns, arrays, **options):
    loss, start, family, domain = posed(form, columns, arrays)
    if form.loss == "nearest":
        return cx.project(start, family, domain=domain, **options)
    return cx.minimize(loss, start, family, domain=domain, **options)


def check(form, case, result, multipliers):
    """`check_optimality` of a result, with its multipliers or without."""
    loss, _, family, domain = posed(form, case.program.columns, case.arrays)
    given = result.multipliers if multipliers else None
    return cx.check_optimality(loss, result.solution, family, multipliers=given, domain=domain)


def direction(width):
    """The change of q along which a solution is differentiated."""
    return np.cos(np.arange(width))


def answers(form, seed):
    """Cases, each with its result and, if the route differentiates, the change of its solution."""
    if form.route in ("vmap", "shared"):
        shared = form.route == "shared"
        seeds = [(seed, i) if shared else (seed * MEMBERS + i, 0) for i in range(MEMBERS)]
        cases = [case(form, *pair) for pair in seeds]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(c.arrays for c in cases))
        results = _compiled(form)(stacked | {"A": cases[0].arrays["A"]} if shared else stacked)
        return [(c, jax.tree.map(lambda v, i=i: v[i], results), None) for i, c in enumerate(cases)]
    posed_case = case(form, seed)
    columns, arrays = posed_case.program.columns, posed_case.arrays
    if form.route == "warm":
        earlier = solve(form, columns, case(form, seed, variant=1).arrays)
        return [(posed_case, solve(form, columns, arrays, warm_start=earlier), None)]
    if form.route == "eager":
        limit = SECONDS if form.shape[1] > 1000 else None
        return [(posed_case, solve(form, columns, arrays, time_limit=limit), None)]
    found = _compiled(form)(arrays)
    return [(posed_case, *(found if form.route == "jvp" else (found, None)))]


@functools.cache
def _compiled(form):
    one = functools.partial(solve, form, case(form, 0).program.columns)

    def differentiated(arrays):
        def solution(q):
            result = one(arrays | {"q": q})
            return result.solution, result

        change = jnp.asarray(direction(form.shape[1]), form.dtype)
        _, moved, result = jax.jvp(solution, (arrays["q"],), (change,), has_aux=True)
        return result, moved

    axes = dict.fromkeys(case(form, 0).arrays, 0) | {"A": None}
    mapped = {"jit": one, "vmap": jax.vmap(one), "shared": jax.vmap(one, (axes,))}
    return jax.jit(mapped.get(form.route, differentiated))
