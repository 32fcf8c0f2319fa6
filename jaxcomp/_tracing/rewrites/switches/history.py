"""Find the parts of a field that read a dense solution. See `_tracing/history.py`."""

from __future__ import annotations

from ...dataflow import reads
from ...history import reads_solution
from ...interpreter import is_inexact
from ...jaxprs import Op, Program
from .dependencies import DataFlow


def cell_lookups(flow: DataFlow) -> set[Op]:
    """Return the operations that find a cell, among them a switch for each read."""
    cells = (op.inputs[0] for op in flow.ops if op.name == "step_at")
    found = flow.upstream(cells, lambda var: not is_inexact(var))
    return {flow.makers[var] for var in found if var in flow.makers}


def polynomial_tables(program: Program) -> list[int]:
    """Return the places of the params that hold the steps, in a program of `(t, y, *params)`."""
    if not reads_solution(program):
        return []
    flow = DataFlow(program)
    steps = (op.outputs[0] for op in flow.ops if op.name == "step_at")
    indices = flow.downstream(steps, lambda var: not is_inexact(var))
    gathers = (op for op in flow.ops if op.name == "gather" and reads(op.inputs[1:], indices))
    tables = flow.upstream((op.inputs[0] for op in gathers), is_inexact)
    return [i for i, var in enumerate(program.inputs[2:]) if var in tables]
