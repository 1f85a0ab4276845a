"""Shapes of any model, imposed at chosen points of its input or on a whole region."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from constrax._core import checks, reductions, trees
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints
from constrax.constraints.functions import per_row
from constrax.constraints.lattices import as_signs
from constrax.constraints.regions.family import on_region
from constrax.constraints.regions.geometry import Region
from constrax.constraints.streams import streamed
from constrax.sets import Set, spectral

Model: TypeAlias = Callable[[PyTree, jax.Array], jax.Array]
Inputs: TypeAlias = int | Sequence[int] | None
Places: TypeAlias = jax.Array | Region


def monotonic_in(
    model: Model,
    points: Any,
    inputs: Inputs = None,
    directions: str | int | Sequence[str | int] = "rising",
    *,
    shape: int | None = None,
) -> Constraints:
    """At each point, a model's outputs rise, or fall, with the chosen inputs.

    A row is the slope of one output in one input, with the sign that makes a violation positive.
    Nothing is promised between listed points; for that, give a region.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> rising = cx.constraints.monotonic_in(jnp.dot, jnp.zeros((1, 3)), inputs=[0, 2])
        >>> print(rising.values(jnp.array([1.0, -5.0, -2.0])))
        [-1.  2.]

    Args:
        model: `model(params, x)` for one vector x. It returns a number or an array.
        points: Of shape (points, features); a function from the batch to such an array; or a
            region, as in `for_all`, for all of its points.
        inputs: The positions in x; by default all.
        directions: "rising", "falling" or "free", for all of `inputs` or for each.
        shape: The number of features, for a region that does not tell it.
    """

    def build(places: Places) -> Constraints:
        chosen = _chosen(inputs, places)
        signs = np.array(as_signs(directions, len(chosen), f"the inputs {chosen.tolist()}"))
        return _at_each(Partial(_drops, model, chosen[signs != 0], signs[signs != 0]), places)

    model = checks.function("model", model)
    return _at(points, shape, build)


def convex_in(
    model: Model, points: Any, inputs: Inputs = None, *, shape: int | None = None
) -> Constraints:
    """At each point, a model's outputs are jointly convex in the chosen inputs.

    An output has two rows a point. One is minus the least eigenvalue of its Hessian. A ReLU network
    has a Hessian of zero, so the other asks that the tangent stay below the model, where the chosen
    inputs take the next point's values. On a region that is asked of all pairs of points, so the
    worst point is a pair. For a concave model, negate it.

    The arguments are those of `monotonic_in`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> def parabola(a, x):
        ...     return a * x[0] ** 2
        >>> family = cx.constraints.convex_in(parabola, jnp.array([[0.0], [1.0]]))
        >>> print(family.violation(1.0), family.violation(-1.0))
        0.0 2.0
    """

    def build(places: Places) -> Constraints:
        chosen = _chosen(inputs, places)
        if not isinstance(places, Region):
            return per_row(Partial(_bends, model, chosen), (places, jnp.roll(places, -1, 0)))
        if not places.is_box and len(chosen) < places.dimension:
            raise ValueError(
                "changing only some inputs of a point may leave a region that is not a box; give a "
                "box, or leave inputs out"
            )
        return on_region(Partial(_bends, model, chosen), places.pairs())

    model = checks.function("model", model)
    return _at(points, shape, build)


def lipschitz_in(
    model: Model,
    points: Any,
    inputs: Inputs = None,
    *,
    constant: float = 1.0,
    shape: int | None = None,
) -> Constraints:
    """At each point, each output's gradient in the chosen inputs has a norm of at most `constant`.

    The norm is Euclidean. The other arguments are those of `monotonic_in`.

    Examples:
        >>> import jax.numpy as jnp, constrax as cx
        >>> family = cx.constraints.lipschitz_in(jnp.dot, jnp.zeros((1, 2)), constant=1.0)
        >>> print(family.values(jnp.array([3.0, 4.0])))  # the gradient's norm is 5
        [4.]
    """

    def build(places: Places) -> Constraints:
        return _at_each(Partial(_steepness, model, _chosen(inputs, places), constant), places)

    model = checks.function("model", model)
    checks.scalar("constant", constant, at_least=0)
    return _at(points, shape, build)


def _at(points: Any, shape: int | None, build: Callable[[Places], Constraints]) -> Constraints:
    if isinstance(points, Set):
        region = Region.of(points, shape, "points")
        if getattr(region.centre, "shape", None) != (region.dimension,):
            raise ValueError(
                "the points of the region must be vectors; give the box a bound for each feature, "
                "or pass their number as shape="
            )
        return build(region)
    if shape is not None:
        raise ValueError("shape is for a region, and listed points have their own; leave it out")

    def checked(given: Any) -> Constraints:
        table = trees.widen(checks.real_array("points", given))
        if table.ndim != 2:
            raise ValueError(
                f"points has shape {table.shape}, not (points, features); for one feature pass "
                "points[:, None]"
            )
        return build(table)

    return streamed(lambda batch: checked(points(batch))) if callable(points) else checked(points)


def _at_each(fn: Partial, places: Places) -> Constraints:
    return on_region(fn, places) if isinstance(places, Region) else per_row(fn, places)


def _chosen(inputs: Inputs, places: Places) -> np.ndarray:
    features = places.dimension if isinstance(places, Region) else places.shape[1]
    listed = range(features) if inputs is None else np.atleast_1d(inputs).tolist()
    if any(isinstance(index, bool) for index in listed):
        raise TypeError("inputs must be positions; for a mask, pass numpy.flatnonzero(mask)")
    chosen = [checks.axis("inputs", index, features, "features") for index in listed]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"inputs={inputs} must name at least one feature, and none twice")
    return np.array(chosen, np.int32)


def _restricted(
    model: Model, chosen: jax.Array, params: PyTree, x: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """The model's outputs as a function of the chosen inputs alone."""
    return lambda part: trees.flat(model(params, x.at[chosen].set(part, unique_indices=True)))


def _drops(
    model: Model, chosen: jax.Array, signs: jax.Array, params: PyTree, x: jax.Array
) -> jax.Array:
    return -signs[None] * jax.jacrev(_restricted(model, chosen, params, x))(x[chosen])


def _steepness(
    model: Model, chosen: jax.Array, constant: float, params: PyTree, x: jax.Array
) -> jax.Array:
    return reductions.norm(jax.jacrev(_restricted(model, chosen, params, x))(x[chosen])) - constant


def _bends(
    model: Model, chosen: jax.Array, params: PyTree, row: tuple[jax.Array, jax.Array]
) -> jax.Array:
    x, other = row[0], row[1][chosen]
    outputs, here = _restricted(model, chosen, params, x), x[chosen]
    curvature = jax.vmap(spectral.least_eigenvalue)(jax.hessian(outputs)(here))
    value, rise = jax.jvp(outputs, (here,), (other - here,))
    return jnp.stack([-curvature, value + rise - outputs(other)], axis=1)
