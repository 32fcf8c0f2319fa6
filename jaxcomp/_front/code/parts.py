"""List the values that a function, a class or another object holds or can read."""

from __future__ import annotations

import builtins
import collections
import dis
import functools
import inspect
import io
import pickle
import struct
import types
from collections.abc import Callable, Collection
from typing import Any

from ..._tracing.primitives import names
from .libraries import is_pure, module_of

# Entries of a class that only describe it.
_INERT = names("""
    __abstractclassvars__ __abstractmethods__ __abstractvars__ __annotate_func__ __annotations__
    __annotations_cache__ __dataclass_fields__ __dataclass_params__ __dict__ __doc__
    __firstlineno__ __match_args__ __module__ __orig_bases__ __parameters__ __repr__ __signature__
    __slotnames__ __static_attributes__ __weakref__ _abc_impl
""")
# Attributes that lead to values which the code does not name.
_BACK_DOORS = names("__closure__ __globals__ __subclasses__")
_TABLE_PACKAGES = names("builtins datetime numpy pandas pyarrow")
_POINTER = struct.calcsize("P")
# The standard types whose whole state can be read, by means that a subclass cannot override.
PARTS: dict[type, Callable[[Any], Collection[object]]] = {
    int: lambda x: (int.__repr__(x),),
    str: lambda x: (str.__repr__(x),),
    tuple: lambda x: (*tuple.__iter__(x),),
    list: list.copy,
    set: lambda x: (*set.__iter__(x),),
    frozenset: lambda x: (*frozenset.__iter__(x),),
    dict: lambda x: (*dict.keys(x), *dict.values(x)),
    collections.OrderedDict: lambda x: (*collections.OrderedDict.items(x),),
    collections.defaultdict: lambda x: (x.default_factory, *dict.items(x)),
    collections.deque: lambda x: (x.maxlen, *collections.deque.__iter__(x)),
    slice: lambda x: (x.start, x.stop, x.step),
    property: lambda x: (x.fget, x.fset),
    staticmethod: lambda x: (x.__func__,),
    classmethod: lambda x: (x.__func__,),
    functools.partial: lambda x: (x.func, x.args, x.keywords, vars(x)),
    inspect.Signature: lambda x: [(p.name, p.default) for p in x.parameters.values()],
    types.MethodType: lambda x: (x.__func__, x.__self__),
    types.SimpleNamespace: lambda x: (vars(x),),
}


class OpaqueError(Exception):
    """An object has state that cannot be read."""


def is_native(cls: type) -> bool:
    """Return True for a class that is not written in Python, and so cannot be changed."""
    return bool(cls.__flags__ & 1 << 8)


def function_parts(function: types.FunctionType) -> list[object]:
    """List the defaults, attributes, closure variables and globals that a function can read."""
    code, scope = function.__code__, function.__globals__
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError as error:  # a variable that has no value yet
        raise OpaqueError from error
    found: list[object] = [function.__defaults__, function.__kwdefaults__, vars(function)]
    if is_pure(scope.get("__name__", "")):
        return found + cells
    closure = dict(zip(code.co_freevars, cells, strict=True))
    for is_global, name, *attributes in _paths(code):
        if is_global:
            found.append(_follow(scope.get(name, vars(builtins).get(name)), attributes))
        elif name in closure:
            found.append(_follow(closure[name], attributes))
    return found


def _follow(value: object, attributes: list[str]) -> object:
    """Follow a dotted name through modules, so that only the entry named is recorded."""
    for name in attributes:
        if type(value) is not types.ModuleType:
            break
        if name not in vars(value):
            raise OpaqueError
        value = vars(value)[name]
    return value


@functools.lru_cache(1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """Return the code's own name and those that it uses, also in code nested in it."""
    inner = (names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return frozenset(code.co_names).union([code.co_name], *inner)


@functools.lru_cache(1024)
def _paths(code: types.CodeType) -> tuple[tuple[Any, ...], ...]:
    """Return each dotted name that the code reads from outside, as `(is_global, *names)`."""
    paths: list[list[Any]] = []
    is_open = False
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" or step.argval in _BACK_DOORS:
            raise OpaqueError
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and is_open:
            paths[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
            is_open = is_global or (step.opname.startswith("LOAD") and "DEREF" in step.opname)
            if is_open:
                paths.append([is_global, step.argval])
    inner = [_paths(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    # A bare `super()` reads this cell without an instruction that says so.
    implicit = [(False, "__class__")]
    return tuple(dict.fromkeys([*map(tuple, paths), *(p for ps in inner for p in ps), *implicit]))


def class_parts(cls: type) -> list[object]:
    if is_native(cls):
        raise OpaqueError
    entries = [entry for entry in vars(cls).items() if entry[0] not in _INERT]
    return [type(cls), cls.__bases__, *entries]


def instance_parts(value: object) -> list[object]:
    """List an instance's class, contents and attributes. Raise if it has hidden state."""
    cls = type(value)
    base = next(base for base in cls.__mro__ if base in PARTS or base is object)
    slots = [
        slot
        for owner in cls.__mro__[: cls.__mro__.index(base)]
        for slot in vars(owner).values()
        if isinstance(slot, types.MemberDescriptorType) and "__slots__" in vars(owner)
    ]
    # As in `pickle`: any more room than these need holds the state of an extension type.
    pointers = len(slots) + (cls.__dictoffset__ != 0) + (cls.__weakrefoffset__ != 0)
    is_extension = any(is_native(owner) for owner in cls.__mro__ if owner not in base.__mro__)
    if is_extension or cls.__basicsize__ > base.__basicsize__ + pointers * _POINTER:
        raise OpaqueError
    inherited = () if base is object else tuple(PARTS[base](value))
    try:
        attributes = object.__getattribute__(value, "__dict__") if cls.__dictoffset__ else None
        return [cls, inherited, attributes, *(slot.__get__(value) for slot in slots)]
    except AttributeError as error:
        raise OpaqueError from error


def table_parts(table: object) -> list[object]:
    """List the attributes that were set on a pandas object. Raise if it holds the user's code."""
    # The callback only spares a copy of the numbers.
    _CodeFinder(io.BytesIO(), protocol=5, buffer_callback=lambda _: None).dump(table)
    return [x for name, x in getattr(table, "__dict__", {}).items() if not name.startswith("_")]


class _CodeFinder(pickle.Pickler):
    """A pickler that raises at any function or class of the user's."""

    def reducer_override(self, value: object) -> Any:
        if callable(value) and module_of(value).partition(".")[0] not in _TABLE_PACKAGES:
            raise OpaqueError
        return NotImplemented
