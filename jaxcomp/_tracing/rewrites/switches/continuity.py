"""Prove that a comparison makes no jump, as the one in `where(x > 0, x, slope * x)` does not.

The program is evaluated on symbols, with the two compared values equal, once for each outcome. If
all that leaves the elementwise operations is the same each time, the result is continuous there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable

import numpy as np

from ...interpreter import is_inexact
from ...jaxprs import Atom, Op, Program, Var
from ...primitives import ELEMENTWISE, ORDERINGS, names

# A float is that number in every element. An int names an expression, so equal ints are equal.
Symbol = float | int

_CONTINUOUS: dict[str, Callable[..., float]] = {
    **{f: getattr(np, f) for f in names("add abs cos exp expm1 log log1p sin sqrt square tanh")},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}


def is_continuous_across(switch: Op, program: Program) -> bool:
    if switch.name not in ORDERINGS and switch.name != "sign":
        return False
    symbols = _Symbols()
    generic = symbols.evaluate(program)
    a, b = [*(symbols.read(generic, atom) for atom in switch.inputs), 0.0][:2]
    symbols.equal = {(b if type(a) is float else a): (a if type(a) is float else b)}
    outcomes = (-1.0, 0.0, 1.0) if switch.name == "sign" else (0.0, 1.0)
    return len({symbols.exits(program, generic, switch, outcome) for outcome in outcomes}) == 1


def expressions(program: Program) -> dict[Var, Symbol]:
    """Give each value a symbol, which is the same for values that are computed alike."""
    return _Symbols().evaluate(program)


def _same(a: Symbol, b: Symbol) -> bool:
    return type(a) is type(b) and a == b


class _Symbols:
    def __init__(self) -> None:
        self.names: dict[Hashable, int] = {}
        self.equal: dict[Symbol, Symbol] = {}  # assumed, element by element

    def evaluate(self, program: Program) -> dict[Var, Symbol]:
        terms: dict[Var, Symbol] = {var: self._name(var) for var in program.inputs}
        for op in program.ops:
            args = [self.read(terms, atom) for atom in op.inputs]
            terms |= {var: self._result(op, i, args) for i, var in enumerate(op.outputs)}
        return terms

    def exits(
        self, program: Program, generic: dict[Var, Symbol], switch: Op, outcome: float
    ) -> str:
        """Describe all that leaves the elementwise operations, for one outcome of the switch.

        The description holds for an element that lies on the switch.
        """
        terms, leaving = dict(generic), []
        for op in program.ops:
            args = [self.read(terms, atom) for atom in op.inputs]
            is_spread = op.name == "broadcast_in_dim" and not op.inputs[0].ndim
            if op is switch:
                terms[op.outputs[0]] = outcome
            elif op.name in ELEMENTWISE or (is_spread and not switch.outputs[0].ndim):
                terms[op.outputs[0]] = self._result(op, 0, args)
            else:  # it brings in other elements, which need not lie on the switch
                leaving += args
        return repr([*leaving, *(self.read(terms, atom) for atom in program.outputs)])

    def read(self, terms: dict[Var, Symbol], atom: Atom) -> Symbol:
        if isinstance(atom, Var):
            return terms[atom]
        is_number = isinstance(atom, np.ndarray) and atom.size == 1 and atom.dtype.kind in "biuf"
        return float(atom.item()) if is_number else self._name(id(atom))

    def _result(self, op: Op, position: int, args: list[Symbol]) -> Symbol:
        if op.name == "broadcast_in_dim" and (type(args[0]) is float or not op.inputs[0].ndim):
            return args[0]
        if op.name in ELEMENTWISE:
            args = [self.equal.get(x, x) if type(x) is int else x for x in args]
            if (simpler := _simplified(op, args)) is not None:
                return simpler
        details = op if op.bodies or op.has_effects else repr(op.params)
        return self._name((op.name, details, position, *map(repr, args)))

    def _name(self, expression: Hashable) -> int:
        return self.names.setdefault(expression, len(self.names))


def _simplified(op: Op, args: list[Symbol]) -> Symbol | None:
    known = [x for x in args if type(x) is float]
    if op.name == "select_n":
        if type(args[0]) is float:
            return args[1 + int(args[0])]
        return args[1] if all(_same(args[1], x) for x in args[1:]) else None
    if op.name == "convert_element_type" and known:
        return args[0] if is_inexact(op.outputs[0]) or not is_inexact(op.inputs[0]) else None
    with np.errstate(all="ignore"):
        if op.name == "integer_pow" and known:
            return float(np.power(args[0], op.params["y"]))
        if op.name in _CONTINUOUS and len(known) == len(args) and is_inexact(op.outputs[0]):
            return float(_CONTINUOUS[op.name](*args)) + 0.0  # never -0.0
    if op.name == "div" and _same(args[1], 0.0) or not all(map(math.isfinite, known)):
        return math.nan if op.name in ("mul", "div") else None
    return _by_identity(op.name, *args) if len(args) == 2 else None


def _by_identity(name: str, a: Symbol, b: Symbol) -> Symbol | None:
    if name in ("add", "mul") and type(a) is float:
        a, b = b, a
    if _same(b, 0.0) and name in ("add", "sub") or _same(b, 1.0) and name in ("mul", "div"):
        return a
    if name == "sub" and _same(a, b) or _same(0.0, {"mul": b, "div": a}.get(name, 1.0)):
        return 0.0
    return None
