"""Detect that a step has passed over a pole, as that of y / (K + y) just below zero.

The field is nearly the same on both sides if K is small, so no error estimate need show it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..cost import per_program
from ..dataflow import downstream, is_among, reads, sliced
from ..field import HeldField
from ..function import Function
from ..interpreter import evaluate
from ..jaxprs import Atom, Op, Program, Var, trace
from ..primitives import TRANSCENDENTAL, names

_SUMS = names("add sub")
_FACTORS = names("mul neg square integer_pow broadcast_in_dim reshape convert_element_type")
# A sum that is within this power of eps of zero may change sign. If the solution gets so near, the
# pole is none: a factor of zero or a `where` hides it.
_AT_POLE = 0.75


def has_poles(function: Function) -> bool:
    return _terms(function.program) is not None


def passes_pole(field: HeldField, t: Array, y: Array, t_end: Array, y_next: Array) -> Array:
    """Return, for each lane, whether a sum in a denominator has changed sign between two points."""
    before, after = (_sums(field, *point) for point in ((t, y), (t_end, y_next)))
    passes = []
    for (a, b), (c, d) in zip(before, after, strict=True):
        is_apart = jnp.abs(a + b) > jnp.finfo(y.dtype).eps ** _AT_POLE * jnp.abs(a)
        flips = is_apart & (jnp.sign(a + b) * jnp.sign(c + d) < 0)
        passes.append(jnp.any(flips, axis=tuple(range(flips.ndim - 1))))
    return functools.reduce(jnp.logical_or, passes)


def _sums(field: HeldField, t: Array, y: Array) -> list[tuple[Array, Array]]:
    function, program = field.function, _terms(field.function.program)
    assert program is not None
    if function.is_scalar:
        terms = function.map(lambda *xs: evaluate(program, xs), t, y, field.modes)
    else:
        both = dataclasses.replace(function, program=program)
        terms = jnp.split(both(t, y, field.modes), 2)
    return list(zip(terms[: len(terms) // 2], terms[len(terms) // 2 :], strict=True))


@per_program
def _terms(field: Program) -> Program | None:
    """Return a program in the field's form, for the first term of each sum and then the second."""
    if not (sums := _sums_in_denominators(field)):
        return None
    part = sliced(field, [op.inputs[k] for k in (0, 1) for op in sums])

    def terms(*args: Array) -> list[Array]:
        signs = [1] * len(sums) + [-1 if op.name == "sub" else 1 for op in sums]
        found = zip(evaluate(part, args), signs, sums * 2, strict=True)
        xs = [jnp.broadcast_to(x if sign > 0 else -x, op.outputs[0].shape) for x, sign, op in found]
        return xs if field.inputs[1].ndim == 0 else [jnp.concatenate([x.ravel() for x in xs])]

    return trace(terms, *field.inputs)


def _sums_in_denominators(field: Program) -> list[Op]:
    """Find the sums of a constant and of arithmetic on y that may change sign."""
    states = set(field.inputs[1 : 1 + len(field.outputs)])
    moving = states | downstream(field, lambda op: reads(op.inputs, states))
    offset = downstream(field, functools.partial(_adds_constant, moving))
    # Such a pole is mostly removable, as in x / (1 - exp(-x)), and is passed all the time.
    curved = downstream(
        field, lambda op: op.name in TRANSCENDENTAL - {"pow"} and reads(op.inputs, moving)
    )
    suspect = (_signed(field, states, moving) & offset) - curved
    made_by = {x: op for op in field.ops for x in op.outputs if _is_real(x)}

    def factors(x: Atom) -> Iterator[Op]:
        op = made_by.get(x) if is_among(x, offset) else None
        if op is not None and op.name in _SUMS and x in suspect:
            yield op
        elif op is not None and op.name in _FACTORS:
            yield from (found for y in op.inputs for found in factors(y))

    divisors = (op.inputs[-1] for op in field.ops if _divides(op))
    return list(dict.fromkeys(op for x in divisors for op in factors(x)))


def _is_real(x: Var) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _divides(op: Op) -> bool:
    return op.name == "div" or (op.name == "integer_pow" and op.params["y"] < 0)


def _adds_constant(moving: set[Var], op: Op) -> bool:
    return op.name in _SUMS and sum(is_among(x, moving) for x in op.inputs) == 1


def _signed(field: Program, states: set[Var], moving: set[Var]) -> set[Var]:
    """Return the values that may change sign as y moves."""
    found = set(states)
    for op in field.ops:
        is_even = op.name == "integer_pow" and op.params["y"] % 2 == 0
        is_square = is_even or (op.name == "mul" and op.inputs[0] is op.inputs[1])
        if op.name in ("abs", "square", "sqrt") or is_square:
            continue
        if reads(op.inputs, moving if op.name in ("sub", "neg") else found):
            found.update(op.outputs)
    return found
