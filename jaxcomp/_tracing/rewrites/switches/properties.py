"""Infer from its operations where a function may be constant, undefined or infinitely steep."""

from __future__ import annotations

import numpy as np

from ...cost import per_program
from ...dataflow import is_among, reads
from ...interpreter import is_inexact
from ...jaxprs import Op, Program, Var
from ...primitives import BILINEAR, DOMAINS, LINEAR, names_where
from .dependencies import DataFlow
from .finding import is_switch, tests_equality
from .kinds import KINDS

# A cube root is defined everywhere, but steps fail beside its zero as they do where a domain ends.
_SMOOTH = names_where(lambda facts: facts.is_defined_everywhere and not facts.infinite_slope_at)
_TOTAL = {*_SMOOTH, *LINEAR, *BILINEAR, *KINDS, "eq", "ne"}
_INFINITE_SLOPE_AT_ZERO = names_where(lambda facts: 0 in facts.infinite_slope_at)
# Roots are finite at zero, and logarithms are not.
_ROOTS = _INFINITE_SLOPE_AT_ZERO - {name for name, x in DOMAINS.items() if not x.is_closed}


def can_rest(program: Program) -> bool:
    """Return whether a function has pieces, on one of which it may be constant."""
    return any(is_switch(op, program) or tests_equality(op) for op in program.walk())


def is_defined_everywhere(program: Program) -> bool:
    """Return whether no finite `(t, *y)` can make a field NaN, overflow apart."""
    flow = DataFlow(program)
    moving = flow.downstream(program.inputs[: 1 + len(program.outputs)], is_inexact)
    moved = (op for op in flow.ops if reads(op.inputs, moving))
    return all(is_total(op, moving) for op in moved if any(map(is_inexact, op.outputs)))


def is_total(op: Op, moving: set[Var]) -> bool:
    """Return whether an operation is defined for all values of its moving operands."""
    if op.name in ("div", "rem"):
        return not is_among(op.inputs[1], moving)
    return op.name in _TOTAL or (op.name == "integer_pow" and op.params["y"] >= 0)


def has_roots_of_state(program: Program) -> bool:
    """Return whether a field takes a fractional power of y, which can stop y in a finite time."""
    flow = DataFlow(program)
    moving = flow.downstream(program.inputs[1 : 1 + len(program.outputs)], is_inexact)
    return any(op.name in _ROOTS and reads(op.inputs[:1], moving) for op in flow.ops)


@per_program
def has_cusps(program: Program) -> bool:
    """Return whether a field may hold a power below 1/2 of something that moves."""
    flow = DataFlow(program)
    moving = flow.downstream(program.inputs[: 1 + len(program.outputs)], is_inexact)
    roots = [op for op in flow.ops if op.name in _ROOTS and reads(op.inputs[:1], moving)]
    # A square root leaves too little unresolved to matter, unless it is of another root.
    of_root = {x for op in roots for x in op.outputs}
    return any(_is_steep(op) or reads(op.inputs[:1], of_root) for op in roots)


def _is_steep(root: Op) -> bool:
    exponent = root.inputs[-1]
    if root.name == "pow" and isinstance(exponent, np.ndarray):
        return bool(((exponent.real > 0) & (exponent.real < 0.5)).any())
    return root.name != "sqrt"


def has_infinite_slope_at_zero(program: Program) -> bool:
    """Return whether a program has a root, a real power or a logarithm anywhere in it."""
    return any(op.name in _INFINITE_SLOPE_AT_ZERO for op in program.walk())
