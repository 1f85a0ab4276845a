"""Inside `jax.shard_map`: letting each device solve a problem of its own.

There the type of an array lists the mesh axes along which it varies, and a loop that starts from a
constant may not end with a value that varies. Code that never communicates along an axis computes
the same whatever its types say of it. So such axes are taken out of the types of the arguments, and
put into those of the results. An axis along which the user's functions do communicate stays: the
devices along it share one problem, and JAX's types show that they take the same steps.
"""

import contextlib
import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend

from constrax._compile import internals
from constrax._core import varying
from constrax._core.types import PyTree
from constrax._core.varying import NOWHERE, Axes

_NOT_SHARED = (
    "devices that communicate within a function share one problem, but here its point, loss or "
    "constraints differ among them; make those the same, or move the collective out of the function"
)

_nested = contextvars.ContextVar("within per_device", default=False)


def per_device(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`, for trees of arrays. `fn` is traced twice, so it is best compiled."""
    if not _mesh_axes() or (_nested.get() and not varying.axes(args)):
        return fn(*args)
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(*leaves: Any) -> PyTree:
        token = _nested.set(True)
        try:
            return fn(*jax.tree.unflatten(structure, leaves))
        finally:
            _nested.reset(token)

    try:
        jaxpr = jax.make_jaxpr(of_leaves)(*(_type(leaf, NOWHERE) for leaf in leaves)).jaxpr
        shared = _shared(jaxpr)
        own = (varying.axes(leaves) | _named(jaxpr)) - shared
        return _as_typed(of_leaves, leaves, [varying.axes(x) & shared for x in leaves], own, shared)
    except TypeError as error:
        if "manual axis" not in str(error):
            raise
        raise ValueError(_NOT_SHARED) from error


def trace(fn: Callable[..., PyTree], leaves: list[Any]) -> tuple[Any, PyTree]:
    """The jaxpr of `fn` and the types of its result, for `evaluate`.

    JAX sums over the devices the gradient of a result that varies by an argument that does not. So
    the arguments are made to vary with the result, unless `fn` itself communicates.
    """

    def along(axes: Axes) -> tuple[Any, PyTree]:
        types = [_type(leaf, varying.axes(leaf) | axes) for leaf in leaves] if axes else leaves
        return jax.make_jaxpr(fn, return_shape=True)(*types)

    if not (own := _mesh_axes()):
        return along(NOWHERE)
    with contextlib.suppress(TypeError):  # A loop may need them to vary. Other faults come again.
        own = varying.axes(along(NOWHERE)[0].out_avals)
    closed, types = along(own - _shared(along(own)[0].jaxpr))
    return _unsummed(closed, _shared(closed.jaxpr)), types


def evaluate(jaxpr: Any, *args: Any) -> list[Any]:
    """The results of a jaxpr, for arguments that may vary along other axes than its inputs do."""

    def results(*args: Any) -> list[Any]:
        return internals.eval_jaxpr(jaxpr, [], *args)

    if not _mesh_axes():
        return results(*args)
    shared, inputs = _shared(jaxpr), [varying.axes(variable.aval) for variable in jaxpr.invars]
    for arg, axes in zip(args, inputs, strict=True):
        if (varying.axes(arg) - axes) & shared:
            raise ValueError(_NOT_SHARED)
    return _as_typed(results, args, inputs, varying.axes(args) - shared, shared)


def _as_typed(
    fn: Callable[..., PyTree], args: Sequence[Any], inputs: list[Axes], own: Axes, shared: Axes
) -> PyTree:
    """`fn` of arguments that seem to vary along `inputs`. Its results vary along `own`."""

    def cast(arg: Any, axes: Axes) -> Any:
        # Through JAX's own cast, the gradient by a replicated argument is the sum over the devices.
        return _retyped(varying.along(arg, own | axes & shared), axes)

    def call(*args: Any) -> PyTree:
        results = fn(*map(cast, args, inputs))
        return jax.tree.map(lambda x: _retyped(x, own | varying.axes(x) & shared), results)

    # Nothing typed for the inside may leave, as a residual or from an eager operation: of a value
    # that seems not to vary, JAX keeps one device's copy.
    if own.union(*inputs) - shared:
        return jax.jit(jax.checkpoint(call, prevent_cse=False))(*args)
    return call(*args)


def _unsummed(part: Any, shared: Axes) -> Any:
    """A program, or a parameter of one, whose gradients are summed along the shared axes only.

    What a function closes over keeps its type, and JAX casts it where it meets a varying value.
    """
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)(_unsummed(item, shared) for item in part)
    if isinstance(part, internals.Jaxpr):
        return part.replace(eqns=[_unsummed_step(equation, shared) for equation in part.eqns])
    if isinstance(part, internals.ClosedJaxpr):
        return part.replace(jaxpr=_unsummed(part.jaxpr, shared))
    return part


def _unsummed_step(equation: Any, shared: Axes) -> Any:
    if equation.primitive.name == "pvary":
        summed = tuple(axis for axis in equation.params["axes"] if axis in shared)
        cast = {"axes": varying.axes(equation.outvars[0].aval), "summed": summed}
        return equation.replace(primitive=_RETYPE, params=cast)
    params = {name: _unsummed(value, shared) for name, value in equation.params.items()}
    if (rule := params.get("jvp_jaxpr_fun")) is not None:
        params["jvp_jaxpr_fun"] = jax.extend.linear_util.wrap_init(
            lambda *zeros: _unsummed(rule.call_wrapped(*zeros), shared), debug_info=rule.debug_info
        )
    return equation.replace(params=params)


def _mesh_axes() -> Axes:
    return NOWHERE if _RETYPE is None else varying.mesh_axes()


def _type(value: Any, axes: Axes) -> Any:
    given = varying.type_of(value)
    return given.update(
        sharding=given.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=given.manual_axis_type.update(varying=axes),
    )


def _named(program: Any) -> Axes:
    """The axes that a jaxpr or an equation communicates along, or asks its place on."""
    return _mesh_axes() & {getattr(effect, "name", None) for effect in program.effects}


def _shared(jaxpr: Any) -> Axes:
    """The axes that a jaxpr communicates along."""
    found, bodies_in = NOWHERE, internals.jaxprs_in_params
    for equation in jaxpr.eqns:
        if equation.effects and equation.primitive.name != "axis_index":
            bodies = [*bodies_in(equation.params)] if bodies_in else []
            found = found.union(*map(_shared, bodies)) if bodies else found | _named(equation)
    return found


def _retyped(value: Any, axes: Axes) -> Any:
    return value if varying.axes(value) == axes else _RETYPE.bind(value, axes=axes, summed=())


def _transposed(cotangent: Any, value: Any, *, axes: Axes, summed: Any) -> list[Any]:
    return [_retyped(jax.lax.psum(cotangent, summed), varying.axes(value.aval))]


_RETYPE = internals.identity("constrax_retype", lambda x, axes, summed: _type(x, axes), _transposed)
