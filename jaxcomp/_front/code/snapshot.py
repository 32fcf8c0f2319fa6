"""Record all that a function can read, so as to tell without tracing it that nothing has changed.

Tracing even a small field takes longer than solving it. This is only a shortcut: at anything that
it cannot see through, such as an extension type, the walk gives up and assumes the worst.
"""

from __future__ import annotations

import collections
import hashlib
import types
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..._tracing.fingerprint import Identity
from ..._tracing.jaxprs import is_traced
from ..inputs.tables import is_table
from . import libraries, parts

# Beyond these sizes, tracing is about as quick as a snapshot.
_MAX_OBJECTS, _MAX_BYTES = 5000, 1 << 20
# A trace of callees costs memory too, since JAX keeps it and the arrays that it made.
_MAX_BYTES_WITH_CALLEES = 1 << 27
_PLAIN = {type(None), bool, int, str, bytes, range, type(Ellipsis), type(NotImplemented)}
_CONTAINERS = {type(None), tuple, list, dict}
_JITTED = type(jax.jit(abs))
_JIT_OWN = ("__annotations__", "__annotate__", "__doc__", "_jit_info")  # they hold no state
_BUILTIN_METHODS = (
    types.BuiltinMethodType,
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
)
_TUPLE_FIELD = type(vars(collections.namedtuple("Any", "field"))["field"])
_CONSTANT_TYPES = (np.dtype, jax.Array, types.MemberDescriptorType, _TUPLE_FIELD)


class Snapshot(NamedTuple):
    """What is known of some code without running it."""

    # Code with equal states behaves equally. None if some of it could not be recorded.
    state: Hashable | None
    # False only if the code cannot have JAX trace a function apart, as `jit` and `scan` do.
    has_callees: bool
    # The objects that were met. Only a callback, by writing to one, can tell it from an equal one.
    objects: Collection[object] = ()

    def has_same_objects(self, other: Snapshot) -> bool:
        return [*map(id, self.objects)] == [*map(id, other.objects)]


def snapshot(*roots: object) -> Snapshot:
    """Record all that the roots can read."""
    walk = _Walk()
    try:
        walk.visit_all(roots)
    except Exception:  # besides an `OpaqueError`, any that a strange object raises when inspected
        return Snapshot(None, has_callees=True)
    limit = _MAX_BYTES_WITH_CALLEES if walk.has_callees else _MAX_BYTES
    if not walk.is_complete or sum(x.nbytes for x in walk.arrays) > limit:
        return Snapshot(None, walk.has_callees)
    digests = (hashlib.sha256(x.tobytes()).digest() for x in walk.arrays)
    objects = [x for _, x in walk.seen.values() if type(x) is not types.MethodType]
    return Snapshot((*walk.record, *digests), walk.has_callees, objects)


class _Walk:
    """A traversal that records the state of each object, or raises `OpaqueError`."""

    def __init__(self) -> None:
        self.record: list[object] = []
        self.arrays: list[np.ndarray] = []
        self.seen: dict[int, tuple[int, object]] = {}  # holds each object, so no id is reused
        self.is_complete, self.has_callees = True, False

    def visit_all(self, values: Collection[object]) -> None:
        if len(self.record) + len(values) > _MAX_OBJECTS:
            raise parts.OpaqueError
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
            self.visit(tuple(node[1]) if node[0] is dict else node[1])
        else:
            self.visit(node)
        self.visit_all(children)

    def _visit_new(self, value: Any) -> None:
        kind = type(value)
        if kind in parts.PARTS:
            self.record.append(kind)
            self.visit_all(parts.PARTS[kind](value))
        elif kind is np.ndarray or issubclass(kind, np.generic):
            if value.dtype.hasobject:
                raise parts.OpaqueError
            self.record.append((kind, value.dtype, value.shape))
            self.arrays.append(value)
        elif _is_unreadable_data(value):
            self.is_complete = False
        elif libraries.is_published(value):
            self._visit_published(value)
        elif _is_constant(value):
            self.record.append(Identity(value))
            self.has_callees |= kind is types.ModuleType  # any of its functions may be called
        elif kind is types.FunctionType:
            self._visit_function(value)
        elif kind is _JITTED:
            self.record.append(Identity(value))
            self.has_callees = True
            self.visit_all([entry for entry in vars(value).items() if entry[0] not in _JIT_OWN])
        elif isinstance(value, type):
            self.record.append(Identity(value))
            self.visit_all(parts.class_parts(value))
        elif is_table(value):
            self.is_complete = False  # its methods read more than itself, as `query("@k")` does
            self.visit_all(parts.table_parts(value))
        else:
            self.record.append(object)
            self.visit_all(parts.instance_parts(value))

    def _visit_published(self, value: Any) -> None:
        if value.__name__ in libraries.IMPURE_NAMES:
            raise parts.OpaqueError
        self.record.append(Identity(value))
        self.has_callees |= libraries.may_trace(value, value.__module__)

    def _visit_function(self, function: types.FunctionType) -> None:
        code, module = function.__code__, function.__globals__.get("__name__", "")
        self.has_callees |= libraries.may_trace(function, module)
        self.has_callees |= not parts.names_in(code).isdisjoint(libraries.TRACING_NAMES)
        self.record.append((Identity(code), function.__name__))
        self.visit_all(parts.function_parts(function))


def _is_unreadable_data(value: object) -> bool:
    """Return True for a value whose state cannot be recorded, but which leads to no user code."""
    is_array = is_traced(value) or isinstance(value, jax.Ref)
    return is_array or libraries.is_mere_data(libraries.module_of(value))


def _is_constant(value: Any) -> bool:
    """Return True for a value that cannot change, so that its identity is record enough."""
    if isinstance(value, types.ModuleType):
        return value.__name__ in ("math", "cmath") or value.__name__.startswith("jax.")
    if isinstance(value, np.ufunc):
        return not value.__name__.endswith("(vectorized)")  # such a one calls a Python function
    if isinstance(value, _BUILTIN_METHODS):
        value = getattr(value, "__objclass__", getattr(value, "__self__", None))
        return isinstance(value, type) and _is_constant(value)
    if isinstance(value, type):
        return value.__module__ == "builtins" and parts.is_native(value)
    return type(value) is object or isinstance(value, _CONSTANT_TYPES)
