"""Keep what a `where` discards out of the derivatives.

In reverse mode a discarded branch gets a cotangent of zero, which an infinite slope in it turns
into NaN. So each operation that may have one passes derivatives only where its result is used.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..dataflow import downstream, is_among, reads, sliced
from ..interpreter import CONTROL_FLOW, Interpreter, Results, evaluate, is_inexact
from ..jaxprs import Atom, Op, Program, Var
from ..primitives import ELEMENTWISE, LINEAR, has_poles, names_where

_SINGULAR = names_where(lambda facts: facts.infinite_slope_at or facts.overflows)


def with_masked_branches(program: Program) -> Program:
    return _Masked().rewrite(program) if _needs_masks(program) else program


def _needs_masks(program: Program) -> bool:
    inner = (body for op in program.ops if op.name in CONTROL_FLOW for body in op.bodies)
    return bool(_discardable(program)) or any(map(_needs_masks, inner))


def _may_be_singular(op: Op) -> bool:
    if op.name == "div":
        return isinstance(op.inputs[1], Var)
    return op.name in _SINGULAR or has_poles(op)


def _discardable(program: Program) -> list[Op]:
    """Return the singular operations whose every use ends in a `where`, and those between."""
    always_used = {x for x in program.outputs if isinstance(x, Var)}
    cases: set[tuple[Var, Atom, int]] = set()  # (value, choice, case)
    found: list[Op] = []
    for op in filter(_passes_derivatives, reversed(program.ops)):
        result = op.outputs[0]
        is_found = op.name in ELEMENTWISE and result not in always_used
        found += [op] * is_found
        for case, x in enumerate(op.inputs, -1):
            if not isinstance(x, Var):
                continue
            choice = op.inputs[0]
            is_case = op.name == "select_n" and isinstance(choice, Var)
            if is_case and not is_found:
                cases.add((x, choice, case))
            in_both = is_case and choice.dtype == bool and {(x, choice, 0), (x, choice, 1)} <= cases
            if in_both or x.shape != result.shape or not (is_found or is_case):
                always_used.add(x)
    region = Program(program.inputs, tuple(reversed(found)), ())
    singular = downstream(region, _may_be_singular)
    return [op for op in region.ops if op.outputs[0] in singular]


def _passes_derivatives(op: Op) -> bool:
    return op.name not in ("sign", "stop_gradient") and any(map(is_inexact, op.outputs))


def _where_used(program: Program, args: Sequence[Array]) -> dict[Op, Array]:
    """Map each discardable operation to a mask of the elements of its result that are kept."""
    ops = set(_discardable(program))
    results = {op.outputs[0] for op in ops}
    selects = [op for op in program.ops if op.name == "select_n" and reads(op.inputs[1:], results)]
    choices = evaluate(sliced(program, [op.inputs[0] for op in selects]), args)
    choice_of, used = dict(zip(selects, choices, strict=True)), dict[Var, Array]()
    for op in reversed(program.ops):
        if op not in choice_of and not (op in ops and op.outputs[0] in used):
            continue
        for case, x in enumerate(op.inputs, -1):
            if is_among(x, results):
                masks = [used[op.outputs[0]]] if op.outputs[0] in used else []
                masks += [_is_case(choice_of[op], case)] if op in choice_of else []
                kept = functools.reduce(jnp.logical_and, masks)
                used[x] = used[x] | kept if x in used else kept
    return {op: used[op.outputs[0]] for op in ops if op.outputs[0] in used and not _is_linear(op)}


def _is_case(choice: Array, case: int) -> Array:
    return (choice if case else ~choice) if choice.dtype == bool else choice == case


def _is_linear(op: Op) -> bool:
    """Return whether an operation is linear, and so passes a cotangent of zero on as zero."""
    return op.name in LINEAR or (op.name == "mul" and sum(map(_varies, op.inputs)) == 1)


class _Masked(Interpreter[Array]):
    def __init__(self) -> None:
        super().__init__()
        self.used: dict[Op, Array] = {}

    def enters(self, op: Op) -> bool:
        return any(map(_needs_masks, op.bodies))

    def run(self, program: Program, args: Sequence[Array]) -> list[Array]:
        self.used |= _where_used(program, args)
        return super().run(program, args)

    def apply(self, op: Op, args: list[Array]) -> Results[Array]:
        if op in self.used:
            args = [
                jnp.where(self.used[op], x, lax.stop_gradient(x)) if _varies(atom) else x
                for atom, x in zip(op.inputs, args, strict=True)
            ]
        return super().apply(op, args)


def _varies(atom: Atom) -> bool:
    return isinstance(atom, Var) and is_inexact(atom)
