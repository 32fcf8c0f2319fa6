"""Expand branches and loops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import CONTROL_FLOW, Interpreter, is_inexact
from ..jaxprs import Op, Program, trace
from .expansion import expand_one
from .tape import Operand, Order, Series, Term, head_of, several

Run: TypeAlias = Callable[[Program, Sequence[Operand]], list[Operand]]

_MAX_UNROLLED_OPS = 400
_BODY_BUDGET = 1000


def call(run: Run, fn: Callable[..., Sequence[Array]], *args: Operand) -> list[Operand]:
    """Apply an ordinary function of arrays to series."""
    return run(trace(fn, *map(head_of, args)), args)


def _cond(run: Run, op: Op, args: list[Operand]) -> list[Operand]:
    """Expand every branch and select one, if it is harmless to run them all."""
    index, operands = head_of(args[0]), args[1:]
    platforms = op.params.get("branches_platforms")
    if platforms and not platforms[-1]:
        return run(op.bodies[-1], operands)  # the branch that suits any platform
    inner = [x for body in op.bodies for x in body.walk()]
    if platforms or any(x.has_effects or x.name in ("while", "pure_callback") for x in inner):
        return _starting_over(run, op, args)

    def shielded(number: int) -> list[Operand]:
        # A branch that is not taken must not send NaN back into the gradient.
        def shield(*xs: Array) -> list[Array]:
            taken = index == number
            return [jnp.where(taken, x, lax.stop_gradient(x)) if is_inexact(x) else x for x in xs]

        return call(run, shield, *operands)

    results = [run(body, shielded(number)) for number, body in enumerate(op.bodies)]
    columns = zip(*results, strict=True)
    return [call(run, lambda *xs: [lax.select_n(index, *xs)], *cases)[0] for cases in columns]


def _scan(run: Run, op: Op, args: list[Operand]) -> list[Operand]:
    """Unroll a short loop, and leave a long one to `_starting_over`."""
    (body,), (start, count), length = op.bodies, op.loop_counts, op.params["length"]
    if not 0 < length * (len(list(body.walk())) + len(args)) <= _MAX_UNROLLED_OPS:
        return _starting_over(run, op, args)
    direction = -1 if op.params["reverse"] else 1
    columns = [call(run, jnp.unstack, x)[::direction] for x in args[start + count :]]
    carry, rows = args[start : start + count], []
    for i in range(length):
        results = run(body, [*args[:start], *carry, *[column[i] for column in columns]])
        carry = results[:count]
        rows.append(results[count:])
    outputs = zip(*rows[::direction], strict=True)
    return [*carry, *[call(run, lambda *xs: [jnp.stack(xs)], *column)[0] for column in outputs]]


def _starting_over(run: Run, op: Op, args: list[Operand]) -> list[Operand]:
    """For each new term, run the whole loop on all the terms so far. This takes O(p³) work."""
    heads = op.bind(*map(head_of, args))

    def terms(at: Order) -> list[Term]:
        operands = [_Truncated(x.head, at.so_far(x)) if isinstance(x, Series) else x for x in args]
        count = next(len(x.terms) for x in operands if isinstance(x, _Truncated))
        results = CONTROL_FLOW[op.name](_Truncation(run, count), op, operands)
        return [at.pick(x.terms) if isinstance(x, _Truncated) else None for x in results]

    return several(args, heads, terms)


class _Truncated(eqx.Module):
    """Hold the first terms of a series, as a value that a loop can carry."""

    head: Array
    terms: list[Array]


_Carried: TypeAlias = Array | _Truncated


class _Truncation(Interpreter[_Carried]):
    def __init__(self, run: Run, count: int) -> None:
        super().__init__()
        self.on_series, self.count = run, count

    def owns(self, value: _Carried) -> bool:
        return isinstance(value, _Truncated)

    def lift(self, value: _Carried) -> _Truncated:
        if isinstance(value, _Truncated):
            return value
        return _Truncated(value, [jnp.zeros_like(value)] * self.count)

    def run(self, program: Program, args: Sequence[_Carried]) -> list[_Carried]:
        runs: list[list[Operand]] = []

        def make() -> tuple[list[Series], list[Series]]:
            tape: list[Series] = []
            runs.append(self.on_series(program, [_as_series(tape, x) for x in args]))
            return tape, [x for x in runs[-1] if isinstance(x, Series)]

        terms = iter(expand_one(make, self.count, _BODY_BUDGET))
        return [_Truncated(x.head, next(terms)) if isinstance(x, Series) else x for x in runs[0]]


def _as_series(tape: list[Series], x: _Carried) -> Operand:
    return Series(tape, x.head, lambda at: at.pick(x.terms)) if isinstance(x, _Truncated) else x


RULES = {"cond": _cond, "scan": _scan, "while": _starting_over}
