"""A problem as the solver sees it: min f(x) + Σ hⱼ(x) with lower <= c(x) <= upper, x a vector."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, OnPart
from constrax.constraints.functions import PerRow
from constrax.constraints.lattices import Pairs
from constrax.constraints.matrices import Linear
from constrax.constraints.unions import Union
from constrax.prox import Term
from constrax.sets import Set
from constrax.solver import operators
from constrax.solver.members import Members
from constrax.solver.operators import Operator
from constrax.solver.tallies import peak, total


class Point(NamedTuple):
    """A primal-dual point: x, a multiplier for each row, and a subgradient of each hⱼ."""

    x: jax.Array
    multipliers: jax.Array
    normals: tuple[jax.Array, ...]


class Local(NamedTuple):
    """The functions' values at one x."""

    loss: jax.Array
    gradient: jax.Array
    output: jax.Array
    lower: jax.Array
    upper: jax.Array

    def finite(self) -> jax.Array:
        return jnp.isfinite(self.loss + peak(self.gradient) + peak(self.output))

    def violations(self) -> jax.Array:
        """How far each output is above its upper bound or, negative, below its lower one."""
        return self.output - jnp.clip(self.output, self.lower, self.upper)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The functions of one solve. It lives within a trace and is no pytree.

    Attributes:
        loss: f. None stands for ½‖x − target‖².
        target: The point to project.
        family: The smooth constraints c.
        terms: The hⱼ. The answer is passed through their proximal maps in this order.
        like: A tree shaped like the parameters.
        linear: Whether c is affine.
        work: The number of parameters and rows, working set or not.
        direct: Whether derivatives are stored as matrices.
        present: Of a working set, the slots that hold a row.
        matrix: The Jacobian, if it is stored and constant.
    """

    loss: Callable[[jax.Array], jax.Array] | None
    target: jax.Array
    family: Constraints
    terms: tuple[Set | Term, ...]
    like: PyTree
    linear: bool
    work: int
    direct: bool = False
    present: jax.Array | None = None
    matrix: jax.Array | None = None

    @property
    def height(self) -> int:
        return self.family.size(self.like)

    @property
    def projection(self) -> bool:
        return self.loss is None

    @property
    def only_sets(self) -> bool:
        return all(isinstance(term, Set) for term in self.terms)

    def tree(self, x: jax.Array) -> PyTree:
        return trees.unflat(x, self.like)

    def objective(self, x: jax.Array) -> jax.Array:
        return jnp.sum((x - self.target) ** 2) / 2 if self.loss is None else self.loss(x)

    def outputs(self, x: jax.Array) -> jax.Array:
        return self._held(self.family.evaluate(self.tree(x)).output, 0)

    def at(self, x: jax.Array) -> Local:
        rows = self.family.evaluate(self.tree(x))
        lower, upper = rows.bounds()
        if self.loss is None:
            loss, gradient = total((x - self.target) ** 2) / 2, x - self.target
        else:
            loss, gradient = jax.value_and_grad(self.loss)(x)
        return Local(
            loss,
            gradient,
            self._held(rows.output, 0),
            self._held(lower, -jnp.inf),
            self._held(upper, jnp.inf),
        )

    def _held(self, vector: jax.Array, otherwise: float) -> jax.Array:
        return vector if self.present is None else jnp.where(self.present, vector, otherwise)

    def prox(self, index: int, x: jax.Array, step: Scalar) -> jax.Array:
        return trees.flat(self.terms[index].prox(self.tree(x), step))

    def term_value(self, index: int, x: jax.Array) -> Scalar:
        """hⱼ at a point that its proximal map returned."""
        term = self.terms[index]
        return 0.0 if isinstance(term, Set) else term.value(self.tree(x))

    def total(self, loss: jax.Array, x: jax.Array) -> jax.Array:
        return loss + sum(self.term_value(j, x) for j in range(len(self.terms)))

    def restricted(self, indices: jax.Array, present: jax.Array) -> "Problem":
        """The problem with only some of its rows."""
        family = self.family.subset(indices, self.like)
        return dataclasses.replace(self, family=family, present=present)

    def stored(self, x: jax.Array) -> "Problem":
        """The same problem, with derivatives as matrices."""
        matrix = self._jacobian_matrix(x) if self.linear else None
        return dataclasses.replace(self, direct=True, matrix=matrix)

    def _jacobian_matrix(self, x: jax.Array) -> jax.Array:
        height, width = self.height, x.size
        if height == 0:
            return jnp.zeros((0, width), x.dtype)
        by_rows = all(isinstance(leaf, Linear | Pairs | PerRow) for leaf in self._innermost())
        # Products leave the rows of a whole family on their devices; picking rows would not.
        if self.present is None or not by_rows:
            columns = operators.tabulate(jax.linearize(self.outputs, x)[1], x, self.work)
            return operators.finite(columns.T)

        def gradient(index: jax.Array) -> jax.Array:
            _, pullback = self.family.subset(index[None], self.like).linearize(self.tree(x))
            return trees.flat(pullback(jnp.ones(1, x.dtype)))

        rows = operators.finite(jax.vmap(gradient)(jnp.arange(height, dtype=jnp.int32)))
        return jnp.where(self.present[:, None], rows, 0)

    def jacobian(self, x: jax.Array, *, briefly: bool = False) -> Operator:
        """The Jacobian of c. For brief use a matrix is not worth building."""
        if self.direct and (self.linear or not briefly):
            return operators.Stored(
                self._jacobian_matrix(x) if self.matrix is None else self.matrix
            )
        forward = jax.linearize(self.outputs, x)[1]
        if not self.linear or not self._knows_itself():
            return operators.Implicit(forward, x)
        _, pullback = self.family.linearize(self.tree(x))
        norms = self._held(self.family.gradient_norms(self.like), 0)
        return operators.Known(forward, lambda y: trees.flat(pullback(self._held(y, 0))), norms)

    def _knows_itself(self) -> bool:
        """Whether every member has a cheap transpose and row norms of its own."""
        return all(isinstance(leaf, Linear | Pairs) for leaf in self._innermost())

    def _innermost(self) -> list[Constraints]:
        def stop(node: object) -> bool:
            if isinstance(node, OnPart):
                return not node.part.picks_leaves(self.like)
            return isinstance(node, Constraints) and not isinstance(node, Union)

        return trees.find(self.family, stop)

    @property
    def spherical(self) -> bool:
        """Whether the Hessian of the Lagrangian is the identity."""
        return self.projection and self.linear

    def hessian_product(self, x: jax.Array, multipliers: jax.Array) -> Callable[..., jax.Array]:
        """v ↦ ∇²(f + multipliers · c) v."""

        def lagrangian(x: jax.Array) -> jax.Array:
            if self.linear:
                return self.objective(x)
            return self.objective(x) + jnp.sum(multipliers * self.outputs(x))

        product = jax.linearize(jax.grad(lagrangian), x)[1]
        return lambda v: operators.finite(product(v))

    def hessian_matrix(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return operators.tabulate(self.hessian_product(x, multipliers), x, self.work)

    def hessian(self, x: jax.Array, multipliers: jax.Array) -> Operator:
        """The Hessian of the Lagrangian."""
        if self.spherical:
            return operators.Identity()
        if self.direct:
            return operators.Stored(self.hessian_matrix(x, multipliers))
        return operators.Implicit(self.hessian_product(x, multipliers), x)


def build(
    loss: Callable[[PyTree], Scalar] | None,
    like: PyTree,
    members: Members,
    domain: Set | None,
    prox: Set | Term | None,
) -> Problem:
    """The problem of minimising `loss`, or of projecting `like` if there is none."""
    x = trees.flat(like)

    def flat_loss(x: jax.Array) -> jax.Array:
        assert loss is not None
        value = loss(trees.unflat(x, like))
        if value is None or isinstance(value, tuple | list | dict) or jnp.size(value) != 1:
            shapes = jax.tree.map(jnp.shape, value)
            raise ValueError(f"loss must return one number, but it returned shape {shapes}")
        return jnp.asarray(value, x.dtype).reshape(())

    family = members.smooth()
    terms = tuple(term for term in (prox, *members.sets(), domain) if term is not None)
    linear = operators.is_affine(lambda x: family.evaluate(trees.unflat(x, like)).output, x)
    work = x.size + family.size(like)
    return Problem(None if loss is None else flat_loss, x, family, terms, like, linear, work)
