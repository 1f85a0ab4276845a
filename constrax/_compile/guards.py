"""Proving that nothing which a function can read has changed, so that it need not be traced again.

Tracing an optimizer's step takes tens of milliseconds, longer than many whole runs. A snapshot
follows closures, globals, attributes and containers, as the guards of `torch.compile` do, and
takes a fraction of a millisecond. It errs to one side: whatever it cannot see through, such as a
file, a generator or a large NumPy array, leaves no snapshot, and the function is traced.
"""

import dis
import functools
import inspect
import re
import sys
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

# Bytecode changes with each release of Python, and an unknown way to load a name would go unseen.
# `.ci/run` tests these releases. On any other there are no snapshots.
TESTED = frozenset({(3, 11), (3, 12), (3, 13), (3, 14)})

# Their functions read no global that changes, and their exports stay as they are.
_LIBRARIES = frozenset({"constrax", "equinox", "jax", "optax"})
_PURE_MODULES = """_operator abc builtins collections copyreg enum functools itertools math numpy
    numpy.linalg types typing"""
_IMPURE_NAMES = """__import__ compile eval exec globals input open
    fromfile fromregex genfromtxt load loadtxt memmap"""
_PURE, _IMPURE = frozenset(_PURE_MODULES.split()), frozenset(_IMPURE_NAMES.split())
# Where the methods come from that Python writes for named tuples and dataclasses.
_GENERATED = re.compile(r"collections|dataclasses|reprlib|namedtuple_[A-Z_]\w*")
_BOOKKEEPING = re.compile(
    r"__(abstract\w+|annotat\w+|dataclass_\w+|dict|orig_bases|parameters|slotnames|weakref)__"
    r"|_abc_impl"
)
_ATOMS = frozenset({type(None), type(...), type(NotImplemented), bool, int, str, bytes})
_OPAQUE = jax.core.Tracer, Iterator, types.ModuleType, types.BuiltinFunctionType
_FIELDS = types.MemberDescriptorType, type(inspect.Attribute.kind)
_WRAPPERS = staticmethod, classmethod

# Beyond these, comparing would cost about as much as tracing.
_MOST_BYTES = 2**16
_MOST_PARTS = 20_000


class Snapshot(NamedTuple):
    """Equal keys mean equal behaviour, for as long as the objects that count by identity live."""

    key: Hashable
    pinned: list[Any]


class _OpaqueError(Exception):
    """Something may change unseen."""


def snapshot(*roots: Any) -> Snapshot | None:
    """The state of all that can be reached from some objects, or None if that cannot be known."""
    walk = _Walk()
    if sys.version_info[:2] in TESTED and walk.completes(roots):
        return Snapshot(tuple(walk.parts), walk.pinned)
    return None


def obstacle(root: Any) -> Any:
    """The first object that stands in the way of a snapshot, if one does."""
    walk = _Walk()
    return None if walk.completes(root) else walk.latest


def is_export(value: Any) -> bool:
    """Whether a function or class is one that a trusted module offers under its own name."""
    home = getattr(value, "__module__", None)
    if not isinstance(home, str) or not (home in _PURE or _is_library(home)):
        return False
    name = getattr(value, "__name__", "")
    return name not in _IMPURE and vars(sys.modules[home]).get(name) is value


@functools.cache
def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


_is_generated = functools.cache(_GENERATED.fullmatch)
_is_bookkeeping = functools.cache(_BOOKKEEPING.fullmatch)


class _Walk:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.pinned: list[Any] = []
        self.latest: Any = None
        # Holding the objects keeps their ids from being used again during the walk.
        self._seen: dict[int, tuple[int, Any]] = {}

    def completes(self, root: Any) -> bool:
        try:
            self.visit(root)
        except Exception:  # A stranger's `__getattr__` or `__reduce_ex__` can raise anything.
            return False
        return True

    def visit(self, value: Any) -> None:
        kind, parts = type(value), self.parts
        if len(parts) > _MOST_PARTS:
            raise _OpaqueError
        if kind in _ATOMS:
            parts += kind, value
        elif kind is float:
            parts += kind, value.hex()
        elif id(value) in self._seen:
            parts += "again", self._seen[id(value)][0]
        else:
            self._seen[id(value)] = len(self._seen), value
            self.latest = value
            self._look_into(value, kind)

    def _look_into(self, value: Any, kind: type) -> None:
        if kind is tuple or kind is list or kind is dict:
            self.parts += kind, len(value)
            for item in value.items() if kind is dict else value:
                self.visit(item)
        elif kind is jax.tree_util.PyTreeDef:
            self.visit((value.node_data(), value.children()))
        elif callable(value) and (is_export(value) or (kind is type and value in _ATOMS)):
            self.parts.append(value)
        elif kind is types.FunctionType:
            self._function(value)
        elif kind is types.MethodType:
            self.visit((value.__func__, value.__self__))
        elif isinstance(value, _OPAQUE):
            raise _OpaqueError
        elif isinstance(value, jax.Array):
            self._pin(value)
        elif kind is np.ndarray or isinstance(value, np.generic):
            if value.nbytes > _MOST_BYTES or value.dtype.hasobject:
                raise _OpaqueError
            self.parts += kind, value.dtype, value.shape, value.tobytes()
        elif isinstance(value, np.dtype):
            self.parts += np.dtype, value
        elif isinstance(value, type):
            self._class(value)
        else:
            self._instance(value)

    def _pin(self, value: Any) -> None:
        self.parts += "pinned", id(value)
        self.pinned.append(value)

    def _function(self, fn: Any) -> None:
        self._pin(fn)
        home, code = fn.__globals__.get("__name__", ""), fn.__code__
        if _is_generated(home):
            return
        cells = dict(zip(code.co_freevars, fn.__closure__, strict=True)) if fn.__closure__ else {}
        if any(own := (fn.__defaults__, fn.__kwdefaults__, vars(fn))):
            self.parts.append("own")
            self.visit(own)
        if _is_library(home):
            self.visit([cell.cell_contents for cell in cells.values()])
            return
        self._pin(code)
        for is_global, name, *attributes in _reads(code):
            if is_global:
                scope = fn.__globals__ if name in fn.__globals__ else fn.__builtins__
                self.visit(_follow(scope[name], attributes))
            elif name in cells:
                self.visit(_follow(cells[name].cell_contents, attributes))

    def _class(self, kind: type) -> None:
        self._pin(kind)
        self.visit((type(kind), kind.__bases__))
        for name, member in vars(kind).items():
            if _is_bookkeeping(name) or isinstance(member, _FIELDS):
                continue
            self.parts += "member", name
            if isinstance(member, property):
                self.visit(member.fget)
                self.visit(member.fset)
            else:
                self.visit(member.__func__ if isinstance(member, _WRAPPERS) else member)

    def _instance(self, value: Any) -> None:
        """What `pickle` would save, which raises for an object whose state is hidden."""
        self.visit(type(value))
        # Asking for the dictionary may make it, and so comes first.
        self.visit(getattr(value, "__dict__", None))
        if isinstance(saved := value.__reduce_ex__(2), str):
            raise _OpaqueError
        self.visit([list(part) if isinstance(part, Iterator) else part for part in saved])


def _follow(value: Any, attributes: list[str]) -> Any:
    """The end of `value.a.b…`, or the object at which looking further would run code."""
    for name in attributes:
        if type(value) is types.ModuleType:
            if name not in vars(value):
                break
        elif type(value).__getattribute__ not in (object.__getattribute__, tuple.__getattribute__):
            break
        else:
            found = inspect.getattr_static(value, name, _follow)
            # A function that an instance holds itself is not bound to it.
            held = isinstance(found, _FIELDS) or getattr(value, "__dict__", {}).get(name) is found
            if hasattr(type(found), "__get__") and not held:
                break
        value = getattr(value, name)
    return value


_known_reads: weakref.WeakKeyDictionary[types.CodeType, list[Any]] = weakref.WeakKeyDictionary()


def _reads(code: types.CodeType) -> list[Any]:
    """Each global or enclosed name that code loads, as (is global, name, *attributes taken)."""
    if (known := _known_reads.get(code)) is not None:
        return known
    chains: list[list[Any]] = []
    chain: list[Any] = []
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in ("IMPORT_NAME", "LOAD_BUILD_CLASS"):
            raise _OpaqueError
        if operation in ("LOAD_GLOBAL", "LOAD_DEREF"):
            chain = [operation == "LOAD_GLOBAL", name]
            chains.append(chain)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(name)
        elif operation != "EXTENDED_ARG":
            chain = []
    nested = [_reads(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)]
    found = [*map(tuple, chains), *(read for reads in nested for read in reads)]
    _known_reads[code] = list(dict.fromkeys(found))
    return _known_reads[code]
