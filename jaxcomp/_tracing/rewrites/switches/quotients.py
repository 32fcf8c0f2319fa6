"""Rewrite a quotient such as `x / abs(x)` or `abs(x) / x` as a sign, which is a switch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...interpreter import CONTROL_FLOW, Interpreter, as_list
from ...jaxprs import Atom, Op, Program, Var
from .continuity import expressions


class _Quotient(NamedTuple):
    """This stands for `sign(x)` times the factors `above`, divided by those `below`."""

    x: Var
    above: list[Atom]
    below: list[Atom]


def with_plain_signs(program: Program) -> Program:
    inner = (body for op in program.walk() if op.name in CONTROL_FLOW for body in op.bodies)
    return _Signs().rewrite(program) if any(map(_signs_in, (program, *inner))) else program


class _Signs(Interpreter[Array]):
    def enters(self, op: Op) -> bool:
        return True

    def run(self, program: Program, args: Sequence[Array]) -> list[Array]:
        signs, values = _signs_in(program), dict(zip(program.inputs, args, strict=True))

        def read(atom: Atom) -> Array:
            return values[atom] if isinstance(atom, Var) else jnp.asarray(atom)

        for op in program.ops:
            if op in signs:
                x, above, below = signs[op]
                sign = jnp.where(read(x) < 0, -1, 1).astype(x.dtype) + 0 * read(x)  # keeps NaN
                quotient = math.prod(map(read, above), start=sign) / math.prod(map(read, below))
                results = [jnp.broadcast_to(quotient, op.outputs[0].shape)]
            else:
                results = as_list(self.apply(op, list(map(read, op.inputs))))
            values.update(zip(op.outputs, results, strict=True))
        return list(map(read, program.outputs))


def _signs_in(program: Program) -> dict[Op, _Quotient]:
    divisions = [op for op in program.ops if op.name == "div" and op.outputs[0].dtype.kind == "f"]
    if not divisions or not any(op.name in ("abs", "sqrt") for op in program.ops):
        return {}
    makers = {var: op for op in program.ops for var in op.outputs}
    terms, found = expressions(program), {}
    for op in divisions:
        above, below = (_factors(atom, makers) for atom in op.inputs)
        for a, b in ((a, b) for a in above for b in below):
            if isinstance(a, Var) and isinstance(b, Var):
                for x, size in ((a, b), (b, a)):
                    inside = _inside_magnitude(size, makers)
                    if inside is not None and repr(terms[inside]) == repr(terms[x]):
                        found[op] = _Quotient(x, _without(above, a), _without(below, b))
    return found


def _without(factors: list[Atom], one: Var) -> list[Atom]:
    place = next(i for i, factor in enumerate(factors) if factor is one)
    return factors[:place] + factors[place + 1 :]


def _factors(atom: Atom, makers: dict[Var, Op], depth: int = 4) -> list[Atom]:
    op = makers.get(atom) if isinstance(atom, Var) and depth else None
    if op is None or op.name not in ("mul", "neg"):
        return [atom]
    minus = [np.array(-1, atom.dtype)] if op.name == "neg" else []
    return [*minus, *(x for operand in op.inputs for x in _factors(operand, makers, depth - 1))]


def _inside_magnitude(var: Var, makers: dict[Var, Op]) -> Var | None:
    """Return x if the value is `abs(x)`, `sqrt(x**2)`, or the norm of an x of one element."""
    op = makers.get(var)
    if op is not None and op.name == "sqrt":
        op = makers.get(op.inputs[0]) if isinstance(op.inputs[0], Var) else None
        if op is not None and op.name == "reduce_sum" and op.inputs[0].size == 1:
            op = makers.get(op.inputs[0]) if isinstance(op.inputs[0], Var) else None
        if op is None or not _is_square(op):
            return None
    elif op is None or op.name != "abs":
        return None
    x = op.inputs[0]
    return x if isinstance(x, Var) and x.dtype.kind == "f" else None


def _is_square(op: Op) -> bool:
    if op.name == "mul":
        return op.inputs[0] is op.inputs[1]
    return op.name == "square" or (op.name == "integer_pow" and op.params["y"] == 2)
