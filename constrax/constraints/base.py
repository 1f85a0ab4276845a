"""What every family of constraints offers, and the two views that all families share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, reductions, trees
from constrax._core.node import Node
from constrax._core.part import Part, Where
from constrax._core.rows import take
from constrax._core.types import PyTree, Scalar
from constrax.sets import Set

Pullback: TypeAlias = Callable[[jax.Array], PyTree]

_NORM_ENTRIES = 2**20


class Rows(NamedTuple):
    """Constraints evaluated at a point, as `lower <= output <= upper`. None is no bound."""

    output: jax.Array
    lower: Scalar | None = None
    upper: Scalar | None = 0.0

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """Both bounds with the shape and dtype of `output`, infinite where there is none."""
        lower = -jnp.inf if self.lower is None else self.lower
        upper = jnp.inf if self.upper is None else self.upper
        return jnp.full_like(self.output, lower), jnp.full_like(self.output, upper)

    def side(self) -> jax.Array:
        """-1 where the lower bound is the nearer or the violated one, else 1."""
        one = jnp.ones_like(self.output)
        if self.lower is None or self.upper is None:
            return one if self.lower is None else -one
        lower, upper = self.bounds()
        return jnp.where(lower - self.output > self.output - upper, -one, one)

    def values(self) -> jax.Array:
        """How far each output is past its bounds; negative inside."""
        lower, upper = self.bounds()
        if self.lower is None or self.upper is None:
            return self.output - upper if self.lower is None else lower - self.output
        is_lower = (self.side() < 0) | jnp.isnan(lower)
        return jnp.where(is_lower, lower - self.output, self.output - upper)


class Constraints(Node):
    """A family of constraints on a parameter tree.

    A subclass is a frozen dataclass whose fields are its arrays. It must define `evaluate`, and
    should define `subset` if a few constraints can be evaluated without the rest.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> class Below(cx.constraints.Constraints):
        ...     ceiling: jnp.ndarray
        ...
        ...     def evaluate(self, params):
        ...         return cx.constraints.Rows(params, upper=self.ceiling)
        >>> print(Below(jnp.array([1.0, 5.0])).values(jnp.array([3.0, 3.0])))
        [ 2. -2.]
    """

    def values(self, params: PyTree, indices: Any = None) -> jax.Array:
        """One number a constraint, positive where it is violated and by how much.

        An equality gives the absolute value of its residual. With `indices`, only those
        constraints are evaluated; an index out of range is an error, or NaN if it is traced.
        """
        params = trees.as_floats(params)
        if indices is None:
            return self.evaluate(params).values()
        size = self.size(params)
        indices = indices if checks.is_traced(indices) else np.asarray(indices)
        if jnp.size(jnp.asarray(indices)) == 0:
            return jnp.zeros(np.shape(indices), trees.working_dtype(params))
        if not jnp.issubdtype(jnp.asarray(indices).dtype, jnp.integer):
            raise TypeError("indices must be integers; for a mask, pass numpy.flatnonzero(mask)")
        if checks.anywhere(lambda i: (i < 0) | (i >= size), indices):
            raise ValueError(f"indices must lie in [0, {size}), the family's size")
        indices = jnp.asarray(indices, jnp.int32)
        found = self.subset(indices.reshape(-1), params).evaluate(params).values()
        return jnp.where((indices >= 0) & (indices < size), found.reshape(indices.shape), jnp.nan)

    def violation(self, params: PyTree) -> jax.Array:
        """The largest value: 0 if feasible, NaN if any value is NaN."""
        return reductions.largest(self.values(params))

    def size(self, params: PyTree) -> int:
        """The number of constraints on parameters of this shape."""
        return jax.eval_shape(lambda: self.evaluate(trees.as_floats(params)).output).shape[0]

    def on(self, *where: Where) -> "Constraints":
        """The family applied to part of the parameters.

        Args:
            *where: The keys that lead to the part, as in `.on("dense", "kernel")`, or a function
                from the parameters to it.
        """
        return OnPart(self, Part(where))

    def given(self, batch: PyTree) -> "Constraints":
        """The family with every batch-dependent member evaluated on `batch`."""
        members, structure = jax.tree.flatten(
            self, is_leaf=lambda node: node is not self and isinstance(node, Constraints)
        )
        bound = [m.given(batch) if isinstance(m, Constraints) else m for m in members]
        return jax.tree.unflatten(structure, bound)

    def evaluate(self, params: PyTree) -> Rows:
        """All outputs, differentiable and in at least float32, with their bounds."""
        raise NotImplementedError

    def subset(self, indices: jax.Array, params: PyTree) -> "Constraints":
        """The family of the chosen constraints. `params` supplies shapes only."""
        return Picked(self, indices)

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        """`evaluate`, and the map from weights w to the gradient of Σ wᵢ outputᵢ."""

        def outputs(params: PyTree) -> tuple[jax.Array, Rows]:
            rows = self.evaluate(params)
            return rows.output, rows

        _, vjp, rows = jax.vjp(outputs, params, has_aux=True)

        def pullback(weights: jax.Array) -> PyTree:
            # A slack constraint may have no derivative (a norm at 0), and 0 · NaN is NaN.
            used = jnp.any(weights != 0)
            (gradient,) = vjp(weights.astype(rows.output.dtype))
            return jax.tree.map(lambda leaf: jnp.where(used, leaf, 0), gradient)

        return rows, pullback

    def gradient_norms(self, params: PyTree) -> jax.Array:
        """The Euclidean norm of each output's gradient."""

        def one(index: jax.Array) -> jax.Array:
            _, pullback = self.subset(index[None], params).linearize(params)
            return reductions.norm(trees.flat(pullback(jnp.ones(1))))

        size = self.size(params)
        if size == 0:
            return jnp.zeros(0, trees.working_dtype(params))
        batch = max(1, min(size, _NORM_ENTRIES // (trees.size(params) + size)))
        return jax.lax.map(one, jnp.arange(size, dtype=jnp.int32), batch_size=batch)

    def checks(self, params: PyTree) -> int:
        """How many single constraints `evaluate` checks: more than `size` if they are grouped."""
        return self.size(params)

    def output_types(self, params: PyTree) -> PyTree:
        """The shapes in which the constraints were written, before they were laid flat."""
        return jax.ShapeDtypeStruct((self.size(params),), trees.working_dtype(params))

    def as_set(self) -> Set | None:
        """The feasible set, if it has a closed-form projection."""
        return None

    def image(self, params: PyTree) -> PyTree:
        """The quantity that must lie in `as_cone()`."""
        return params

    def as_cone(self) -> Set | None:
        """A set with a closed-form projection that holds `image` exactly at feasible points."""
        return self.as_set()

    def loosened(self, amount: Scalar) -> "Constraints | None":
        """A cone with its values lowered by an amount, as a cone again; None of other families."""
        return None

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        """The multipliers that produce a vector normal to `as_cone()` at `point`."""
        raise NotImplementedError

    def warm_start(self, params: PyTree) -> PyTree:
        """The arrays that `near` carries from step to step; `()` if it needs none."""
        return ()

    def near(self, params: PyTree, warm_start: PyTree) -> tuple["Constraints", PyTree]:
        """A cheaper family that agrees with this one at `params`, and the next warm start."""
        return self, warm_start


class Wrapper(Constraints):
    """A family made from one other, to which it passes the warm start."""

    family: Constraints

    def _inner(self, params: PyTree) -> PyTree:
        return params

    def size(self, params: PyTree) -> int:
        return self.family.size(self._inner(params))

    def checks(self, params: PyTree) -> int:
        return self.family.checks(self._inner(params))

    def warm_start(self, params: PyTree) -> PyTree:
        return self.family.warm_start(self._inner(params))

    def near(self, params: PyTree, warm_start: PyTree) -> tuple[Constraints, PyTree]:
        family, warm_start = self.family.near(self._inner(params), warm_start)
        return self._replace(family=family), warm_start


class Picked(Wrapper):
    """Chosen constraints of a family that can only be evaluated whole."""

    indices: jax.Array

    def size(self, params: PyTree) -> int:
        return self.indices.shape[0]

    def evaluate(self, params: PyTree) -> Rows:
        return Rows(*(pick(field, self.indices) for field in self.family.evaluate(params)))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return Picked(self.family, pick(self.indices, indices))


class OnPart(Wrapper):
    """A family that sees one part of the parameters."""

    part: Part

    def _inner(self, params: PyTree) -> PyTree:
        return self.part.get(params)

    def evaluate(self, params: PyTree) -> Rows:
        return self.family.evaluate(self._inner(params))

    def violation(self, params: PyTree) -> jax.Array:
        return self.family.violation(self._inner(trees.as_floats(params)))

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return self._replace(family=self.family.subset(indices, self._inner(params)))

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        inner, lift = jax.vjp(self._inner, params)
        rows, pullback = self.family.linearize(inner)
        return rows, lambda weights: lift(trees.cast_like(pullback(weights), inner))[0]

    def gradient_norms(self, params: PyTree) -> jax.Array:
        if self.part.picks_leaves(params):
            return self.family.gradient_norms(self._inner(params))
        return super().gradient_norms(params)

    def output_types(self, params: PyTree) -> PyTree:
        return self.family.output_types(self._inner(params))

    def as_set(self) -> Set | None:
        inner = self.family.as_set()
        return None if inner is None else inner.on(*self.part.path)

    def image(self, params: PyTree) -> PyTree:
        return self.family.image(self._inner(params))

    def as_cone(self) -> Set | None:
        return self.family.as_cone()

    def loosened(self, amount: Scalar) -> Constraints | None:
        inner = self.family.loosened(amount)
        return None if inner is None else self._replace(family=inner)

    def multipliers(self, point: PyTree, normal: PyTree) -> jax.Array:
        return self.family.multipliers(self._inner(point), self._inner(normal))


def pick(array: Any, indices: jax.Array) -> Any:
    """The rows of an array at valid indices. None and scalars stand for every row, and stay."""
    if array is None or jnp.ndim(array) == 0:
        return array
    return take(jnp.asarray(array), indices)


def first_not_finite(family: Constraints, params: PyTree) -> jax.Array:
    """The index of the first constraint that is NaN or infinitely violated; −1 if none is."""
    rows = family.evaluate(params)
    broken = ~jnp.isfinite(rows.output) & (rows.values() != -jnp.inf)
    if broken.size == 0:
        return jnp.int32(-1)
    return jnp.where(jnp.any(broken), jnp.argmax(broken).astype(jnp.int32), -1)


def check_family(constraints: Any, name: str = "constraints") -> None:
    """Checks that an argument is a family of constraints."""
    hint = "a family from constrax.constraints"
    if isinstance(constraints, Set):
        hint += " (a set goes in domain= or prox=)"
    elif isinstance(constraints, list | tuple):
        hint += " (join several with constraints.concatenate)"
    elif callable(constraints):
        hint += " (wrap a function with constraints.inequality)"
    checks.instance(name, constraints, Constraints, hint)
