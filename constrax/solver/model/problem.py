"""A problem as the methods see it, with x a vector:

    min f(x) + Σⱼ hⱼ(Mⱼ(x))   subject to   lower <= c(x) <= upper   and x in a box.

Each hⱼ is a set or a proximal term. The *outputs* are c(x), then x if there is a box, then each
Mⱼ(x), all in one vector. There is one multiplier for each output, and one Jacobian for them all.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import internals
from constrax._core import trees
from constrax._core.types import PyTree, Scalar
from constrax._linalg.operators import Operator
from constrax._linalg.tallies import peak, total
from constrax.constraints.base import Constraints
from constrax.constraints.regions import pools
from constrax.constraints.unions import concatenate
from constrax.prox import Term
from constrax.sets import Set
from constrax.sets.boxes import clip
from constrax.solver.model.members import Composite, Members

# A bound this large is taken for infinity, as in IPOPT and in the standard test sets.
INFINITE_BOUND = 1e19
# IPOPT's κ₁ and κ₂: a first point keeps this share of its size, or of the box, from each bound.
_PUSH = 1e-2


class Storage(enum.Enum):
    """How derivatives are held, which decides how Newton's equations are solved."""

    DENSE = "matrices, with Cholesky factors"
    SPARSE = "sparse matrices, with LDLᵀ factors"
    MATRIX_FREE = "products, with conjugate gradients"


class Linearization(NamedTuple):
    """The functions at x, with the Jacobian of the outputs and the Hessian of the Lagrangian."""

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    outputs: jax.Array
    jacobian: Operator
    hessian: Operator


class Derivatives(Protocol):
    """One way to find and hold a problem's derivatives."""

    @property
    def storage(self) -> Storage: ...

    def jacobian(self, problem: "Problem", x: jax.Array) -> Operator: ...

    def hessian(self, problem: "Problem", x: jax.Array, y: jax.Array | None) -> Operator: ...


@dataclasses.dataclass(frozen=True)
class Problem:
    """The functions of one solve. It lives within a trace and is no pytree.

    Attributes:
        loss: f. None stands for ½‖x − target‖².
        target: The parameters that the user gave.
        like: Those as a tree.
        members: The user's constraints.
        smooth: Those of them that are the first rows of c.
        equations: The other rows of c: those of a domain such as a simplex.
        box: The lower and upper bounds on x.
        composites: The hⱼ. Only the first may be a proximal term, and its M is the identity.
        linear: Whether the outputs are affine.
        quadratic: Whether the loss is also at most quadratic.
        work: The number of parameters and outputs, working set or not.
        present: Of a working set, the slots that hold a row.
        max_products: If given, a method gives up once conjugate gradients need more for a step.
    """

    loss: Callable[[jax.Array], jax.Array] | None
    target: jax.Array
    like: PyTree
    members: Members
    smooth: tuple[Constraints, ...]
    equations: tuple[Constraints, ...]
    box: tuple[jax.Array, jax.Array] | None
    composites: tuple[Composite, ...]
    derivatives: Derivatives
    linear: bool = False
    quadratic: bool = False
    work: int = 0
    present: jax.Array | None = None
    max_products: int | None = None

    def __post_init__(self) -> None:
        # Computed now, since a value that is first asked for inside a loop would belong to it.
        # Outside a program only shapes are asked for, and each operation would be compiled alone.
        if internals.transformed():
            _ = self._bounds

    @functools.cached_property
    def family(self) -> Constraints:
        """The smooth constraints as one family."""
        return concatenate(*self.smooth)

    @functools.cached_property
    def planes(self) -> Constraints:
        """The equations as one family."""
        return concatenate(*self.equations)

    @property
    def families(self) -> tuple[Constraints, ...]:
        """All that c is made of."""
        return self.smooth + self.equations

    @functools.cached_property
    def rows(self) -> int:
        """The number of rows of `family`."""
        return self.family.size(self.like)

    @functools.cached_property
    def smooth_rows(self) -> int:
        """The number of rows of c."""
        return self.rows + self.planes.size(self.like)

    @property
    def intervals(self) -> int:
        """The number of outputs that have bounds: c and the box."""
        return self.smooth_rows + (0 if self.box is None else self.target.size)

    @functools.cached_property
    def terms(self) -> tuple[Composite, ...]:
        """The composites, each with its place among the outputs."""
        starts = np.cumsum([self.intervals, *(term.size for term in self.composites)])
        pairs = zip(self.composites, starts, strict=False)
        return tuple(dataclasses.replace(term, start=int(start)) for term, start in pairs)

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.intervals + sum(term.size for term in self.composites)

    @property
    def is_interval(self) -> jax.Array:
        return jnp.arange(self.size) < self.intervals

    @property
    def is_bound(self) -> jax.Array:
        """Which outputs are the variables in their box."""
        return self.is_interval & (jnp.arange(self.size) >= self.smooth_rows)

    @functools.cached_property
    def _bounds(self) -> tuple[jax.Array, jax.Array]:
        lower, upper = self.family.evaluate(self.like).bounds()
        parts = [(self.held(lower, -jnp.inf), self.held(upper, jnp.inf))]
        parts += [self.planes.evaluate(self.like).bounds()] if self.smooth_rows > self.rows else []
        parts += [] if self.box is None else [self.box]
        free = np.full(self.size - self.intervals, np.inf, self.target.dtype)
        lower, upper = (jnp.concatenate(side) for side in zip(*parts, (-free, free), strict=True))
        return (
            jnp.where(lower <= -INFINITE_BOUND, -jnp.inf, lower),
            jnp.where(upper >= INFINITE_BOUND, jnp.inf, upper),
        )

    @property
    def lower(self) -> jax.Array:
        """The lower bound of each output; −∞ for those of the terms."""
        return self._bounds[0]

    @property
    def upper(self) -> jax.Array:
        return self._bounds[1]

    @property
    def storage(self) -> Storage:
        return self.derivatives.storage

    @property
    def projection(self) -> bool:
        return self.loss is None

    @property
    def polyhedral(self) -> bool:
        """Whether there are only linear rows and bounds."""
        return self.linear and not self.terms

    @property
    def identity_hessian(self) -> bool:
        """Whether the Hessian of the Lagrangian is the identity."""
        return self.projection and self.linear

    @property
    def has_closed_form(self) -> bool:
        """Whether this is the projection onto one set."""
        return (
            self.projection
            and self.size in (0, self.target.size * self.has_sets)
            and not self.smooth_rows
        )

    @property
    def isotropic(self) -> bool:
        """Whether all variables get one unit."""
        return self.projection or self.storage is Storage.MATRIX_FREE

    @property
    def prox_term(self) -> Composite | None:
        """The term that is part of the objective, if there is one."""
        return next((term for term in self.terms if isinstance(term.h, Term)), None)

    def tree(self, x: jax.Array) -> PyTree:
        return trees.unflat(x, self.like)

    def objective(self, x: jax.Array) -> jax.Array:
        """f(x)."""
        return jnp.sum((x - self.target) ** 2) / 2 if self.loss is None else self.loss(x)

    def row_values(self, x: jax.Array) -> jax.Array:
        """c(x)."""
        values = self.held(self.family.evaluate(self.tree(x)).output, 0)
        if self.smooth_rows == self.rows:
            return values
        return jnp.concatenate([values, self.planes.evaluate(self.tree(x)).output])

    def row_excess(self, x: jax.Array) -> jax.Array:
        """How far each row of `family` is past its bounds; negative inside."""
        return self.family.evaluate(self.tree(x)).values().astype(x.dtype)

    def image(self, term: Composite, x: jax.Array) -> jax.Array:
        """M(x)."""
        return x if term.image is None else trees.flat(term.image(self.tree(x))).astype(x.dtype)

    def outputs(self, x: jax.Array) -> jax.Array:
        images = [self.image(term, x) for term in self.terms]
        return jnp.concatenate([self.row_values(x), *([] if self.box is None else [x]), *images])

    def loss_and_gradient(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.loss is None:
            return total((x - self.target) ** 2) / 2, x - self.target
        return jax.value_and_grad(self.loss)(x)

    def is_finite(self, x: jax.Array) -> jax.Array:
        """Whether the loss and its gradient are."""
        loss, gradient = self.loss_and_gradient(x)
        return jnp.isfinite(loss + peak(gradient))

    def extended_loss(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The point where the loss was evaluated, and the loss and its gradient at x.

        Where the loss is undefined, it is extended linearly from the nearest point of the domain.
        """
        if self.quadratic or not self.has_sets:
            return x, *self.loss_and_gradient(x)

        def attempt(carry: tuple) -> tuple:
            inner = jax.lax.cond(carry[0] == 0, lambda: x, lambda: self.onto_sets(x))
            loss, gradient = self.loss_and_gradient(inner)
            return carry[0] + 1, inner, loss + total(gradient * (x - inner)), gradient

        start = jnp.int32(0), x, jnp.full((), jnp.nan, x.dtype), x
        return jax.lax.while_loop(lambda c: (c[0] < 2) & ~jnp.isfinite(c[2]), attempt, start)[1:]

    def jacobian(self, x: jax.Array) -> Operator:
        """That of the outputs."""
        return self.derivatives.jacobian(self, x)

    def hessian(self, x: jax.Array, y: jax.Array | None = None) -> Operator:
        """That of f + y · outputs. That of f alone is far less to compile."""
        return self.derivatives.hessian(self, x, y)

    def linearize(self, x: jax.Array, y: jax.Array | None) -> Linearization:
        jacobian, hessian = self.jacobian(x), self.hessian(x, y)
        return Linearization(x, *self.loss_and_gradient(x), self.outputs(x), jacobian, hessian)

    def total(self, loss: jax.Array, x: jax.Array) -> jax.Array:
        """The objective with its proximal term."""
        return loss if self.prox_term is None else loss + self.prox_term.value(x)

    def prox_share(self, y: jax.Array) -> Scalar:
        """The magnitude of the proximal term's subgradient."""
        return 0.0 if self.prox_term is None else jnp.abs(self.prox_term.of(y))

    def prox_slopes(self, x: jax.Array) -> Scalar:
        """An estimate of that magnitude near x: the term over the size of x."""
        if self.prox_term is None:
            return 0.0
        value = self.prox_term.value(x)
        return jnp.where(jnp.isfinite(value), jnp.abs(value) / total(jnp.abs(x)), 0)

    @property
    def has_sets(self) -> bool:
        """Whether `onto_sets` can move a point."""
        direct = (term.image is None and isinstance(term.h, Set) for term in self.terms)
        return self.box is not None or any(direct)

    def onto_sets(self, x: jax.Array) -> jax.Array:
        """x projected onto each set of the parameters themselves in turn, the domain last."""
        for term in self.terms:
            if term.image is None and isinstance(term.h, Set):
                x = term.prox(x, 0.0)
        return self.onto_box(x)

    def onto_box(self, x: jax.Array, pinned: jax.Array | None = None) -> jax.Array:
        """x clipped to the box, and set to the bounds that are `pinned` among all sides."""
        if self.box is None:
            return x
        lower, upper = self.box
        x = clip(x, lower, upper)
        if pinned is None:
            return x
        low, high = (side[self.smooth_rows : self.intervals] for side in jnp.split(pinned, 2))
        return jnp.where(low, lower, jnp.where(high, upper, x))

    def inside_box(self, x: jax.Array, units: jax.Array) -> jax.Array:
        """x moved a little way from each bound."""
        if self.box is None:
            return x
        lower, upper = self.box
        margin = _PUSH * jnp.minimum(jnp.maximum(jnp.abs(x), units), upper - lower)
        return jnp.clip(x, lower + margin, upper - margin)

    def multipliers(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """One for each of the user's constraints, from those of the outputs."""
        cones, pairs = self.members.cones(), zip(self.terms, self.composites, strict=True)
        normals = [term.of(y) for term, given in pairs if any(given is cone for cone in cones)]
        return self.members.join(self.tree(x), y[: self.rows], normals)

    @property
    def points(self) -> pools.Points:
        """Where its regions are held."""
        return pools.points_of(self.smooth)

    def at(self, points: pools.Points) -> "Problem":
        """The problem with its regions held at other points."""
        if not points:
            return self
        members = dataclasses.replace(self.members, whole=pools.moved(self.members.whole, points))
        return dataclasses.replace(self, smooth=pools.moved(self.smooth, points), members=members)

    def searched(self, x: jax.Array, y: jax.Array) -> tuple["Problem", jax.Array]:
        """The problem after a search of each region at x, and y with 0 for rows that gave way."""
        points, y = pools.renewed(self.smooth, self.tree(x), y)
        return self.at(points), y

    def restricted(self, indices: jax.Array) -> "Problem":
        """The problem with only these rows of `family`. An index past the last is an empty slot."""
        family = self.family.subset(jnp.minimum(indices, self.rows - 1), self.like)
        return dataclasses.replace(self, smooth=(family,), present=indices < self.rows)

    def on_rows(self, y: jax.Array, indices: jax.Array) -> jax.Array:
        """The multipliers of `restricted`."""
        rows, others = jnp.split(y, [self.rows])
        return jnp.concatenate([rows.at[indices].get(mode="fill", fill_value=0), others])

    def on_all_rows(self, y: jax.Array, indices: jax.Array) -> jax.Array:
        """Undoes `on_rows`, with 0 for the other rows."""
        rows, others = jnp.split(y, [indices.size])
        spread = jnp.zeros(self.rows, y.dtype).at[indices].set(rows, mode="drop")
        return jnp.concatenate([spread, others])

    def held(self, vector: jax.Array, otherwise: float) -> jax.Array:
        """A vector over the rows of `family`, with `otherwise` in the empty slots."""
        return vector if self.present is None else jnp.where(self.present, vector, otherwise)
