"""Run a real program on pairs, with a rule for each operation."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from ..._types import PyTree
from ..custom import Linearisation, Operation, pushforward, with_jvp
from ..dataflow import is_among
from ..interpreter import (
    CONTROL_FLOW,
    Interpreter,
    Results,
    Rule,
    UnsupportedOperationError,
    is_inexact,
)
from ..jaxprs import Op, Program, Var, trace
from ..layout import is_complex
from ..primitives import ELEMENTWISE
from ..rewrites.derivatives import with_forward_mode
from . import (
    algebra,
    definitions,
    exponentials,
    holomorphic,
    infinities,
    inverses,
    linalg,
    piecewise,
    powers,
    signs,
    special,
)
from .fallback import from_derivatives
from .pair import Number, Pair, is_pair, lift, lift_if_float, on_axis_if_infinite, real_part


def continued(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return the analytic continuation of a real function of pytrees.

    Any argument may be a `Pair`. Results that depend on none stay plain arrays.
    """
    return lambda *args: _Continuation().call(fn, *args)


def can_continue(op: Op) -> bool:
    """Return whether an operation is sure to have a continuation, and a cheap one.

    Without a rule it takes four derivatives, which only an elementwise function can afford and a
    callback lacks. The operations in its bodies, if it has any, are for the caller to ask about.
    """
    if op.name == "bitcast_convert_type" or "callback" in op.name:
        return op.name == "debug_callback"
    stays_real = not any(map(is_inexact, op.inputs))
    return stays_real or op.name in ELEMENTWISE or bool(op.bodies or _rule_for(op))


def _rule_for(op: Op) -> Rule[Number] | None:
    """Look up an operation's rule. Comparisons, indices and printing read only real parts."""
    return RULES.get(op.name, None if any(map(is_inexact, op.outputs)) else piecewise.of_real_parts)


class _Continuation(Interpreter[Number]):
    def __init__(self, in_derivative_rule: bool = False) -> None:
        super().__init__()
        self.in_derivative_rule = in_derivative_rule
        self.never_negative: set[Var] = set()
        self.sign_tests: set[Op] = set()
        self.meets_infinity: set[Op] = set()
        self.tangents: set[Var] = set()  # a derivative rule has to stay linear in these
        self.convergence_tests: dict[Op, list[bool]] = {}

    def owns(self, value: Number) -> bool:
        return is_pair(value)

    def lift(self, value: Number) -> Pair:
        return lift(value)

    def enters(self, op: Op) -> bool:
        return True

    def call(self, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
        structure: Any  # mypy does not take PyTreeDef for a type
        leaves, structure = jax.tree.flatten(args, is_leaf=is_pair)
        result_structure: list[Any] = []

        def flat_fn(*xs: Array) -> list[Array]:
            results, shape = jax.tree.flatten(fn(*structure.unflatten(xs)))
            result_structure.append(shape)
            return results

        program = trace(flat_fn, *map(real_part, leaves))
        if self.in_derivative_rule:
            self.tangents = infinities.from_last_inputs(program, len(args[-1]))
        return result_structure[0].unflatten(self.run(program, leaves))

    def run(self, program: Program, args: Sequence[Number]) -> list[Number]:
        if any(op.name in ("sqrt", "pow") for op in program.ops):
            self.never_negative |= signs.never_negative(program)
        if self.meets_infinity.isdisjoint(program.ops):
            self.meets_infinity |= infinities.before_absorption(program)
        self.sign_tests |= signs.sign_tests(program)
        for loop in (op for op in program.ops if op.name == "while"):
            self.convergence_tests |= signs.convergence_tests(loop)
        return super().run(program, args)

    def apply(self, op: Op, args: list[Number]) -> Results[Number]:
        if not any(map(is_pair, args)):
            return piecewise.of_real_parts(op, *args)
        if op in self.meets_infinity and infinities.mixes_parts(op, args):
            args = [
                on_axis_if_infinite(z) if is_pair(z) and not is_among(x, self.tangents) else z
                for x, z in zip(op.inputs, args, strict=True)
            ]
        if op.name in COMPLEX_DTYPE_RULES and is_complex(op.inputs[0].dtype):
            return COMPLEX_DTYPE_RULES[op.name](op, *args)
        if op.name in ("sqrt", "pow") and is_pair(args[0]) and op.inputs[0] in self.never_negative:
            root = powers.principal_sqrt
            return root(args[0]) if op.name == "sqrt" else powers.power(args[0], args[1], root)
        if op in self.convergence_tests:
            return piecewise.of_magnitudes(op, self.convergence_tests[op], *args)
        if op.name in ("custom_jvp_call", "custom_vjp_call"):
            return self._custom_call(op, args)
        if op.name in CONTROL_FLOW:
            return super().apply(op, args)
        if op.name == "bitcast_convert_type" and op not in self.sign_tests:
            raise _refusal(op)
        if rule := _rule_for(op):
            return rule(op, *args)
        return self._by_derivatives(op.bind, args, _refusal(op))

    def _by_derivatives(
        self, operation: Operation, args: list[Number], refusal: Exception
    ) -> list[Number]:
        try:
            return from_derivatives(operation, args, keep_linear=self.in_derivative_rule)
        except Exception as error:  # each primitive has its own way to say it has no derivative
            raise refusal from error

    def _custom_call(self, op: Op, args: list[Number]) -> list[Number]:
        """Continue a function that has a custom derivative, and continue that derivative too."""
        is_forward = op.name == "custom_jvp_call"
        operation = op.bind_afresh if is_forward else functools.partial(with_forward_mode, op)

        def value(*xs: Number) -> list[Number]:
            return [lift_if_float(x) for x in self.run(op.bodies[0], xs)]

        def jvp(
            moving: Sequence[bool], xs: Sequence[Number], dxs: Sequence[Number]
        ) -> Linearisation[Number]:
            rule = functools.partial(pushforward, operation, moving)
            results, changes = _Continuation(in_derivative_rule=True).call(rule, xs, dxs)
            return [lift_if_float(x) for x in results], [lift(x) for x in changes]

        try:
            return with_jvp(value, jvp, args)
        except UnsupportedOperationError as refusal:
            return self._by_derivatives(operation, args, refusal)


def _refusal(op: Op) -> UnsupportedOperationError:
    return UnsupportedOperationError(
        f"A composed method evaluates the field at complex t and y, but `{op.name}` at {op.line} "
        "has no complex continuation, and no four derivatives to build one from. An uncomposed "
        "method, such as method=jaxcomp.Dop853(), takes any field."
    )


def _by_formula(formula: definitions.Formula) -> Rule[Number]:
    return lambda op, *args: continued(functools.partial(formula, op))(*args)


_FUNCTIONS = exponentials.FUNCTIONS | powers.FUNCTIONS | inverses.FUNCTIONS | special.FUNCTIONS

RULES: dict[str, Rule[Number]] = {
    **algebra.RULES,
    **piecewise.RULES,
    **holomorphic.RULES,
    **definitions.of_operands(_FUNCTIONS),
    **{name: _by_formula(formula) for name, formula in definitions.ANY_DTYPE.items()},
    **{name: functools.partial(rule, continued) for name, rule in linalg.RULES.items()},
}

# These take precedence where the real program itself computes with complex numbers.
COMPLEX_DTYPE_RULES: dict[str, Rule[Number]] = {
    **holomorphic.COMPLEX_DTYPE,
    **{name: _by_formula(formula) for name, formula in definitions.COMPLEX_DTYPE.items()},
}
