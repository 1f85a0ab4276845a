"""The user's arguments, checked once and carried into the compiled programs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import oracles
from constrax._compile.inspection import has_steps, is_affine
from constrax._core import checks, rows, trees
from constrax._core.node import Node, static
from constrax._core.types import PyTree, Scalar
from constrax._linalg.precision import rounding
from constrax.constraints.base import Constraints, check_family
from constrax.constraints.polyhedra import as_polyhedron
from constrax.constraints.regions import pools
from constrax.constraints.unions import concatenate
from constrax.prox import Term
from constrax.result import Method
from constrax.sets import Set
from constrax.solver.model.members import Composite, Members
from constrax.solver.model.outcome import Limits
from constrax.solver.model.problem import Problem
from constrax.solver.model.storage import SMALL, Products

T = TypeVar("T")

MAX_STEPS = 10_000

# Near the root of each dtype's precision, which leaves room for ill-conditioning.
_DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-7}
# Newton's method usually gains these two further digits in one step.
_DEFAULT_AIM = 0.01
# A working set needs room for the rows that stay and for those that enter.
_FEWEST_SLOTS = 4
# Up to so many parameters, and so many numbers in all, a solve takes about a millisecond.
_TINY_PARAMS, _TINY_DATA = 32, 2048


class Task(Node):
    """The arguments of a solve, as a pytree. Without a loss, `params` is projected."""

    loss: Callable[..., Scalar] | None
    params: PyTree
    constraints: Constraints
    domain: Set | None
    prox: Set | Term | None
    data: PyTree
    tol: Scalar | None
    max_steps: Scalar
    watch: Any = None
    working_set: int | None = static(default=None)
    method: Method | None = static(default=None)

    @classmethod
    def checked(
        cls,
        loss: Callable[..., Scalar] | None,
        params: PyTree,
        constraints: Constraints | None,
        domain: Set | None,
        prox: Set | Term | None,
        data: PyTree,
        tol: Scalar | None,
        max_steps: Any,
        working_set: int | None = None,
        method: str | None = None,
    ) -> "Task":
        params = trees.as_floats(params)
        if trees.size(params) == 0:
            raise ValueError("params has no entries; pass an array or a pytree of arrays")
        constraints = concatenate() if constraints is None else constraints
        check_family(constraints)
        if domain is not None:
            checks.instance("domain", domain, Set, "a set from constrax.sets")
        if prox is not None:
            checks.instance("prox", prox, (Set, Term), "a term from constrax.prox, or a set")
        if tol is not None:
            checks.scalar("tol", tol, above=0, below=1)
            tol = tol if checks.is_traced(tol) else float(tol)
        checks.traceable_count("max_steps", max_steps, at_least=0)
        max_steps = max_steps if checks.is_traced(max_steps) else np.int32(max_steps)
        data = None if data is None else rows.as_arrays("data", data)
        if working_set is not None:
            working_set = max(checks.count("working_set", working_set), _FEWEST_SLOTS)
        choices = working_set, None if method is None else _method(method)
        return cls(loss, params, constraints, domain, prox, data, tol, max_steps, None, *choices)

    def staged(self, work: Callable[["Task"], T]) -> T:
        """`work` on this task with its functions traced afresh, which spares tracing the solver."""
        loss = None if self.loss is None else checks.function("loss", self.loss)
        parts = loss, self.bound(), self.domain, self.prox
        loss, family, domain, prox = oracles.staged(parts, _trace_functions, self.params, self.data)
        try:
            return work(self._replace(loss=loss, constraints=family, domain=domain, prox=prox))
        except oracles.UnstagedError:
            return work(self)

    @property
    def extra(self) -> tuple[PyTree, ...]:
        """The loss's arguments after the parameters."""
        return () if self.data is None else (self.data,)

    def bound(self) -> Constraints:
        """The constraints, given the data."""
        return self.constraints if self.data is None else self.constraints.given(self.data)

    def problem(self) -> Problem:
        """As the methods see it."""
        like = trees.working(self.params)
        members, x = Members.of(self.bound(), like), trees.flat(like)
        polyhedron = None if self.domain is None else as_polyhedron(self.domain, like)
        if self.loss is None and polyhedron is not None and polyhedron.rows:
            # For a projection, the set's own is quicker unless the active-set method can be used.
            small = x.size <= SMALL and members.whole.size(like) > 0 and not members.cones()
            polyhedron = polyhedron if small else None
        box, terms = None, [] if self.prox is None else [Composite(self.prox, None, like)]
        terms += members.cones()
        if polyhedron is not None and polyhedron.bounded:
            box = trees.flat(polyhedron.lower), trees.flat(polyhedron.upper)
        if polyhedron is None and self.domain is not None:
            terms.append(Composite(self.domain, None, like))
        problem = Problem(
            loss=None if self.loss is None else functools.partial(self._flat_loss, like),
            target=x,
            like=like,
            members=members,
            smooth=tuple(members.smooth()),
            equations=() if polyhedron is None else polyhedron.rows,
            box=box,
            composites=tuple(terms),
            derivatives=Products(),
        )
        linear, gradient = is_affine(problem.outputs, x), jax.grad(problem.objective)
        quadratic = linear and is_affine(gradient, x) and not has_steps(problem.objective, x)
        work = x.size + problem.size
        return dataclasses.replace(problem, linear=linear, quadratic=quadratic, work=work)

    def _flat_loss(self, like: PyTree, x: jax.Array) -> jax.Array:
        assert self.loss is not None
        value = self.loss(trees.unflat(x, like), *self.extra)
        if value is None or isinstance(value, tuple | list | dict) or jnp.size(value) != 1:
            shapes = jax.tree.map(jnp.shape, value)
            raise ValueError(
                f"loss must return one number, but it returned shape {shapes}; for a pair, pass "
                "has_aux=True"
            )
        return jnp.asarray(value, x.dtype).reshape(())

    def is_tiny(self) -> bool:
        """Whether compiling will take far longer than any number of solves."""
        return trees.size(self.params) <= _TINY_PARAMS and trees.size(self) <= _TINY_DATA

    def limits(self) -> Limits:
        dtype = trees.working_dtype(self.params)
        tol = jnp.asarray(_DEFAULT_TOL[dtype.name] if self.tol is None else self.tol, dtype)
        tol = jnp.maximum(tol, rounding(tol))
        aim = tol * _DEFAULT_AIM if self.tol is None else tol
        return Limits(tol, aim, jnp.asarray(self.max_steps, jnp.int32), self.watch)

    def attainable(self) -> jax.Array:
        """Whether the coarsest dtype of the parameters can hold an answer as exact as `tol`."""
        floor = max(map(rounding, jax.tree.leaves(self.params)))
        return jnp.asarray(self.tol is None or self.tol >= floor)


def _method(name: Any) -> Method:
    if not isinstance(name, str) or name.upper() not in Method.__members__:
        raise ValueError(f"method={name!r} is none of {', '.join(Method.__members__)}")
    return Method[name.upper()]


def _trace_functions(parts: tuple[Any, ...], params: PyTree, data: PyTree) -> None:
    """Calls the user's functions with each type of argument that the solver gives them."""
    loss, family, *terms = parts
    dtype, like = trees.working_dtype(params), trees.working(params)
    if loss is not None:
        loss(like, *(() if data is None else (data,)))
    family.evaluate(like)
    if any(leaf.dtype != dtype for leaf in jax.tree.leaves(params)):
        family.evaluate(params)
    for pool in pools.of(family):
        pool.whole.region.project(pool.points[0])
    for term in filter(oracles.has_functions, terms):
        term.prox(like, jnp.zeros((), dtype))
        if isinstance(term, Term):
            term.value(like)
