"""Run a program on series, with a rule for each operation."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import TypeAlias, cast

import numpy as np
from jax import Array

from ..._types import AnyArray
from ..continuation import definitions, signs
from ..interpreter import Interpreter, Results, Rule, UnsupportedOperationError, is_inexact
from ..jaxprs import Op, Program
from ..primitives import ELEMENTWISE, absorbs_infinity
from . import algebra, control_flow, elementary, piecewise, products, solves
from .tape import Operand, Series, affine, constant_if_infinite, head_of

RULES: dict[str, Rule[Operand]] = {**algebra.RULES, **elementary.RULES, **piecewise.RULES}
RULES["triangular_solve"] = solves.triangular_solve
_FORMULAS = {**definitions.ANY_DTYPE, **products.FORMULAS}


def on_series(program: Program, args: Sequence[Operand]) -> list[Operand]:
    """Run a program whose arguments may be series. Results that depend on none stay arrays."""
    return _Expansion().expand(program, args)


@dataclasses.dataclass(eq=False)
class _HeadOnly:
    """Hold the result of an operation that has no rule, of which only the head is known.

    That is enough for a comparison or a solver.
    """

    head: Array
    culprit: Op


_Value: TypeAlias = Operand | _HeadOnly


class _Expansion(Interpreter[_Value]):
    def __init__(self) -> None:
        super().__init__(RULES)
        self.seen: dict[Hashable, tuple[Results[_Value], list[_Value]]] = {}
        self.sign_tests: set[Op] = set()

    def expand(self, program: Program, args: Sequence[Operand]) -> list[Operand]:
        """Run a program, and refuse any result of which only the head is known."""
        self.sign_tests |= signs.sign_tests(program)
        results = self.run(program, args)
        for result in results:
            if isinstance(result, _HeadOnly):
                raise _refusal(result.culprit)
        return cast(list[Operand], results)

    def apply(self, op: Op, args: list[_Value]) -> Results[_Value]:
        if op.name not in ELEMENTWISE:
            return self._apply_anew(op, args)
        if op.name == "convert_element_type" and algebra.is_number(args[0]):
            return args[0].astype(op.outputs[0].dtype)  # so that it stays known
        # A repeated subexpression would repeat its whole recurrence.
        key = (op.name, repr(op.params), *map(_identity, args))
        if key not in self.seen:
            self.seen[key] = self._apply_anew(op, args), args  # kept, so that no id is used again
        return self.seen[key][0]

    def _apply_anew(self, op: Op, args: list[_Value]) -> Results[_Value]:
        heads = [x.head if isinstance(x, Series | _HeadOnly) else x for x in args]
        if all(x is head for x, head in zip(args, heads, strict=True)):
            return op.bind(*heads)
        if op.name == "bitcast_convert_type" and op not in self.sign_tests:
            raise _refusal(op)
        if not any(map(is_inexact, op.outputs)):
            return op.bind(*heads)
        lacking = [x for x in args if isinstance(x, _HeadOnly)]
        operands = [x.head if isinstance(x, _HeadOnly) else x for x in args]
        results: Results[_Value] | None
        if op.name == "custom_linear_solve":
            results = solves.linear_solve(op, operands, [isinstance(x, _HeadOnly) for x in args])
        else:
            results = None if lacking else self._by_rule(op, operands)
        if results is not None:
            return results
        culprit = lacking[0].culprit if lacking else op
        return [_HeadOnly(x, culprit) if is_inexact(x) else x for x in op.bind(*heads)]

    def _by_rule(self, op: Op, args: list[Operand]) -> Results[_Value] | None:
        if absorbs_infinity(op):
            first = int(op.name == "div")
            args = [*args[:first], *map(constant_if_infinite, args[first:])]
        if op.name in self.rules:
            return self.rules[op.name](op, *args)
        if op.name in control_flow.RULES:
            return control_flow.RULES[op.name](self.expand, op, args)
        if op.name in _FORMULAS and op.params.get("unique_indices", True):
            formula = functools.partial(_FORMULAS[op.name], op)
            results = control_flow.call(self.expand, lambda *xs: [formula(*xs)], *args)
            return _with_heads(op, args, results)
        if op.name == "custom_jvp_call" and _is_log_add_exp(op):
            return elementary.log_add_exp(op, *map(constant_if_infinite, args))
        return _with_heads(op, args, self.expand(op.bodies[0], args)) if op.bodies else None


def _with_heads(op: Op, args: list[Operand], results: list[Operand]) -> list[Operand]:
    """Take the heads from the operation itself, which may have its own derivative rule."""
    pairs = zip(results, op.bind(*map(head_of, args)), strict=True)
    return [affine(x, 1, head) if isinstance(x, Series) else head for x, head in pairs]


def _is_log_add_exp(op: Op) -> bool:
    steps = " ".join(inner.name for inner in op.bodies[0].ops)
    is_jaxs = bool(op.callers) and len(op.inputs) == 2
    return is_jaxs and steps == "max sub ne add abs neg exp log1p add select_n"


def _identity(x: _Value | AnyArray) -> Hashable:
    if isinstance(x, np.ndarray | np.generic) and x.ndim == 0:
        return x.dtype, x.tobytes()
    return id(x)


def _refusal(op: Op) -> UnsupportedOperationError:
    return UnsupportedOperationError(
        f"Taylor and BPL expand the field in a power series, but `{op.name}` at {op.line} has no "
        "series rule. A Runge-Kutta method, such as method=jaxcomp.Dop853(), takes any field."
    )
