"""The user's functions as data: traced now, so that they hold today's values and no code."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import conversions, guards, internals, manual_axes, templates
from constrax._compile.cache import Cache
from constrax._compile.fingerprints import Fingerprint, fingerprint
from constrax._core import checks
from constrax._core.node import Node, static
from constrax._core.transfer import auto_sharded, to_device
from constrax._core.types import PyTree

T = TypeVar("T")

# Enough for the calls of a few problems in turn. An entry is small, and dies with its functions.
_REMEMBERED = 64
# Arrays that a trace computes are kept only up to this size; with more, it is traced each time.
_MOST_BYTES = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """A function without its values. Functions that differ only in those share one template.

    Attributes:
        takes: The structure of the arguments, and the shape and dtype of each leaf.
        gives: Those of the result.
        evaluate: From the arrays, the numbers and the arguments' leaves to the result's leaves.
        has_effects: Whether it does more than compute, as `io_callback` does.
    """

    takes: Any
    gives: Any
    evaluate: Callable[..., list[Any]]
    has_effects: bool = False


class Staged(Node):
    """A function for arguments of fixed types, as a pytree whose leaves are what it closed over.

    Attributes:
        numbers: The scalars, as one vector for each dtype, since every argument of a call costs.
    """

    template: Template = static()
    arrays: list[Any]
    numbers: dict[str, jax.Array]

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = self.template.evaluate(self.arrays, self.numbers, jax.tree.leaves(args))
        return jax.tree.unflatten(self.template.gives[0], leaves)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        structure, leaves = self.template.gives
        return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


_templates: weakref.WeakValueDictionary[Fingerprint, Template] = weakref.WeakValueDictionary()


@conversions.afresh()
def stage(
    fn: Callable[..., PyTree], *args: PyTree, differentiated: bool = False, deep: bool = True
) -> Staged:
    """Traces `fn` for arguments of the types of `args`.

    Args:
        fn: A function of arrays.
        *args: Arrays, or their shapes and dtypes.
        differentiated: The result will be differentiated, at most twice, so that custom
            derivatives must be current too.
        deep: As in `templates.lift`.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(auto_sharded, args))

    # JAX would answer from its cache for a function that it has seen, and this one is new.
    def of_leaves(*leaves: Any) -> PyTree:
        return fn(*jax.tree.unflatten(structure, leaves))

    if not templates.supported():
        return _unique(of_leaves, leaves, layout(args))
    closed, shapes = manual_axes.trace(of_leaves, leaves)
    jaxpr, values, key = templates.lift(closed, deep=deep)
    arrays, numbers, places = _packed(values)
    evaluate = functools.partial(_evaluate, jaxpr, places)
    rules: Hashable = None
    if key.has_rules and differentiated:
        rules = _second_derivatives(evaluate, arrays, numbers, leaves)
    elif key.has_rules and internals.transformed():
        rules = object()
    template = Template(layout(args), layout(shapes), evaluate, bool(jaxpr.effects))
    identity = Fingerprint((key, places, rules, template.takes, template.gives))
    return Staged(_templates.setdefault(identity, template), arrays, numbers)


def layout(tree: PyTree) -> tuple[Any, tuple[Any, ...]]:
    """The structure of a tree of arrays, and the shape and dtype of each."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))


def _unique(fn: Callable[..., PyTree], leaves: list[Any], takes: Any) -> Staged:
    """The fallback: the function itself, under a template of its own."""
    gives = layout(jax.eval_shape(fn, *leaves))
    # What is differentiated must be a leaf, or the drivers' rules would not see it.
    converted, traced = jax.closure_convert(fn, *leaves)

    def evaluate(arrays: list[Any], numbers: Any, leaves: list[Any]) -> list[Any]:
        return jax.tree.leaves(converted(*leaves, *arrays))

    return Staged(Template(takes, gives, evaluate), traced, {})


def _packed(values: list[Any]) -> tuple[list[Any], dict[str, jax.Array], tuple[Any, ...]]:
    """Copies of the values on the device, and where each is: (a vector's name or None, index)."""
    groups: dict[str | None, list[Any]] = {None: []}
    places = []
    for value in values:
        if not is_dynamic(value):
            raise TypeError(
                f"a function closes over a {type(value).__name__}, which a driver cannot pass to "
                "its program; close over the array that it holds"
            )
        name = value.dtype.name if isinstance(value, np.ndarray) and not value.ndim else None
        places.append((name, len(groups.setdefault(name, []))))
        groups[name].append(value)
    arrays = [to_device(v, v.dtype) if isinstance(v, np.ndarray) else v for v in groups[None]]
    numbers = {name: to_device(np.array(group), name) for name, group in groups.items() if name}
    return arrays, numbers, tuple(places)


def _evaluate(
    jaxpr: Any, places: tuple[Any, ...], arrays: list[Any], numbers: Any, leaves: list[Any]
) -> list[Any]:
    scalars = {name: jnp.unstack(vector) for name, vector in numbers.items()}
    values = [(scalars[name] if name else arrays)[index] for name, index in places]
    return manual_axes.evaluate(jaxpr, *values, *leaves)


def _second_derivatives(
    evaluate: Callable[..., list[Any]], arrays: list[Any], numbers: Any, leaves: list[Any]
) -> Hashable:
    """The key of a program that uses every custom rule, with whatever those close over."""

    def gradients(arrays: list[Any], numbers: Any, leaves: list[Any]) -> PyTree:
        def total(leaves: list[Any]) -> jax.Array:
            return sum(
                (jnp.sum(x**2).astype(float) for x in evaluate(arrays, numbers, leaves)),
                jnp.zeros(()),
            )

        return jax.grad(total, allow_int=True)(leaves)

    def products(arrays: list[Any], numbers: Any, leaves: list[Any]) -> PyTree:
        slopes = gradients(arrays, numbers, leaves)
        return jax.jvp(lambda x: gradients(arrays, numbers, x), (leaves,), (slopes,))

    try:
        return fingerprint(jax.make_jaxpr(products)(arrays, numbers, leaves))
    except internals.TRACING_ERRORS:  # If that matters, the solver raises it again.
        return object()


_remembered = Cache("staged functions", _REMEMBERED)


def remembered(make: Callable[..., T], *args: PyTree) -> T:
    """`make(*args)`, a tree of staged functions; from memory if nothing that it reads has changed.

    Of the arrays and floats in `args`, it may use the types only.
    """
    leaves, structure = jax.tree.flatten(args)
    others = [None if is_dynamic(leaf) else leaf for leaf in leaves]
    snapshot = guards.snapshot(make, structure, others) if templates.supported() else None
    if snapshot is None:
        return make(*args)
    types = tuple(jax.typeof(leaf) for leaf in leaves if is_dynamic(leaf))
    key = Fingerprint((snapshot.key, types, internals.settings(), internals.transformed()))
    if (entry := _remembered.get(key)) is not None:
        kept = [leaf() if isinstance(leaf, weakref.ref) else leaf for leaf in entry[1]]
        return jax.tree.unflatten(entry[0], kept)

    made = make(*args)
    values, result = jax.tree.flatten(made)
    watched = {id(x): weakref.ref(x, lambda _: _remembered.drop(key)) for x in snapshot.pinned}
    owned = [value for value in values if id(value) not in watched]
    if not checks.is_traced(owned) and sum(getattr(v, "nbytes", 0) for v in owned) <= _MOST_BYTES:
        _remembered.put(key, (result, [watched.get(id(v), v) for v in values], watched))
    return made


def is_dynamic(leaf: Any) -> bool:
    """Whether a leaf is an argument of a compiled program, as opposed to selecting the program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct | float)
