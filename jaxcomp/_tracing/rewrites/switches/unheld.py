"""Find the jumps that cannot be held."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ...continuation.signs import convergence_tests
from ...dataflow import reads
from ...interpreter import is_inexact
from ...jaxprs import Op, Program, Var
from ...primitives import DOMAINS
from .dependencies import DataFlow
from .finding import is_smooth, is_switch, may_jump, moved_by
from .kinds import KINDS


def unheld_jumps(program: Program, marked: Sequence[bool]) -> list[Op]:
    """Return the jumps that move with the marked inputs, in closed operations or at a NaN."""
    flow = DataFlow(program)
    moving = moved_by(itertools.compress(program.inputs, marked), flow)
    closed = (op for op in flow.ops if op.bodies and op.name not in (*KINDS, "step_at"))
    inside = [jump for op in closed if reads(op.inputs, moving) for jump in _jumps_inside(op)]
    return inside + _nan_tests(flow, moving)


def _nan_tests(flow: DataFlow, moving: set[Var]) -> list[Op]:
    """Return the tests for NaN that jump where an operand leaves its domain.

    There is one in `nan_to_num(1 + sqrt(x))`.
    """
    partial = (op for op in flow.ops if op.name in DOMAINS and reads(op.inputs[:1], moving))
    undefined = flow.downstream((op.outputs[0] for op in partial), is_inexact)
    tests = (op for op in flow.ops if op.name == "ne" and op.inputs[0] is op.inputs[1])
    return [op for op in tests if reads(op.inputs, undefined)]


def _jumps_inside(closed: Op) -> list[Op]:
    if closed.is_jaxs_own or is_smooth(closed):
        return []
    found = []
    for body in closed.bodies:
        flow, floats = DataFlow(body), [is_inexact(var) for var in body.inputs]
        moving = moved_by(itertools.compress(body.inputs, floats), flow)
        switches = (op for op in flow.ops if is_switch(op, flow.programs[op]))
        found += [op for op in switches if reads(op.inputs, moving) and may_jump(op, flow)]
        if closed.name == "while":
            found += unheld_jumps(body, floats)
    # An iteration that stops once its residual is small jumps by no more than that.
    tests = convergence_tests(closed) if closed.name == "while" else {}
    return [op for op in found if not any(tests.get(op, ()))]
