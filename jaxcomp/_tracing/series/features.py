"""Decide whether a field can do, within a step, what its series at the start does not show."""

from __future__ import annotations

from ..dataflow import internal_comparisons, is_among, reads, sliced
from ..interpreter import dependents, is_inexact
from ..jaxprs import Op, Program, Var
from ..primitives import BILINEAR, ORDERINGS, STEPWISE, names
from .piecewise import KINKED

_PIECEWISE = KINKED | STEPWISE | ORDERINGS | names("argmax argmin searchsorted")
_EXPONENTIAL = names("cosh exp exp2 expm1")
_SATURATING = _EXPONENTIAL | names("erf erfc logistic tanh")
_CURVING = names("cos integer_pow pow sin square")


def may_hide_features(program: Program) -> bool:
    """Return whether a field has a kink, or a pulse whose tail is flat to round-off.

    A pulse is any saturating function of time, or a bell curve in the state.
    """
    inputs = range(len(program.inputs))
    on_time = dependents(program, [i == 0 for i in inputs], floats_only=True)
    varying = dependents(program, [i <= len(program.outputs) for i in inputs], floats_only=True)
    curved: set[Var] = set()
    for op in sliced(program, program.outputs, stop_at=internal_comparisons(program)).ops:
        count = sum(is_among(atom, varying) for atom in op.inputs)
        if not count:
            continue
        if _contains(op, _PIECEWISE) or (reads(op.inputs, on_time) and _contains(op, _SATURATING)):
            return True
        is_bell = _contains(op, _EXPONENTIAL) and (op.bodies or reads(op.inputs, curved))
        if is_bell or op.name == "cosh":
            return True
        if reads(op.inputs, curved) or op.name in _CURVING or (op.name in BILINEAR and count == 2):
            curved.update(op.outputs)
    return False


def _contains(op: Op, kinds: frozenset[str]) -> bool:
    inner = (x for body in op.bodies for x in body.walk())
    return any(x.name in kinds and is_inexact(x.inputs[0]) for x in (op, *inner))
