"""Every route through the solver: which methods are tried on a problem, and in what order."""

from typing import NamedTuple

from constrax._core import trees
from constrax._linalg.matrices import Dense
from constrax.constraints.matrices import Linear
from constrax.constraints.unions import members_of
from constrax.result import Method
from constrax.sets.boxes import Box
from constrax.solver.generation import scenarios
from constrax.solver.methods import (
    active_set,
    admm,
    augmented,
    closed_form,
    dual_gradient,
    handoff,
    interior,
)
from constrax.solver.methods.first_order import hildreth, pdhg
from constrax.solver.model.outcome import Solve
from constrax.solver.model.problem import Problem, Storage
from constrax.solver.model.storage import (
    FEW_ENTRIES,
    MOST_ENTRIES,
    SMALL,
    is_cheap_to_store,
    slots_for,
)
from constrax.solver.model.task import Task

METHODS: dict[Method, Solve] = {
    Method.CLOSED_FORM: closed_form.solve,
    Method.INTERIOR_POINT: interior.solve,
    Method.AUGMENTED_LAGRANGIAN: augmented.solve,
    Method.ACTIVE_SET: active_set.solve,
    Method.DUAL_GRADIENT: dual_gradient.solve,
    Method.ADMM: admm.solve,
    Method.HILDRETH: hildreth.solve,
    Method.PDHG: pdhg.solve,
    Method.PIQP: handoff.solve,
}

# Dense factors are the last resort up to so many variables.
_MAX_DENSE = 4096
# A sample of so many scenarios for each variable, and at least so many, shows a tail's curvature.
_SCENARIOS_PER_VARIABLE, _LEAST_SCENARIOS = 24, 512
# A scan of very many rows costs more than a larger working set, which saves scans.
_ROWS_PER_SLOT, _MOST_EXTRA_SLOTS = 800, 2048
# A working set pays if the rows outnumber its slots by this factor, for a small problem or a large.
_WORTHWHILE_IF_SMALL, _WORTHWHILE_IF_LARGE = 2, 8
# The interior-point method takes all rows if J W Jᵀ is at most so many multiplications, about 1 ms.
_CHEAP_GRAM = 2**25
# Sparse factors come first if they take at most so many multiplications, about a second.
_CHEAP_FACTORS = 2**33
# They also do if their band is at most so many times the root of their order, as on a plane mesh.
# A good order then needs far less than a banded one, and conjugate gradients are slow.
_MESH_BAND = 4
# Before factors, conjugate gradients get so many products a step: about one factorisation's cost.
_FEW_PRODUCTS = 250
# Beyond so many entries in its matrix, a batch is no faster by dense algebra than by a working set.
_MOST_BATCHED_ENTRIES = 2**20
# With fewer variables, Newton steps are cheap, and give more digits than a first-order method.
_FEWEST_FOR_FIRST_ORDER = 256


class Stage(NamedTuple):
    """One attempt at a problem.

    Attributes:
        slots: The size of its working set; None for all rows.
        max_products: See `Problem`.
        scenarios: How many of each tail it holds at a time; None for all.
    """

    method: Method
    storage: Storage = Storage.MATRIX_FREE
    slots: int | None = None
    max_products: int | None = None
    scenarios: int | None = None

    @property
    def certifies(self) -> bool:
        """Whether it may find the problem infeasible or unbounded."""
        return self.method is Method.AUGMENTED_LAGRANGIAN


def of(problem: Problem, task: Task, sparse_cost: float | None) -> tuple[Stage, ...]:
    """The stages for one problem. Each runs only if the one before it has stalled.

    Args:
        problem: What is to be solved.
        task: Has the user's method and size of the working set.
        sparse_cost: The multiplications of a sparse factorisation; None if there is none.
    """
    stages = _automatic(problem, task.working_set, sparse_cost)
    if task.method is None:
        return stages
    offered = [stage for stage in stages if not stage.max_products] + _unplanned(problem, stages)
    chosen = [stage for stage in offered if stage.method is task.method]
    if not chosen:
        names = ", ".join(sorted({stage.method.name for stage in offered}))
        raise ValueError(f"method={task.method.name} does not suit this problem; these do: {names}")
    # A working set may prove too small, so a stage on all rows stays behind it.
    return tuple(chosen[: 2 if chosen[0].slots or chosen[0].scenarios else 1])


def _automatic(
    problem: Problem, requested: int | None, sparse_cost: float | None
) -> tuple[Stage, ...]:
    if problem.has_closed_form:
        return (Stage(Method.CLOSED_FORM),)
    if problem.points:
        return _for_regions(problem, requested)
    stages = _without_sparsity(problem, requested)
    if sparse_cost is None:
        return *_for_tails(problem), *stages
    # An exported program can call nothing on the host, and so has only the last of these.
    last = Storage.DENSE if is_cheap_to_store(problem) else Storage.MATRIX_FREE
    sparse = (
        *[Stage(Method.PIQP, Storage.SPARSE)] * problem.quadratic,
        Stage(Method.INTERIOR_POINT, Storage.SPARSE),
        *[Stage(Method.AUGMENTED_LAGRANGIAN, Storage.SPARSE)] * (last is not Storage.DENSE),
        Stage(Method.AUGMENTED_LAGRANGIAN, last),
    )
    # Most large projections end in their first stage, and so need no patterns.
    if problem.projection:
        return stages[0], *sparse
    if sparse_cost <= max(_CHEAP_FACTORS, (_MESH_BAND * (problem.target.size + problem.rows)) ** 2):
        return sparse
    slots = _slots(problem, requested)
    return Stage(Method.AUGMENTED_LAGRANGIAN, slots=slots, max_products=_FEW_PRODUCTS), *sparse


def _unplanned(problem: Problem, planned: tuple[Stage, ...]) -> list[Stage]:
    """The stages that can solve a problem, and run only if the user names their method."""
    if problem.points:
        return []
    storage = Storage.DENSE if _fits(problem, problem.size) else Storage.MATRIX_FREE
    stages = [Stage(Method.AUGMENTED_LAGRANGIAN, storage)]
    if not problem.terms:
        stages.append(Stage(Method.INTERIOR_POINT, storage))
    if planned[0] == Stage(Method.ACTIVE_SET, Storage.DENSE) and not problem.equations:
        stages.append(Stage(Method.ADMM, Storage.DENSE))
    return stages


def _fits(problem: Problem, height: int) -> bool:
    """Whether dense factors can be had, with a Jacobian of so many rows."""
    return problem.target.size <= _MAX_DENSE and height * problem.target.size <= MOST_ENTRIES


def _without_sparsity(problem: Problem, requested: int | None) -> tuple[Stage, ...]:
    width, height = problem.target.size, problem.size
    small, slots = width <= SMALL, _slots(problem, requested)
    polyhedral = problem.identity_hessian and not problem.terms and small and height > 0
    fits = _fits(problem, height - problem.rows + (slots or problem.rows))

    stages = []
    if not small and not slots and dual_gradient.suits(problem):
        stages.append(Stage(Method.DUAL_GRADIENT))
    elif polyhedral and fits:
        stages.append(Stage(Method.ACTIVE_SET, Storage.DENSE, slots))
    elif not requested and not problem.terms and small and height * width**2 <= _CHEAP_GRAM:
        slots = None
    elif fits and not small:
        stages.append(Stage(Method.AUGMENTED_LAGRANGIAN, slots=slots, max_products=_FEW_PRODUCTS))
    if slots:
        storage = Storage.DENSE if fits else Storage.MATRIX_FREE
        stages.append(Stage(Method.AUGMENTED_LAGRANGIAN, storage, slots))
        fits &= height * width <= FEW_ENTRIES
    storage = Storage.DENSE if fits else Storage.MATRIX_FREE
    if fits and not problem.terms and not polyhedral:
        stages.append(Stage(Method.INTERIOR_POINT, storage))
    stages.append(Stage(Method.AUGMENTED_LAGRANGIAN, storage))
    # With products alone the interior-point method is slow, but it never leaves the box.
    if not fits and not problem.terms and problem.box is not None and not problem.quadratic:
        stages.append(Stage(Method.INTERIOR_POINT, storage))
    return tuple(stages)


def _for_tails(problem: Problem) -> list[Stage]:
    """A stage on some scenarios, if they are many."""
    slots = max(_SCENARIOS_PER_VARIABLE * problem.target.size, _LEAST_SCENARIOS)
    if not scenarios.banded(problem, _WORTHWHILE_IF_SMALL * slots):
        return []
    tails = scenarios.banded(problem, slots)
    fits = _fits(problem, problem.size - sum(tail.size - slots for tail in tails))
    storage = Storage.DENSE if fits else Storage.MATRIX_FREE
    return [Stage(Method.AUGMENTED_LAGRANGIAN, storage, scenarios=slots)]


def _for_regions(problem: Problem, requested: int | None) -> tuple[Stage, ...]:
    """Only a stage with a working set searches. The last, on all rows of the pools, finds rays."""
    width, fits = problem.target.size, _fits(problem, problem.size)
    last = Stage(Method.AUGMENTED_LAGRANGIAN, Storage.DENSE if fits else Storage.MATRIX_FREE)
    stages = last._replace(slots=region_slots(width, requested)), last
    if not fits or problem.terms:
        return stages
    return stages[0]._replace(method=Method.INTERIOR_POINT), *stages


def region_slots(width: int, requested: int | None) -> int:
    """The size of the working set of a problem with a region, and with so many variables."""
    # A point at which a region binds may be held as two, one on either side.
    return requested or min(slots_for(2 * width), _MAX_DENSE)


def _slots(problem: Problem, requested: int | None) -> int | None:
    """The size of the working set; None if the rows are too few for one."""
    width, height = problem.target.size, problem.rows
    if requested:
        return requested if height > requested else None
    slots = max(slots_for(width), min(height // _ROWS_PER_SLOT, _MOST_EXTRA_SLOTS))
    factor = _WORTHWHILE_IF_SMALL if width <= SMALL else _WORTHWHILE_IF_LARGE
    return slots if height > slots * factor else None


def is_batched_apart(task: Task) -> bool:
    """Whether `vmap` of this task takes `for_batch`: a projection onto a small dense polyhedron."""
    members, width = members_of(task.constraints), trees.size(task.params)
    return (
        task.loss is None
        and task.method in (None, Method.ADMM, Method.ACTIVE_SET)
        and (task.domain is None or type(task.domain) is Box)
        and all(type(m) is Linear and isinstance(m.matrix, Dense) for m in members)
        and width <= SMALL
        and 0 < width * task.constraints.size(task.params) <= _MOST_BATCHED_ENTRIES
    )


def for_batch(method: Method | None, *, shared: bool) -> tuple[Stage, ...]:
    """The first stage is for all members, and the others for one at a time that it leaves.

    `shared` says whether all members have the same matrix.
    """
    methods = (Method.ADMM,) * shared + (Method.ACTIVE_SET, Method.AUGMENTED_LAGRANGIAN)
    return tuple(Stage(method, Storage.DENSE) for method in ([method] if method else methods))


class Rounds(NamedTuple):
    """How an indexed family's relaxations are solved by a first-order method.

    Attributes:
        pause: A round ends once its error has fallen by this factor.
        idle_rounds: A slack row stays for so many rounds.
        first_steps: The most steps of an early round. Later ones may double the total.
    """

    stage: Stage
    pause: float
    idle_rounds: int
    first_steps: int


_HILDRETH = Rounds(Stage(Method.HILDRETH), pause=0.3, idle_rounds=0, first_steps=4)
# Variables that the loss ignores drift back across a row that is dropped soon. In convex regression
# they then grow without end.
_PDHG = Rounds(Stage(Method.PDHG), pause=0.01, idle_rounds=5, first_steps=50)


def may_be_first_order(task: Task, *, affine: bool) -> bool:
    """Whether to look at the loss, given that all members are grids of `affine`, sparse rows."""
    return affine and trees.size(task.params) >= _FEWEST_FOR_FIRST_ORDER


def for_grids(
    method: Method | None, *, separable: bool, spherical: bool
) -> tuple[Rounds | None, ...]:
    """The ways in which relaxations are solved. The last, None, gives each its own plan.

    Args:
        method: The user's.
        separable: Whether a first-order method may be used, and the loss is `Separable`.
        spherical: Whether its curvatures are also equal.
    """
    rules = (_HILDRETH,) * (separable and spherical) + (_PDHG,) * separable
    if method is None:
        return *rules, None
    return tuple(rule for rule in rules if rule.stage.method is method) or (None,)
