"""Record all that a function can read, so as to tell without tracing it that nothing has changed.

Tracing even a small field takes longer than solving it. This is only a shortcut: at anything that
it cannot see through, such as a file, a generator or an extension type, the walk gives up.
"""

from __future__ import annotations

import builtins
import collections
import dis
import functools
import struct
import sys
import sysconfig
import types
from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..._tracing.fingerprint import Identity, content
from ..._tracing.jaxprs import is_traced
from ..._tracing.primitives import names

# Beyond these sizes, tracing is about as quick as a snapshot.
_MAX_OBJECTS, _MAX_BYTES = 5000, 1 << 20
# What these packages publish depends on its arguments and on JAX's settings alone...
_LIBRARIES = names("""
    _abc _functools _operator abc builtins cmath collections dataclasses enum equinox functools
    itertools jax jaxcomp jaxlib math numpy operator types typing
""")
# ...except for these.
_IMPURE = names("""
    __import__ axis_size datetime64 eval exec fromfile fromregex genfromtxt globals id input load
    loadtxt locals memmap open pmean psum tree_deserialise_leaves
""")
# Entries of a class that only describe it.
_INERT = names("""
    __abstractclassvars__ __abstractmethods__ __abstractvars__ __annotate_func__ __annotations__
    __annotations_cache__ __dataclass_fields__ __dataclass_params__ __dict__ __doc__
    __firstlineno__ __match_args__ __module__ __orig_bases__ __parameters__ __repr__ __signature__
    __slotnames__ __static_attributes__ __weakref__ _abc_impl
""")
_PLAIN = {type(None), bool, int, str, bytes, range, type(Ellipsis), type(NotImplemented)}
_CONTAINERS = {type(None), tuple, list, dict}
_JITTED = type(jax.jit(abs))
_BUILTIN_METHODS = (
    types.BuiltinMethodType,
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_POINTER = struct.calcsize("P")


class _OpaqueError(Exception):
    """The walk met something whose state it cannot read."""


def snapshot(*roots: object) -> Hashable | None:
    """Record all that the roots can read, or return None if some of it cannot be recorded.

    Code with equal snapshots behaves equally.
    """
    walk = _Walk()
    try:
        walk.visit_all(roots)
    except (_OpaqueError, RecursionError):
        return None
    return tuple(walk.record)


def rough_snapshot(*roots: object) -> Hashable:
    """Record all that the roots can read, and only the identity of what cannot be recorded.

    Unequal results mean that something has changed, but equal ones prove nothing.
    """
    walk = _RoughWalk()
    walk.visit(roots)
    return tuple(walk.record)


def reachable(root: object) -> list[object]:
    """List the objects that `root` can reach, as far as they can be found."""
    walk = _RoughWalk()
    walk.visit(root)
    return [value for _, value in walk.seen.values()]


class _Walk:
    """A traversal that records the state of each object, or raises `_OpaqueError`."""

    def __init__(self) -> None:
        self.record: list[object] = []
        self.seen: dict[int, tuple[int, object]] = {}
        self.bytes = 0

    def visit_all(self, values: Collection[object]) -> None:
        if len(self.record) + len(values) > _MAX_OBJECTS:
            raise _OpaqueError
        self.record.append(len(values))
        for value in values:
            self.visit(value)

    def visit(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self.record.append((kind, value))
        elif kind is float or kind is complex:
            self.record.append((kind, repr(value)))  # which tells -0.0 from 0.0, and NaN is NaN
        elif kind is tuple:
            self.record.append(kind)
            self.visit_all(value)
        elif kind is PyTreeDef:
            self._visit_structure(value)
        elif id(value) in self.seen:
            self.record.append(("again", self.seen[id(value)][0]))
        else:
            self.seen[id(value)] = len(self.seen), value
            self._visit_new(value)

    def _visit_structure(self, structure: Any) -> None:
        """Record a pytree's structure, with the classes of its nodes and their static fields.

        Those classes have methods, and the fields can hold anything.
        """
        node, children = structure.node_data(), structure.children()
        if node is not None and (
            node[0] in _CONTAINERS or node[0].__module__.startswith("jaxcomp.")
        ):
            self.record.append(node[0])
            self.visit(node[1])
        else:
            self.visit(node)
        self.visit_all(children)

    def _visit_new(self, value: Any) -> None:
        kind = type(value)
        if kind in _PARTS:
            self.record.append(kind)
            self.visit_all(_PARTS[kind](value))
        elif kind is np.ndarray or issubclass(kind, np.generic):
            self._visit_array(value)
        elif _is_constant(value):
            self.record.append(Identity(value))
        elif kind is types.FunctionType:
            self.record.append(Identity(value.__code__))
            self.visit_all(_read_by(value))
        elif kind is _JITTED or isinstance(value, type):
            self.record.append(Identity(value))
            self.visit_all([value.__wrapped__] if kind is _JITTED else _class_parts(value))
        else:
            self.record.append(object)
            self.visit_all(_instance_parts(value))

    def _visit_array(self, array: np.ndarray) -> None:
        self.bytes += array.nbytes
        if array.dtype.hasobject or self.bytes > _MAX_BYTES:
            raise _OpaqueError
        self.record.append((type(array), content(array)))


class _RoughWalk(_Walk):
    """A traversal that records the identity of an opaque object, and goes on."""

    def visit(self, value: Any) -> None:
        try:
            super().visit(value)
        except (_OpaqueError, RecursionError):
            self.record.append(None if type(value) is tuple else id(value))

    def _visit_new(self, value: Any) -> None:
        if _is_installed(value):  # to wander through a whole library would use up the walk
            raise _OpaqueError
        super()._visit_new(value)


def _is_installed(value: object) -> bool:
    """Return True for a class, or a function with no closure, of an installed package."""
    if isinstance(value, types.FunctionType):
        return not value.__closure__ and value.__code__.co_filename.startswith(_INSTALLED)
    module = sys.modules.get(value.__module__) if isinstance(value, type) else None
    return str(getattr(module, "__file__", "")).startswith(_INSTALLED)


def _is_constant(value: Any) -> bool:
    """Return True for a value that cannot change, so that its identity is record enough."""
    if isinstance(value, types.ModuleType):
        return value.__name__ in ("math", "cmath") or value.__name__.startswith("jax.")
    if isinstance(value, _BUILTIN_METHODS):
        owner = getattr(value, "__objclass__", getattr(value, "__self__", None))
        if isinstance(owner, type):
            return owner.__module__ == "builtins"
    if isinstance(value, jax.Array):
        return not is_traced(value) and not isinstance(value, jax.Ref)
    return type(value) is object or isinstance(value, _CONSTANT_TYPES) or _is_published(value)


def _is_published(value: Any) -> bool:
    """Return True for a library's own function or class, but not a user's wrapper of one.

    Raise `_OpaqueError` for one whose result depends on more than its arguments.
    """
    module = getattr(value, "__module__", None) if callable(value) else None
    if not (isinstance(module, str) and _is_library(module)):
        return False
    name = str(getattr(value, "__name__", None))
    if name in _IMPURE or module.startswith("numpy.random"):
        raise _OpaqueError
    is_builtin_type = module == "builtins" and isinstance(value, type)
    return is_builtin_type or getattr(sys.modules.get(module), name, None) is value


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _read_by(function: types.FunctionType) -> list[object]:
    """List the defaults, closure variables and globals that a function can read."""
    code, scope = function.__code__, function.__globals__
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError as error:  # a variable that has no value yet
        raise _OpaqueError from error
    own = [function.__defaults__, function.__kwdefaults__]
    if _is_library(scope.get("__name__", "")):
        return own + cells
    closure = dict(zip(code.co_freevars, cells, strict=True))
    found: list[object] = [*own, vars(function)]
    for is_global, name, *attributes in _paths(code):
        if is_global:
            found.append(_follow(scope.get(name, vars(builtins).get(name)), attributes))
        elif name in closure:
            found.append(_follow(closure[name], attributes))
    return found


def _follow(value: object, attributes: list[str]) -> object:
    """Follow a dotted name through modules, so that only the entry named is recorded."""
    for name in attributes:
        if not isinstance(value, types.ModuleType):
            break
        if name not in vars(value):
            raise _OpaqueError
        value = vars(value)[name]
    return value


@functools.lru_cache(1024)
def _paths(code: types.CodeType) -> tuple[tuple[Any, ...], ...]:
    """Return each dotted name that the code reads from outside, as `(is_global, *names)`."""
    paths: list[list[Any]] = []
    is_open = False
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" or step.argval in ("__globals__", "__closure__"):
            raise _OpaqueError
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and is_open:
            paths[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            is_open = is_global or (step.opname.startswith("LOAD") and "DEREF" in step.opname)
            if is_open:
                paths.append([is_global, step.argval])
    inner = [_paths(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    # A bare `super()` reads this cell without an instruction that says so.
    implicit = [(False, "__class__")]
    return tuple(dict.fromkeys([*map(tuple, paths), *(p for ps in inner for p in ps), *implicit]))


def _class_parts(cls: type) -> list[object]:
    if cls.__flags__ & _IMMUTABLE_TYPE:
        raise _OpaqueError
    entries = [entry for entry in vars(cls).items() if entry[0] not in _INERT]
    return [type(cls), cls.__bases__, *entries]


def _instance_parts(value: object) -> list[object]:
    """List an instance's class, contents and attributes. Raise if it has hidden state."""
    cls = type(value)
    base = next(base for base in cls.__mro__ if base in _PARTS or base is object)
    slots = [
        slot
        for owner in cls.__mro__[: cls.__mro__.index(base)]
        for slot in vars(owner).values()
        if isinstance(slot, types.MemberDescriptorType) and "__slots__" in vars(owner)
    ]
    # As in `pickle`: any more room than these need holds the state of an extension type.
    pointers = len(slots) + (cls.__dictoffset__ != 0) + (cls.__weakrefoffset__ != 0)
    added = (owner for owner in cls.__mro__ if owner not in base.__mro__)
    is_extension = any(owner.__flags__ & _IMMUTABLE_TYPE for owner in added)
    if is_extension or cls.__basicsize__ > base.__basicsize__ + pointers * _POINTER:
        raise _OpaqueError
    inherited = () if base is object else tuple(_PARTS[base](value))
    try:
        attributes = object.__getattribute__(value, "__dict__") if cls.__dictoffset__ else None
        return [cls, inherited, attributes, *(slot.__get__(value) for slot in slots)]
    except AttributeError as error:
        raise _OpaqueError from error


def _items(mapping: dict[object, object]) -> list[object]:
    if len(mapping) > _MAX_OBJECTS:
        raise _OpaqueError
    return [*dict.keys(mapping), *dict.values(mapping)]


_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is not written in Python
_TUPLE_FIELD = type(vars(collections.namedtuple("Any", "field"))["field"])
_CONSTANT_TYPES = (np.dtype, np.ufunc, types.MemberDescriptorType, _TUPLE_FIELD)
# The built-in types whose whole state can be read.
_PARTS: dict[type, Callable[[Any], Collection[object]]] = {
    int: lambda x: (int.__repr__(x),),
    str: lambda x: (str.__repr__(x),),
    tuple: lambda x: x,
    list: lambda x: x,
    set: lambda x: x,
    frozenset: lambda x: x,
    dict: _items,
    collections.OrderedDict: lambda x: (*x.keys(), *x.values()),
    collections.defaultdict: lambda x: (x.default_factory, *_items(x)),
    collections.deque: lambda x: x,
    slice: lambda x: (x.start, x.stop, x.step),
    property: lambda x: (x.fget, x.fset),
    staticmethod: lambda x: (x.__func__,),
    classmethod: lambda x: (x.__func__,),
    functools.partial: lambda x: (x.func, x.args, x.keywords, vars(x)),
    types.MethodType: lambda x: (x.__func__, x.__self__),
    types.SimpleNamespace: lambda x: (vars(x),),
}
