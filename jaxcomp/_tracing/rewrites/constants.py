"""Turn a program's constants into operands, so that one compilation serves all their values."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array, lax

from ..._types import AnyArray
from ..interpreter import CONTROL_FLOW, Interpreter, Results, as_list, is_inexact
from ..jaxprs import Atom, Op, Program, Var, is_traced, trace

Constant: TypeAlias = AnyArray
Atoms: TypeAlias = Mapping[int, Atom]  # what to put in place of each atom, by its id

# Rules are faster, or only work, if these operands are known while tracing.
_POSITIONS = {
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "shift_right_arithmetic": slice(1, 2),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), slice(1, 2)),
}


def must_be_known(program: Program) -> set[int]:
    """Return the ids of the values that must stay constants.

    They are the whole and half exponents, and the integers from which positions are computed.
    """
    found: set[int] = set()
    for op in reversed(program.ops):
        if op.name in _POSITIONS:
            found.update(map(id, op.inputs[_POSITIONS[op.name]]))
        if op.name == "pow" and _is_halves(op.inputs[1]):
            found.add(id(op.inputs[1]))
        if not op.name.startswith("random_") and any(id(var) in found for var in op.outputs):
            found.update(id(x) for x in op.inputs if not is_inexact(x))
    return found


def _is_halves(exponent: Atom) -> bool:
    if isinstance(exponent, Var) or is_traced(exponent) or not is_inexact(exponent):
        return False
    doubled = 2 * np.real(np.asarray(exponent))
    return bool(np.all(doubled == np.round(doubled)))


def constants_of(program: Program) -> list[Constant]:
    """Return the constants of a program, except those inside its loops and branches."""
    atoms = (*(x for op in program.ops for x in op.inputs), *program.outputs)
    return list({id(x): x for x in atoms if not isinstance(x, Var)}.values())


def with_operands(
    program: Program, values: Sequence[Constant], not_negative: Sequence[bool]
) -> Program:
    """Make the constants `values` further inputs of the program.

    Each that is marked `not_negative` passes through `abs`, so that analyses still know its sign.
    """
    inputs: list[Var] = []
    ops: list[Op] = []
    atoms = {}
    for value, is_magnitude in zip(values, not_negative, strict=True):
        var = Var(value.shape, value.dtype)
        entry = trace(lambda x: [lax.abs(x)], var) if is_magnitude else Program((var,), (), (var,))
        inputs += entry.inputs
        ops += entry.ops
        atoms[id(value)] = entry.outputs[0]
    body = substituted(program, atoms)
    return Program((*program.inputs, *inputs), (*ops, *body.ops), body.outputs)


def substituted(program: Program, atoms: Atoms) -> Program:
    """Replace some atoms by others. A loop or a branch that holds one is traced again."""
    atoms = dict(atoms)
    ops: list[Op] = []
    for op in program.ops:
        inputs = tuple(atoms.get(id(x), x) for x in op.inputs)
        if inside := _held_by(op, atoms):
            opened = _opened(op, inside, atoms)
            given = *inputs, *(atoms[key] for key in inside)
            opened = substituted(opened, dict(zip(map(id, opened.inputs), given, strict=True)))
            ops += opened.ops
            atoms.update(zip(map(id, op.outputs), opened.outputs, strict=True))
        elif any(new is not old for new, old in zip(inputs, op.inputs, strict=True)):
            ops.append(dataclasses.replace(op, inputs=inputs))
        else:
            ops.append(op)
    return Program(program.inputs, tuple(ops), tuple(atoms.get(id(x), x) for x in program.outputs))


def _held_by(op: Op, atoms: Atoms) -> list[int]:
    """Return the ids in `atoms` of the constants inside a loop or a branch."""
    found = []
    for body in op.bodies if op.name in CONTROL_FLOW else ():
        found += [id(x) for x in constants_of(body) if id(x) in atoms]
        found += [key for inner in body.ops for key in _held_by(inner, atoms)]
    return list(dict.fromkeys(found))


def _opened(op: Op, inside: list[int], atoms: Atoms) -> Program:
    """Return the operation as a program that also takes the constants `inside` it."""
    count = len(op.inputs)

    def run(*args: Array) -> list[Array]:
        with op.attributed():
            replacer = _Replacer(dict(zip(inside, args[count:], strict=True)))
            return as_list(replacer.apply(op, list(args[:count])))

    return trace(run, *op.inputs, *(atoms[key] for key in inside))


class _Replacer(Interpreter[Array]):
    def __init__(self, values: Mapping[int, Array]) -> None:
        super().__init__()
        self.values = values

    def enters(self, op: Op) -> bool:
        return bool(_held_by(op, self.values))

    def run(self, program: Program, args: Sequence[Array]) -> list[Array]:
        return [self.values.get(id(x), x) for x in super().run(program, args)]

    def apply(self, op: Op, args: list[Array]) -> Results[Array]:
        return super().apply(op, [self.values.get(id(x), x) for x in args])


def without_unused(program: Program, kept: int) -> tuple[Program, tuple[int, ...]]:
    """Drop unused inputs after the first `kept`. Also say which of those later ones remain."""
    used, ops = set(map(id, program.outputs)), []
    for op in reversed(program.ops):
        if op.has_effects or any(id(var) in used for var in op.outputs):
            used.update(map(id, op.inputs))
            ops.append(op)
    rest = {i: var for i, var in enumerate(program.inputs[kept:]) if id(var) in used}
    inputs = *program.inputs[:kept], *rest.values()
    return Program(inputs, tuple(ops[::-1]), program.outputs), tuple(rest)
