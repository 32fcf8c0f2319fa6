"""Tell whether two programs compute the same, but for the values of their constants.

Some operations hold Python that runs later: a derivative rule, which is known here by its own
trace, or a callback, which is known by its code and by the objects that it closes over.
"""

from __future__ import annotations

import dataclasses
import dis
import functools
import types
from collections.abc import Callable, Hashable

import jax
import numpy as np

from .custom import chosen, pushforward, restricted
from .interpreter import CONTROL_FLOW, is_inexact
from .jaxprs import Op, Program, Var, as_program, is_traced, trace
from .rewrites.constants import Constant, constants_of, must_be_known

_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_MAX_RULE_DEPTH = 4  # a rule may call a function with a rule of its own, and so on without end


class Identity:
    """Wrap a value so that it compares by identity, and keep it alive so its id is not reused."""

    __slots__ = ("value",)

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def content(array: Constant) -> Hashable:
    bits = array if isinstance(array.dtype, np.dtype) else jax.random.key_data(array)
    return array.dtype, array.shape, np.asarray(bits).tobytes()


class Fingerprint:
    """Describe one or more programs. `form` holds all that matters except the `constants`."""

    def __init__(self) -> None:
        self.form: list[Hashable] = []
        self.constants: list[Constant] = []
        # Parts of the form that user code could still change, each with a way to read it again.
        self.live: list[tuple[Callable[[], Hashable], Hashable]] = []
        self.has_callbacks = False
        self.holds_tracers = False  # in places where they cannot be made operands
        self.has_leaky_rule = False  # one that closes over a traced value
        self._numbers: dict[int, int] = {}

    def add(self, program: Program) -> None:
        self.form.append(self._program(program, None))

    def add_whole(self, make: Callable[[], Program]) -> None:
        """Add a program with its constants as part of the form, since it will be traced again."""
        self.form.append(self._watched(lambda reader: reader._program(make(), ())))

    def _watched(self, read: Callable[[Fingerprint], Hashable]) -> Hashable:
        """Read a part of the form, and note in `live` how to read it again."""
        self.live.append((lambda: read(Fingerprint()), form := read(self)))
        return form

    def _program(self, program: Program, rules: tuple[Hashable, ...] | None) -> Hashable:
        """Return the form of a program.

        `rules` lists the functions in whose derivative rules the program lies. If it is None,
        constants go to `constants` where they can, and their values stay out of the form.
        """
        numbers = {var: number for number, var in enumerate(program.inputs)}
        known = must_be_known(program) if rules is None else set()

        def atom(x: Var | Constant) -> Hashable:
            if isinstance(x, Var):
                return numbers[x]
            return self._free(x) if rules is None and id(x) not in known else self._fixed(x)

        steps = []
        for op in program.ops:
            operands = tuple(map(atom, op.inputs))
            steps.append((op.primitive, op.callers, operands, self._params(op, rules)))
            for var in op.outputs:
                numbers[var] = len(numbers)
        shapes = tuple((var.shape, var.dtype) for var in numbers)
        return tuple(steps), shapes, tuple(map(atom, program.outputs))

    def _free(self, value: Constant) -> Hashable:
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.constants)
            self.constants.append(value)
        return self._numbers[id(value)], value.shape, value.dtype

    def _fixed(self, value: Constant) -> Hashable:
        self.holds_tracers |= is_traced(value)
        return None if is_traced(value) else content(value)

    def _params(self, op: Op, rules: tuple[Hashable, ...] | None) -> Hashable:
        if op.name in _CUSTOM:
            alone = _without_values(op)
            return self._watched(lambda reader: reader._custom(alone, rules or ()))
        bodies = op.bodies if op.name in CONTROL_FLOW else ()
        for value in (x for body in bodies for inner in body.ops for x in inner.inputs):
            if isinstance(value, np.ndarray) and value.ndim:  # a view of the user's own array
                self._watched(lambda reader, value=value: content(value))  # type: ignore[misc]
        params = [
            (name, self._value(value, rules or (), not op.has_effects))
            for name, value in op.params.items()
            if not (bodies and name.endswith(("jaxpr", "branches")))
        ]
        return *params, op.partitionable, *(self._program(body, rules) for body in bodies)

    def _custom(self, op: Op, rules: tuple[Hashable, ...]) -> Hashable:
        body = self._program(op.bodies[0], rules)
        if body in rules or len(rules) >= _MAX_RULE_DEPTH:
            return body
        try:
            rule = _trace_rule(op)
        except Exception as error:  # this is raised again if the rule is ever needed
            self.has_leaky_rule |= isinstance(error, _LEAKS)
            return body, type(error).__name__
        if any(map(is_traced, constants_of(rule))):
            self.has_leaky_rule = True
            return body, "leaky"
        return body, self._program(rule, (*rules, body))

    def _value(self, value: object, rules: tuple[Hashable, ...], is_pure: bool) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(self._value(x, rules, is_pure) for x in value)
        if (program := as_program(value)) is not None:
            return self._program(program, rules)
        if isinstance(value, np.ndarray | jax.Array):
            return self._fixed(value)
        if callable(value) and not isinstance(value, type):
            self.has_callbacks = True
            return self._watched(lambda reader: _closed_over(value, is_pure))
        return _as_key(value)


_LEAKS = (jax.errors.UnexpectedTracerError, jax.errors.ConcretizationTypeError)


def _without_values(op: Op) -> Op:
    return dataclasses.replace(op, inputs=tuple(Var(x.shape, x.dtype) for x in op.inputs))


def _trace_rule(op: Op) -> Program:
    moving = [is_inexact(x) for x in op.inputs]

    def forward(*xs: jax.Array) -> list[jax.Array]:
        results, changes = pushforward(op.bind, moving, xs[: len(moving)], xs[len(moving) :])
        return [*results, *changes]

    def backward(*xs: jax.Array) -> list[jax.Array]:
        primals = xs[: len(moving)]
        function = restricted(op.bind, primals, moving)
        _, pullback, results = jax.vjp(function, *chosen(primals, moving), has_aux=True)
        return [*results, *pullback(list(xs[len(moving) :]))]

    if op.name == "custom_jvp_call":
        return trace(forward, *op.inputs, *chosen(op.inputs, moving))
    return trace(backward, *op.inputs, *filter(is_inexact, op.outputs))


def _closed_over(value: object, is_pure: bool, depth: int = 0) -> Hashable:
    """Return a key for a callback, from its code and what it closes over.

    A callback reads its globals and its mutable objects when it runs, so their identity is enough.
    """

    def keys(*values: object) -> Hashable:
        return type(value), *(_closed_over(x, is_pure, depth + 1) for x in values)

    if depth > 8:
        return Identity(value)
    if isinstance(value, types.FunctionType):
        own = Identity(value.__code__), Identity(value.__globals__)
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return own, keys(*defaults, *_cells(value))
    if isinstance(value, functools.partial):
        return keys(value.func, value.args, *value.keywords.items())
    if isinstance(value, tuple):
        return keys(*value)
    if type(value).__module__.startswith("jax.") and dataclasses.is_dataclass(value):
        return keys(*(getattr(value, field.name) for field in dataclasses.fields(value)))
    if is_pure and isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return content(value)
    return Identity(value) if isinstance(value, types.CellType) else _as_key(value)


def _cells(function: types.FunctionType) -> list[object]:
    """Return what each closure cell holds, or the cell itself if the function assigns to it."""
    code = function.__code__
    module = function.__globals__.get("__name__", "")
    is_wrapper = module.startswith("jax.")
    assigned = {x.argval for x in dis.get_instructions(code) if x.opname == "STORE_DEREF"}
    found: list[object] = []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        value = cell if name in assigned or cell == types.CellType() else cell.cell_contents
        if module == "equinox._errors" and isinstance(value, list):
            # `error_if` makes these anew in each trace, and its call stack holds a random number.
            value = () if name == "stack" else tuple(value)
        found.append(tuple(value.items()) if is_wrapper and type(value) is dict else value)
    return found


def _as_key(value: object) -> Hashable:
    if isinstance(value, float | complex):
        return type(value).__name__, repr(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value
