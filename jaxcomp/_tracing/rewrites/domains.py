"""Let a field be evaluated slightly outside its domain.

A state that decays to zero has errors of either sign, and a root of it is then NaN although the
step met the tolerance. So an operand that is outside its domain by no more than the tolerances can
explain is moved back. One that is further out still gives NaN, and a solution that leaves fails.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..continuation.signs import never_negative
from ..dataflow import downstream, is_among, is_below, reads, sliced
from ..function import Function
from ..interpreter import Interpreter, dependents, evaluate
from ..jaxprs import Atom, Op, Program, Var, trace
from ..primitives import DOMAINS, ELEMENTWISE, MOVEMENT, Domain, has_poles, names
from .limits import is_x_log_y

_SLACK = 3.0  # the error of the state that is forgiven, in tolerances
_GOLDEN = (math.sqrt(5) - 1) / 2
_LOGS = names("log log2")
_SUMS = names("add div mul neg sub")
_CHEAP = ELEMENTWISE | MOVEMENT | names("cumsum iota reduce_sum")


def with_tolerant_edges(field: Function, atol: Array, rtol: Array) -> Function:
    """Rewrite a field to bear operands that are slightly outside their domain.

    Both tolerances, which have a first axis of members, become parameters. A field with no such
    operand is returned as it is.
    """
    program, pieces = field.program, len(field.program.outputs)
    is_state = [0 < i <= pieces for i in range(len(program.inputs))]
    varying = dependents(program, is_state, floats_only=True)
    edges = _edges(program, varying)
    if not edges:
        return field
    operands = sliced(program, [_operand(op) for op in edges])

    def tolerant(atol: Array, rtol: Array, t: Array, *args: Array) -> list[Array]:
        moved = [t, *_perturbed(args[:pieces], atol, rtol), *args[pieces:]]
        nearby = dict(zip(edges, evaluate(operands, moved), strict=True))
        return _Tolerant(program, varying, nearby).run(program, [t, *args])

    extra = [Var(x.shape[1:], x.dtype) for x in (atol, rtol)]
    rewritten = trace(lambda *xs: tolerant(*xs[-2:], *xs[:-2]), *program.inputs, *extra)
    return dataclasses.replace(field, program=rewritten, params=(*field.params, atol, rtol))


def _edges(program: Program, varying: set[Var]) -> list[Op]:
    """Return the operations that the state can drive out of their domain by way of cheap ones."""
    safe = never_negative(program)
    costly = downstream(program, lambda op: op.name not in _CHEAP and reads(op.inputs, varying))

    def can_leave(op: Op, domain: Domain) -> bool:
        x, exponent = _operand(op), op.inputs[-1]
        if not is_among(x, varying) or x in costly or any(v.dtype.kind != "f" for v in op.inputs):
            return False
        is_whole = isinstance(exponent, np.ndarray) and not (exponent % 1).any()
        return not is_whole and not (x in safe and domain.low <= 0 and domain.high == math.inf)

    return [op for op in program.ops if (domain := _domain(op)) and can_leave(op, domain)]


def _domain(op: Op) -> Domain | None:
    if is_x_log_y(op):
        return DOMAINS["log" if any(x.name == "log" for x in op.bodies[0].walk()) else "log1p"]
    return DOMAINS.get(op.name)


def _operand(op: Op) -> Atom:
    """Return the operand that the domain restricts."""
    return op.inputs[0 if op.name == "pow" else -1]


def _perturbed(pieces: Sequence[Array], atol: Array, rtol: Array) -> list[Array]:
    """Move each component of the state by a few tolerances.

    The amounts differ, so that a difference of two components moves too.
    """
    size = sum(y.size for y in pieces)
    weights = (_SLACK * (1 + np.arange(size) * _GOLDEN % 1)).astype(rtol.dtype)
    if pieces[0].ndim:
        return [y + weights * (atol + rtol * _size(y)) for y in pieces]
    return [y + weights[i] * (atol[i % len(atol)] + rtol * _size(y)) for i, y in enumerate(pieces)]


def _size(x: Array) -> Array:
    """Return `abs(x)`, in a form that does not count as a kink of the field."""
    return jnp.where(is_below(x, 0), -x, x)


class _Tolerant(Interpreter[Array]):
    def __init__(self, program: Program, varying: set[Var], nearby: dict[Op, Array]) -> None:
        super().__init__()
        self.varying = varying
        self.nearby = nearby  # each restricted operand, at a state that is moved by the slack
        self.after_pole = downstream(program, lambda op: _may_be_pole(op, varying))
        self.after_log = downstream(program, lambda op: op.name in _LOGS and op in nearby, _SUMS)

    def apply(self, op: Op, args: list[Array]) -> list[Array]:
        if op in self.nearby and op.name == "pow":
            return op.bind(self._moved_back(op, *args), args[1])
        if op in self.nearby:
            return op.bind(*args[:-1], self._moved_back(op, args[-1]))
        if op.name == "mul" and all(is_among(x, self.varying) for x in op.inputs):
            return op.bind(*map(self._factor, op.inputs, args, args[::-1]))
        return op.bind(*args)

    def _moved_back(self, op: Op, x: Array, exponent: Array | None = None) -> Array:
        """Move an operand back into its domain, if it is outside by no more than the slack.

        It goes to the edge, or to its mirror image if the function or the operand is infinite
        there.
        """
        low, high, is_closed = _domain(op) or Domain(0)
        edge: Array | float
        if high < math.inf:
            edge = jnp.where(is_below(x, (low + high) / 2), low, high)
            back = edge - x
            is_outside = is_below(x, low) | is_below(high, x)
        else:
            edge, back, is_outside = low, low - x if low else -x, is_below(x, low)
        # The factor allows for round-off beside a pole, where the operand dwarfs the nearby one.
        is_within_slack = is_outside & is_below(0.9 * jnp.abs(back), _size(self.nearby[op] - x))
        stays = is_closed and _operand(op) not in self.after_pole
        if exponent is not None:
            is_within_slack &= exponent != lax.round(exponent)
            back = back * is_below(exponent, 0) if stays else back
        elif stays:
            return jnp.where(is_within_slack, edge, x)
        return jnp.where(is_within_slack, edge + back if low else back, x)

    def _factor(self, atom: Atom, x: Array, other: Array) -> Array:
        """Replace an infinite logarithm by 0 if the other factor is 0, as in c log c at c = 0."""
        if atom not in self.after_log:
            return x
        return jnp.where((other == 0) & is_below(jnp.finfo(x.dtype).max, _size(x)), 0, x)


def _may_be_pole(op: Op, varying: set[Var]) -> bool:
    return has_poles(op) and reads(op.inputs[1:] if op.name == "div" else op.inputs, varying)
