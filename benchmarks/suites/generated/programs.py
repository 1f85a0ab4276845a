"""Convex programs whose answer or verdict is known by construction, in NumPy.

    min ½‖B z‖² + Σ h log cosh z + q · z   subject to   lower <= A z <= upper,   low <= z <= high,

with second-order cones or a cylinder beside the rows. An entropy Σ z log z may be added, and a
projection has the loss ½‖z‖² + q · z. A solution and its multipliers are chosen first, and the
bounds and q are made to fit. The entries are small multiples of ¼, so that rows which depend on
each other do so exactly in either precision.
"""

import dataclasses

import numpy as np

KINDS = "feasible", "degenerate", "ill-conditioned", "infeasible", "unbounded"
# A sparse row has so many neighbouring entries. It uses half, so that a sum of rows fits too.
BAND = 6
CONES = 3
# The rows that contradict the last one, and the variables of an ill-conditioned chain.
CONFLICT, CHAIN = 3, 6


@dataclasses.dataclass
class Program:
    """Matrices are their entries, in the places that `columns` names.

    Attributes:
        loss: "lp", "qp", "cone", "smooth", "entropy" or "nearest".
        cones: C and d, with each C[k] z − d[k] in the second-order cone.
        cylinder: Weights, a centre and a bound, with Σ weights (z − centre)² <= bound.
        active: The gradients of the constraints that have multipliers.
        curvature: The Hessian of the constraints, times their multipliers.
    """

    loss: str
    kind: str
    columns: np.ndarray
    A: np.ndarray
    B: np.ndarray
    h: np.ndarray
    solution: np.ndarray
    q: np.ndarray = None
    lower: np.ndarray = None
    upper: np.ndarray = None
    low: np.ndarray = None
    high: np.ndarray = None
    cones: tuple = ()
    cylinder: tuple = ()
    active: list = dataclasses.field(default_factory=list)
    curvature: np.ndarray | float = 0.0

    def times(self, entries, z):
        return np.sum(entries * z[self.columns[: len(entries)]], axis=1)

    def transposed_times(self, entries, y):
        places = self.columns[: len(entries)].ravel()
        return np.bincount(places, (entries * y[:, None]).ravel(), self.solution.size)

    def dense(self, entries, rows=slice(None)):
        chosen, places = entries[rows], self.columns[: len(entries)][rows]
        matrix = np.zeros((len(chosen), self.solution.size))
        np.put_along_axis(matrix, places, chosen, axis=1)
        return matrix

    def objective(self, z):
        if self.loss == "nearest":
            return np.sum((z + self.q) ** 2) / 2
        entropy = z @ np.log(np.maximum(z, 1e-300)) if self.loss == "entropy" else 0
        soft = self.h @ (np.logaddexp(z, -z) - np.log(2))
        return np.sum(self.times(self.B, z) ** 2) / 2 + soft + entropy + self.q @ z

    def gradient(self, z):
        """Without q."""
        if self.loss == "nearest":
            return z
        entropy = np.log(z) + 1 if self.loss == "entropy" else 0
        return self.transposed_times(self.B, self.times(self.B, z)) + self.h * np.tanh(z) + entropy

    def hessian(self):
        """That of the Lagrangian, at the solution."""
        z, B = self.solution, self.dense(self.B)
        if self.loss == "nearest":
            return np.eye(z.size)
        diagonal = self.h * (1 - np.tanh(z) ** 2) + (1 / z if self.loss == "entropy" else 0)
        return B.T @ B + np.diag(diagonal) + self.curvature

    def violation(self, z):
        """The largest of any constraint, over the size of its terms."""
        size, rows = np.maximum(np.abs(z), 1), self.times(self.A, z)
        terms = np.maximum(self.times(np.abs(self.A), size), 1)
        excess = [np.maximum(rows - self.upper, self.lower - rows) / terms]
        excess.append(np.maximum(z - self.high, self.low - z) / size)
        if self.cones:
            u = self.cones[0] @ z - self.cones[1]
            terms = np.sum(np.abs(self.cones[0]) @ size, axis=1)
            excess.append((np.linalg.norm(u[:, 1:], axis=1) - u[:, 0]) / terms)
        if self.cylinder:
            weights, centre, bound = self.cylinder
            excess.append([weights @ (z - centre) ** 2 / bound - 1])
        return np.concatenate(excess).max(initial=0)


def kinds(loss):
    """Those that a program with this loss can be."""
    if loss == "entropy":
        return "feasible", "degenerate", "infeasible"
    return KINDS[:-1] if loss == "nearest" else KINDS


def generate(loss, kind, shape, seed, variant=0, *, sparse=False, boxed=False):
    """A program with `shape` rows and variables. Its variants share their matrices."""
    fixed, rng = np.random.default_rng(seed), np.random.default_rng([seed, variant])
    height, width = shape
    columns = np.tile(np.arange(width), (max(shape), 1))
    if sparse:
        columns = np.arange(BAND) + np.arange(max(shape))[:, None] % (width - BAND + 1)
    A, B = _entries(fixed, columns[:height], sparse), _entries(fixed, columns[:width], sparse)
    if sparse:
        # The last row must be able to hold a sum of the rows of `_conflict`, and the first a chain.
        columns[height - 1] = columns[CHAIN + 1]
        columns[:CHAIN] = columns[0]
        B[:, 0] += 4
        A[:CHAIN], B[:CHAIN] = fixed.permuted([A[:CHAIN], B[:CHAIN]], axis=2)
    h = fixed.integers(1, 5, width) * (loss == "smooth") / 2
    z = rng.integers(-8, 9, width) / 4
    if loss == "entropy":
        z = np.exp(-rng.exponential(3, width))
    program = Program(loss, kind, columns, A, B * (loss in ("qp", "smooth")), h, z)
    program.low, program.high = np.full((2, width), np.inf) * [[-1], [1]]

    ray = np.zeros(width)
    # Half of the infeasible programs have a ray of descent too.
    if kind == "unbounded" or (kind == "infeasible" and seed % 2 and loss in ("lp", "qp", "cone")):
        ray = _open_along_a_ray(program, fixed)
    if kind == "degenerate":
        _repeat_rows(program)
    if kind == "ill-conditioned":
        _set_a_chain_apart(program, fixed)
    force = _constrain(program, rng, ray, boxed)
    program.q = -program.gradient(program.solution) - force
    if kind == "ill-conditioned":
        _pull_the_chain(program)
    if ray.any():
        program.q -= ray * np.ceil(program.q @ ray / (ray @ ray) + 0.25)
    if kind == "infeasible":
        _conflict(program, fixed, rng)
    return program


def _entries(rng, columns, sparse):
    entries = rng.integers(1, 9, columns.shape) * rng.choice([-0.25, 0.25], columns.shape)
    if sparse:
        entries[:, BAND // 2 :] = 0
    return entries


def _open_along_a_ray(program, rng):
    """Makes the loss linear along a direction, and each row parallel to it or falling."""
    width = program.solution.size
    ray = rng.choice([-1.0, 0, 1], width)
    ray[:2] = 1, 0
    parallel = np.flatnonzero(rng.random(len(program.A)) < 0.2)
    for entries, rows in (program.A, parallel), (program.B, np.arange(width)):
        along = ray[program.columns[rows]]
        first = np.argmax(along != 0, axis=1)
        entries[rows, first] -= program.times(entries, ray)[rows] * along[range(len(rows)), first]
    program.A *= np.where(program.times(program.A, ray) > 0, -1, 1)[:, None]
    program.h *= ray == 0
    return ray


def _repeat_rows(program):
    """Some rows become multiples of their neighbours, and one is 0."""
    A, columns = program.A, program.columns
    for row in range(0, min(len(A) - 2, 12), 3):
        A[row] = 2 * np.roll(A[row + 1], columns[row + 1, 0] - columns[row, 0])
    A[-1] = 0


def _set_a_chain_apart(program, rng):
    """The first variables are in the first rows alone: z₀ >= 1, and each a multiple of the last.

    So the answer is far out. With the rows turned round, a linear loss falls for as far.
    """
    growth = rng.choice([2.0, 4, 8, 16])
    for entries in program.A, program.B:
        entries[program.columns[: len(entries)] < CHAIN] = 0
    program.h[:CHAIN] = 0
    rows = np.eye(CHAIN, k=-1) * growth - np.eye(CHAIN)
    program.A[:CHAIN], program.B[:CHAIN] = 0, 0
    turned = program.loss != "nearest" and rng.random() < 0.5
    program.A[:CHAIN, :CHAIN] = -rows if turned else rows
    program.solution[:CHAIN] = growth ** np.arange(CHAIN)


def _pull_the_chain(program):
    """Towards 0, or outwards if the rows are turned round."""
    program.q[:CHAIN] = 0
    if program.loss != "nearest":
        program.q[CHAIN - 1] = -program.A[0, 0] / program.solution[CHAIN - 1]


def _constrain(program, rng, ray, boxed):
    """Sets all bounds so that the solution is feasible. Gives Σ multiplier · gradient there."""
    z, height, width = program.solution, len(program.A), program.solution.size
    chain = CHAIN * (program.kind == "ill-conditioned")
    free = np.arange(width) >= chain
    degenerate = program.kind == "degenerate"

    rows = program.times(program.A, z)
    slack = rng.integers(1, 9, (2, height)) / 4
    program.lower, program.upper = rows - slack[0], rows + slack[1]
    falling = program.times(program.A, ray) < 0
    program.lower[(rng.random(height) < 0.7) | falling] = -np.inf
    count = min(height - chain, 2 * width if degenerate else (width - chain) // 3)
    tight = np.r_[:chain, chain + rng.choice(height - chain, count, replace=False)]
    program.upper[tight] = rows[tight]
    equal = tight[chain:][: count // 4]
    program.lower[equal[~falling[equal]]] = rows[equal[~falling[equal]]]
    program.lower[:chain] = -np.inf
    y = np.zeros(height)
    y[tight] = rng.integers(0 if degenerate else 1, 5, len(tight)) / 2
    # A point to project may lie a hundred times as far away as the set is wide.
    y *= rng.choice([1, 1, 64]) if program.loss == "nearest" else 1
    force = program.transposed_times(program.A, y)
    program.active = [program.dense(program.A, tight)] if width <= 500 else []

    if program.loss == "entropy":
        program.low[:] = 0
    elif boxed:
        program.low = np.where(free & (ray >= 0), z - rng.integers(1, 9, width) / 2, -np.inf)
        program.high = np.where(free & (ray <= 0), z + rng.integers(1, 9, width) / 2, np.inf)
        pinned = np.isfinite(program.low) & (rng.random(width) < 0.15)
        program.low[pinned] = z[pinned]
        force -= pinned
        program.active += [np.eye(width)[pinned]] if width <= 500 else []
    if program.loss == "cone":
        force += _add_cones(program, rng, ray, free)
    if program.loss == "smooth":
        weights, offset = 1.0 * (free & (ray == 0)), rng.choice([-1, -0.5, 0.5, 1], width)
        program.cylinder = weights, z - offset, weights @ offset**2
        program.active.append(2 * weights * offset)
        program.curvature = np.diag(weights)
        force += weights * offset
    return force


def _add_cones(program, rng, ray, free):
    """The solution is on the edge of all but the last, at a multiple of (5, 3, 4)."""
    z = program.solution
    C = rng.integers(-4, 5, (CONES, 3, z.size)) * free / 4
    if ray.any():
        along = C @ ray
        C[:, 0, 0] += np.ceil(np.linalg.norm(along[:, 1:], axis=1) + 0.25) - along[:, 0]
    u = np.array([5.0, 3, 4]) * rng.choice([0.25, 0.5], (CONES, 1))
    u[-1, 0] += 1
    program.cones = C, C @ z - u
    normals, across = np.array([-5.0, 3, 4]) @ C[:-1] / 4, np.array([0, 0.8, -0.6]) @ C[:-1]
    program.active.append(normals)
    program.curvature = across.T @ (across * 1.25 / u[:-1, :1])
    return normals.sum(axis=0)


def _conflict(program, fixed, rng):
    """The last row becomes minus a sum of constraints, with a bound that contradicts theirs."""
    chosen = slice(CHAIN + 1, CHAIN + 1 + CONFLICT)
    weights = fixed.integers(1, 4, CONFLICT)
    row, bound = weights @ program.dense(program.A, chosen), weights @ program.upper[chosen]
    if program.cones:
        dual = np.array([-2.0, 1, -1])
        row += dual @ program.cones[0][0]
        bound += dual @ program.cones[1][0]
    if program.cylinder and fixed.random() < 0.5:
        place, (_, centre, square) = program.columns[len(program.A) - 1, 1], program.cylinder
        row, bound = 1.0 * (np.arange(row.size) == place), centre[place] + np.sqrt(square)
    if program.loss == "entropy" and fixed.random() < 0.5:
        # Moments that no positive vector has.
        row, bound = -np.abs(row), 0
    program.A[-1] = -row[program.columns[len(program.A) - 1]]
    program.lower[-1], program.upper[-1] = -np.inf, -bound - rng.choice([0.25, 1, 4])
