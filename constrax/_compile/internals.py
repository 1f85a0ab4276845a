"""The names that JAX may move or drop, looked up so that a missing one is None.

Most then cost speed only. docs/contributing.md lists those that cost more.
"""

import contextlib
import functools
import importlib
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from constrax._core.types import PyTree

# The settings that change a trace, for a JAX that does not list its own.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)

# What JAX, Equinox and Chex raise for a function that cannot be traced or differentiated.
TRACING_ERRORS = AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


ClosedJaxpr = _find("jax.extend.core", "ClosedJaxpr")
Jaxpr = _find("jax.extend.core", "Jaxpr")
Literal = _find("jax.extend.core", "Literal")
Primitive = _find("jax.extend.core", "Primitive")
Var = _find("jax.extend.core", "Var")
buffer_callback = _find("jax.experimental.buffer_callback", "buffer_callback")
dce_jaxpr = _find("jax.interpreters.partial_eval", "dce_jaxpr")
dtypes = _find("jax._src", "dtypes")
eval_context = _find("jax.core", "eval_context")
eval_jaxpr = _find("jax.core", "eval_jaxpr")
jaxprs_in_params = _find("jax.extend.core", "jaxprs_in_params")
lower_fun = _find("jax.interpreters.mlir", "lower_fun")
register_lowering = _find("jax.interpreters.mlir", "register_lowering")
register_cache = _find("jax.extend.backend", "register_backend_cache")
set_xla_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
take_trace = _find("jax.extend.core", "take_current_trace")
trace_context = _find("jax._src.config", "trace_context")
trace_state = _find("jax.extend.core", "get_opaque_trace_state")


@functools.cache
def sparsity_library() -> Any:
    """asdex, or None if it cannot be imported with this JAX, whose private names it uses.

    asdex 0.5 imports `ClosedJaxpr` from a module where JAX 0.12 no longer has it. That module is
    given the public class of the same name until the import ends.
    """
    core = _find("jax._src", "core")
    try:
        with _lent(core, "ClosedJaxpr", vars(core).get("ClosedJaxpr", ClosedJaxpr)):
            return _import_with_numba("asdex")
    except (ImportError, AttributeError) as error:
        warnings.warn(
            f"asdex cannot be imported with JAX {jax.__version__} ({error}), so sparse problems "
            "are solved by slower methods. Try `pip install --upgrade asdex`.",
            stacklevel=2,
        )
        return None


def _import_with_numba(name: str) -> Any:
    """Numba raises if it has nowhere to write its cache. Then it compiles without one."""
    try:
        return importlib.import_module(name)
    except RuntimeError:
        numba = importlib.import_module("numba")
    for partly_imported in [module for module in sys.modules if module.startswith(f"{name}.")]:
        del sys.modules[partly_imported]
    njit = numba.njit
    with _lent(numba, "njit", lambda *args, cache=False, **options: njit(*args, **options)):
        return importlib.import_module(name)


@contextlib.contextmanager
def _lent(module: Any, name: str, value: Any) -> Iterator[None]:
    """Gives a module an attribute for a while."""
    own = {name: vars(module)[name]} if name in vars(module) else {}
    setattr(module, name, value)
    try:
        yield
    finally:
        delattr(module, name)
        vars(module).update(own)


def is_literal(atom: Any) -> bool:
    """Whether an operand in a jaxpr is a value, and not a variable."""
    return hasattr(atom, "val")


def identity(name: str, typed: Callable[..., Any], transposed: Callable[..., Any]) -> Any:
    """A primitive that computes nothing, with rules for its type and its transpose; or None."""
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from jax.interpreters import ad, batching

        primitive = Primitive(name)
        primitive.def_impl(lambda x, **_: x)
        primitive.def_abstract_eval(typed)
        register_lowering(primitive, lambda context, x, **_: [x])
        ad.deflinear2(primitive, transposed)
        batching.defvectorized(primitive)
        return primitive
    return None


def sparse_rule(primitive: str) -> Any:
    """A primitive of `jax.experimental.sparse` written in ordinary ones; None for any other."""
    kind = primitive.partition("_")[0]
    if kind not in ("bcoo", "bcsr"):
        return None
    return _find(f"jax.experimental.sparse.{kind}", f"_{primitive}_impl")


def settings() -> Hashable:
    """The settings of JAX on which a trace depends."""
    if trace_context is None:
        return tuple(getattr(jax.config, name, None) for name in _SETTINGS)
    return trace_context()


def transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap` or the like. The last resort sees only `jit`."""
    if trace_state is not None and eval_context is not None:
        with eval_context():
            outside = trace_state()
        return trace_state() != outside
    if take_trace is not None:
        with take_trace() as current:
            return type(current).__name__ != "EvalTrace"
    return isinstance(jax.lax.neg(1), jax.core.Tracer)


def scan_sizes(params: dict[str, Any]) -> tuple[int, int] | None:
    """How many operands of a `scan` are constant, and how many carried; None if that is unknown."""
    layout = params.keys() - {"jaxpr", "length", "reverse", "unroll"}
    if layout == {"num_consts", "num_carry"}:
        return params["num_consts"], params["num_carry"]
    if layout == {"ft_in", "ft_out"}:
        constant, carried, _ = map(len, params["ft_in"].unpack())
        return constant, carried
    return None


def reads(fn: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, ...]:
    """Whether the result of `fn` depends on each leaf of `args`; True where that is unknown."""
    leaves, structure = jax.tree.flatten(args)
    used = [True] * len(leaves)
    if dce_jaxpr is not None:
        jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(*args).jaxpr
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return jax.tree.unflatten(structure, used[len(used) - len(leaves) :])
