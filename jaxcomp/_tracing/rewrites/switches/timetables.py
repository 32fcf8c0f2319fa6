"""Decide whether the times at which a field's switches change can be worked out ahead."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ...dataflow import is_among, reads
from ...interpreter import is_inexact
from ...jaxprs import Op, Program, Var
from ...layout import is_complex
from ...primitives import LINEAR, ORDERINGS, names
from .dependencies import DataFlow
from .finding import Switch, moved_by
from .properties import is_total

# While they are held, these are affine in their operands, and so are their margins.
_AFFINE = ORDERINGS | names("abs ceil clamp convert_element_type floor max min round")
_DIVISIONS = names("div rem")


def has_timetable(program: Program, held: Mapping[Op, Switch]) -> bool:
    """Return whether every margin of a field `(t, y, *params)` is affine in t while held.

    The times of their roots are only good to round-off, so the field must also be defined a little
    beyond them.
    """
    flow, (t, y) = DataFlow(program), program.inputs[:2]
    on_time, on_state = moved_by([t], flow), flow.downstream([y], lambda _: True)
    timed = [op for op in flow.ops if reads(op.inputs, on_time)]
    nonlinear = [op for op in timed if not _is_affine(op, on_time, held)]
    unknown = on_state | moved_by([var for op in nonlinear for var in op.outputs], flow)
    if any(op in nonlinear or held[op].on_state or reads(op.inputs, unknown) for op in held):
        return False
    # Only the search reports a pulse that is too short for float32, and a table states its own.
    if t.dtype == np.float32 and not all("_interp" in op.callers for op in held):
        return False
    return all(is_total(op, on_time) for op in timed if any(map(is_inexact, op.outputs)))


def _is_affine(op: Op, on_time: set[Var], held: Collection[Op]) -> bool:
    moving = [is_among(x, on_time) for x in op.inputs]
    if any(is_inexact(x) and is_complex(x.dtype) for x in op.outputs):
        return False
    if op.name == "convert_element_type" and is_inexact(op.outputs[0]):  # rounding makes stairs
        return op.outputs[0].dtype.itemsize >= op.inputs[0].dtype.itemsize
    if op.name == "mul":
        return not all(moving)
    if op.name in _DIVISIONS:
        return not moving[1] and (op.name == "div" or op in held)
    if op.name == "searchsorted":
        return not moving[0] and op in held
    if op.name == "stop_gradient":  # it would hide the margin's slope
        return False
    return op.name in LINEAR or (op.name in _AFFINE and op in held)
