"""Infer the signs of values from the structure of a program."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..dataflow import is_among
from ..jaxprs import Atom, Op, Program, Var
from ..layout import is_complex
from ..primitives import MOVEMENT, ORDERINGS, names

_NEVER_NEGATIVE = names("abs exp sqrt square")
# Not negative as long as none of their floating-point operands is.
_SIGN_PRESERVING = MOVEMENT | names("""
    add add_any convert_element_type copy cumsum div dot_general max min mul real reduce_sum
    reduce_max select_n
""")


def never_negative(program: Program, given: Iterable[Var] = ()) -> set[Var]:
    """Return the values that cannot be negative in the real program, such as sums of squares.

    Off the real axis their real part does go negative, as that of v² does wherever v passes zero,
    but the real problem has not left the domain of a root there.
    """
    found = set(given)
    conjugates: dict[Var, Atom] = {}

    def is_known(atom: Atom) -> bool:
        if isinstance(atom, Var):
            return atom in found
        return isinstance(atom, np.ndarray) and atom.dtype.kind in "biuf" and not (atom < 0).any()

    for op in program.ops:
        if op.name == "conj":
            conjugates[op.outputs[0]] = op.inputs[0]
        data = op.inputs[1:] if op.name == "select_n" else op.inputs
        if _is_square(op, conjugates) or (op.name in _SIGN_PRESERVING and all(map(is_known, data))):
            found.update(op.outputs)
    return found


def _is_square(op: Op, conjugates: dict[Var, Atom]) -> bool:
    variables = [atom for atom in op.inputs if isinstance(atom, Var)]
    if not variables or len(variables) < len(op.inputs):
        return False
    first, last = variables[0], variables[-1]
    if is_complex(first.dtype):
        times_conjugate = conjugates.get(first) is last or conjugates.get(last) is first
        return op.name == "abs" or (op.name == "mul" and times_conjugate)
    if op.name == "dot_general":
        (left, right), (left_batch, right_batch) = op.params["dimension_numbers"]
        all_paired = len(left) + len(left_batch) == first.ndim
        return first is last and all_paired and (left, left_batch) == (right, right_batch)
    if op.name == "integer_pow":
        return op.params["y"] % 2 == 0
    return op.name in _NEVER_NEGATIVE or (op.name == "mul" and first is last)


def convergence_tests(loop: Op) -> dict[Op, list[bool]]:
    """Map each comparison in a while loop's test to which of its operands are magnitudes."""
    test, body = loop.bodies
    from_body = never_negative(body)
    carried = zip(test.inputs[len(test.inputs) - len(body.outputs) :], body.outputs, strict=True)
    found = never_negative(test, (v for v, new in carried if is_among(new, from_body)))
    comparisons = (op for op in test.ops if op.name in ORDERINGS)
    return {op: [is_among(x, found) for x in op.inputs] for op in comparisons}


def sign_tests(program: Program) -> set[Op]:
    """Return the bitcasts that serve only to read a sign."""
    bitcasts = (op for op in program.ops if op.name == "bitcast_convert_type")
    return {op for op in bitcasts if reads_only_sign(op, program)}


def reads_only_sign(bitcast: Op, program: Program) -> bool:
    """Return whether the bits of a float serve only to read its sign, as in `signbit`."""
    (bits,) = bitcast.outputs
    users = [op for op in program.ops if any(atom is bits for atom in op.inputs)]
    last_bit = 8 * bits.dtype.itemsize - 1
    return bool(users) and all(
        op.name == "shift_right_arithmetic"
        and isinstance(op.inputs[1], np.ndarray)
        and (op.inputs[1] == last_bit).all()
        for op in users
    )
