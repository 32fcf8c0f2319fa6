"""Find exactly which results of a loop or a branch depend on the marked inputs."""

from __future__ import annotations

from collections.abc import Sequence

from ..dataflow import is_among
from ..jaxprs import Op, Program


def reached(program: Program, marks: Sequence[bool]) -> list[bool]:
    """Return, for each result of a program, whether it depends on a marked input."""
    found = {var for var, mark in zip(program.inputs, marks, strict=True) if mark}
    for op in program.ops:
        if any(given := [is_among(x, found) for x in op.inputs]):
            found.update(
                x for x, mark in zip(op.outputs, reached_by(op, given), strict=True) if mark
            )
    return [is_among(x, found) for x in program.outputs]


def reached_by(op: Op, marks: list[bool]) -> list[bool]:
    """Return the same for one operation, some of whose operands are marked."""
    if op.name == "optimization_barrier":
        return marks
    if op.name == "across_directions":
        return [False]
    if op.name == "custom_jvp_call":
        return reached(op.bodies[0], marks)
    if op.name == "cond" and not marks[0]:
        return list(map(any, zip(*(reached(body, marks[1:]) for body in op.bodies), strict=True)))
    if op.name == "scan":
        return _of_loop(op.bodies[0], marks, *op.loop_counts)
    if op.name == "while":
        (test, body), (start, count) = op.bodies, op.loop_counts
        tested = len(test.inputs) - count
        carried = _of_loop(body, marks[tested:], start - tested, count)
        if not any(reached(test, [*marks[:tested], *carried])):
            return carried
    return [True] * len(op.outputs)


def _of_loop(body: Program, marks: list[bool], start: int, count: int) -> list[bool]:
    while True:
        old, results = marks[start : start + count], reached(body, marks)
        carried = [a or b for a, b in zip(old, results, strict=False)]
        if carried == old:
            return [*carried, *results[count:]]
        marks = [*marks[:start], *carried, *marks[start + count :]]
