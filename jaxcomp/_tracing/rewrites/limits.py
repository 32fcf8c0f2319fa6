"""Rewrite formulas that pass through infinity on their way to a finite value.

At c = 0, the Hill term `1 / (1 + (K / c)**n)` is 0 by way of 1 / ∞, and `exp(n * log(c))` by way of
exp(-∞). The chain rule makes NaN of both. Written with `(c / K)**n` and `c**n` they are the same
functions, and have their derivatives. Each such chain is rewritten from its end, so an infinity
that goes anywhere else is left as it is.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types import AnyArray
from ..dataflow import is_among, is_below, reads
from ..interpreter import CONTROL_FLOW, Interpreter, Results, Rule
from ..jaxprs import Atom, Op, Program, Var
from ..primitives import is_negative_power, names

_MAX_CHAIN = 32  # operations from an infinity to its end
_REARRANGING = names("""
    broadcast_in_dim convert_element_type copy reshape rev slice squeeze transpose
""")
_CARRYING = _REARRANGING | names("add mul neg select_n sub")
_LOGS = {"log": 1.0, "log2": 1 / math.log(2)}
_POWERS = names("integer_pow pow rsqrt sqrt square")
_SATURATING = names("erf erfc exp logistic tanh")


class Ratio(NamedTuple):
    """A ratio holds a value that may be infinite as a quotient of two finite ones."""

    top: Array
    bottom: Any  # an array, or None for 1 if the value is not a pole


class Logarithm(NamedTuple):
    """This stands for `rest + Σ factor * log(base)`, with `rest` finite and each base 0 or 1."""

    rest: Array
    terms: list[tuple[Array, Array]]  # (factor, base)


def with_limits(program: Program) -> Program:
    steps = {op.name for op in program.walk()}
    if steps & _LOGS.keys() and steps & _AS_EXP.keys():
        program = Interpreter(_AS_EXP).rewrite(program)
    return _Limits().rewrite(program) if _has_ends(program) else program


def _power_of_number(op: Op, base: AnyArray, exponent: Array) -> Results[Array]:
    is_number = isinstance(base, np.ndarray) and base.ndim == 0 and base.dtype.kind == "f"
    if is_number and 0 < base < np.inf and exponent.dtype == base.dtype:
        return jnp.exp(math.log(base) * exponent)
    return op.bind(base, exponent)


# Pharmacology writes its Hill terms with powers of ten.
_AS_EXP: dict[str, Rule[Array]] = {
    "pow": _power_of_number,
    "exp2": lambda op, x: jnp.exp(math.log(2) * x),
}


def is_x_log_y(op: Op) -> bool:
    """Return whether this is `xlogy` or a relative, which only the form of its body reveals."""
    if op.name != "custom_jvp_call" or len(op.outputs) != 1 or len(op.inputs) > 2:
        return False
    steps = [inner.name for inner in op.bodies[0].walk() if inner.name != "custom_jvp_call"]
    return steps[:3] == ["ne", "ne", "or"] and ("log" in steps or "log1p" in steps)


def _has_ends(program: Program) -> bool:
    chains = _Chains()
    for op in program.ops:
        if chains.add(op) or (op.name in CONTROL_FLOW and any(map(_has_ends, op.bodies))):
            return True
    return False


class _Chains:
    """Track the values that may be infinite, each with the length of the chain that leads to it."""

    def __init__(self) -> None:
        self.poles: dict[Var, int] = {}
        self.logs: dict[Var, int] = {}
        self.negated: set[Var] = set()

    def add(self, op: Op) -> bool:
        """Note the result of the next operation, and say whether that ends a chain."""
        if len(op.outputs) != 1 or not jnp.issubdtype(op.outputs[0].dtype, jnp.floating):
            return False
        poles, logs = ([_length(found, x) for x in op.inputs] for found in (self.poles, self.logs))
        (result,), is_inverse = op.outputs, self._is_inverse(op)
        if op.name == "neg" or (op.name in _REARRANGING and reads(op.inputs, self.negated)):
            self.negated.add(result)
        if max(poles + logs, default=0) >= _MAX_CHAIN:
            return False
        if is_inverse or (op.name == "exp" and logs[0]):
            self.poles[result] = max(poles + logs) + 1
        elif (op.name in _CARRYING and any(poles)) or (op.name in _POWERS | {"div"} and poles[0]):
            self.poles[result] = max(poles) + 1
        is_linear = op.name in _CARRYING and not (op.name == "mul" and all(logs))
        is_log = op.name in _LOGS and isinstance(op.inputs[0], Var)
        if is_log or (is_linear and any(logs)) or (op.name == "div" and logs[0]):
            self.logs[result] = max(poles + logs) + 1
        if op.name == "custom_jvp_call":  # such as a softmax
            return any(poles) and any(inner.name == "exp" for inner in op.bodies[0].walk())
        if op.name in _SATURATING:
            return bool(logs[0] if logs[0] and op.name in ("exp", "logistic") else poles[0])
        return is_inverse and bool(poles[1] if op.name == "div" else poles[0])

    def _is_inverse(self, op: Op) -> bool:
        if op.name == "div":
            return isinstance(op.inputs[1], Var)
        if op.name == "pow":
            power = op.inputs[1]
            return power in self.negated if isinstance(power, Var) else bool(np.any(power < 0))
        return op.name == "rsqrt" or is_negative_power(op)


def _length(found: dict[Var, int], atom: Atom) -> int:
    return found.get(atom, 0) if isinstance(atom, Var) else 0


class _Limits(Interpreter[Array]):
    def __init__(self) -> None:
        super().__init__()
        self.chains = _Chains()
        self.origins: dict[Var, tuple[Op, list[Array]]] = {}
        self.ratio_of = functools.cache(self._ratio_of)
        self.logarithm_of = functools.cache(self._logarithm_of)

    def enters(self, op: Op) -> bool:
        return any(map(_has_ends, op.bodies))

    def run(self, program: Program, args: Sequence[Array]) -> list[Array]:
        return Interpreter.run(_Limits(), program, args)  # a loop's body starts afresh

    def apply(self, op: Op, args: list[Array]) -> Results[Array]:
        self.origins.update(dict.fromkeys(op.outputs, (op, args)))
        if not self.chains.add(op):
            return super().apply(op, args)
        return jnp.broadcast_to(self._end(op, args), op.outputs[0].shape)

    def _end(self, op: Op, args: list[Array]) -> Array:
        """Compute the last operation of a chain, in a form that passes through no infinity."""
        if op.name == "div":
            top, bottom = self.ratio(op.inputs[1], args[1])
            return args[0] * bottom / top
        if op.name in _POWERS:
            return operator.truediv(*self.ratio_of(op.outputs[0]))
        if op.name == "exp" and is_among(op.inputs[0], self.chains.logs):
            rest, terms = self.logarithm_of(op.inputs[0])
            return functools.reduce(operator.mul, [b**factor for factor, b in terms], jnp.exp(rest))
        if op.name == "logistic" and is_among(op.inputs[0], self.chains.logs):
            top, bottom = _exponential(self.logarithm_of(op.inputs[0]))
            return top / (top + bottom)
        return op.bind(*map(self._saturated, op.inputs, args))[0]

    def _saturated(self, atom: Atom, value: Array) -> Array:
        """Replace a value by a constant infinity where no exponential could tell them apart."""
        top, bottom = self.ratio(atom, value)
        if bottom is None:
            return value
        is_far = is_below(jnp.abs(bottom), jnp.abs(top) * jnp.finfo(top.dtype).tiny ** 0.25)
        return jnp.where(is_far, jnp.sign(value) * jnp.inf, top / bottom)

    def ratio(self, atom: Atom, value: Array) -> Ratio:
        return self.ratio_of(atom) if is_among(atom, self.chains.poles) else Ratio(value, None)

    def logarithm(self, atom: Atom, value: Array) -> Logarithm:
        return self.logarithm_of(atom) if is_among(atom, self.chains.logs) else Logarithm(value, [])

    def _ratio_of(self, var: Var) -> Ratio:
        op, args = self.origins[var]
        if op.name == "exp":
            return _exponential(self.logarithm(op.inputs[0], args[0]))
        if op.name in _POWERS:
            ratio = _power(_with_bottom(self.ratio(op.inputs[0], args[0])), _exponent(op, args))
        elif op.name == "select_n":
            cases = map(_with_bottom, map(self.ratio, op.inputs[1:], args[1:]))
            ratio = Ratio(*(op.bind(args[0], *parts)[0] for parts in zip(*cases, strict=True)))
        else:
            ratio = _combined_ratios(op, *map(self.ratio, op.inputs, args))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, var.shape), ratio)

    def _logarithm_of(self, var: Var) -> Logarithm:
        op, args = self.origins[var]
        if op.name in _LOGS:
            x = op.inputs[0]
            log = _log_of_quotient(*(self.ratio_of(x) if is_among(x, self.chains.poles) else args))
            unit = _LOGS[op.name]
            log = Logarithm(unit * log.rest, [(unit * factor, b) for factor, b in log.terms])
        else:
            log = _combined_logarithms(op, args, list(map(self.logarithm, op.inputs, args)))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, var.shape), log)


def _with_bottom(ratio: Ratio) -> Ratio:
    return Ratio(ratio.top, jnp.ones_like(ratio.top)) if ratio.bottom is None else ratio


def _times(a: Any, b: Any) -> Array:
    """Multiply two parts of ratios, of which one may be None, for 1."""
    return b if a is None else a if b is None else a * b


def _small_side(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Return the smaller of a quotient and its reciprocal, and whether that is the reciprocal."""
    is_large = is_below(jnp.abs(bottom), jnp.abs(top))
    return jnp.where(is_large, bottom, top) / jnp.where(is_large, top, bottom), is_large


def _from_small_side(small: Array, is_large: Array) -> Ratio:
    return Ratio(jnp.where(is_large, 1, small), jnp.where(is_large, small, 1))


def _exponent(op: Op, args: list[Array]) -> Any:
    fixed = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": op.params.get("y")}
    return args[1] if op.name == "pow" else fixed[op.name]


def _power(base: Ratio, exponent: Any) -> Ratio:
    small, is_large = _small_side(*base)
    is_known = isinstance(exponent, int | float | np.ndarray)
    is_negative = exponent < 0 if is_known else is_below(exponent, 0)
    size = abs(exponent) if is_known else jnp.where(is_negative, -exponent, exponent)
    return _from_small_side(small**size, is_large ^ is_negative)


def _combined_ratios(op: Op, a: Ratio, *others: Ratio) -> Ratio:
    if op.name in _REARRANGING:
        return Ratio(op.bind(a.top)[0], op.bind(a.bottom)[0])
    if op.name == "neg":
        return Ratio(-a.top, a.bottom)
    (b,) = others
    if op.name == "mul":
        return Ratio(a.top * b.top, _times(a.bottom, b.bottom))
    if op.name == "div":
        return _from_small_side(*_small_side(_times(a.top, b.bottom), _times(a.bottom, b.top)))
    (top,) = op.bind(_times(a.top, b.bottom), _times(b.top, a.bottom))
    bottom = _times(a.bottom, b.bottom)
    if a.bottom is None or b.bottom is None:
        return Ratio(top, bottom)
    # Two infinities add up to one.
    both = (bottom == 0) & is_below(jnp.abs(top), jnp.finfo(top.dtype).tiny ** 0.5)
    return Ratio(jnp.where(both, op.bind(jnp.sign(a.top), jnp.sign(b.top))[0], top), bottom)


def _log_of_quotient(*parts: Array) -> Logarithm:
    """Return the logarithm of `top`, given one part, or of `top / bottom`, given two."""
    logs = [jnp.log(jnp.where(x == 0, 1, jnp.abs(x) if len(parts) > 1 else x)) for x in parts]
    rest = functools.reduce(operator.sub, logs)
    if len(parts) > 1:
        rest = jnp.where(is_below(jnp.sign(parts[0]) * jnp.sign(parts[1]), 0), jnp.nan, rest)
    signs = np.array([1, -1], rest.dtype)
    terms = [(s, jnp.where(x == 0, x, 1)) for s, x in zip(signs, parts, strict=False)]
    return Logarithm(rest, terms)


def _combined_logarithms(op: Op, args: list[Array], logs: list[Logarithm]) -> Logarithm:
    if op.name in _REARRANGING:
        return jax.tree.map(lambda x: op.bind(x)[0], logs[0])
    if op.name == "select_n":
        rest = op.bind(args[0], *[log.rest for log in logs[1:]])[0]
        cases = enumerate(logs[1:])
        terms = [(f, jnp.where(args[0] == i, b, 1)) for i, log in cases for f, b in log.terms]
        return Logarithm(rest, terms)
    if op.name in ("add", "sub"):
        sign = 1 if op.name == "add" else -1
        terms = logs[0].terms + [(sign * factor, base) for factor, base in logs[1].terms]
        return Logarithm(op.bind(logs[0].rest, logs[1].rest)[0], terms)
    place = 0 if logs[0].terms else 1

    def scaled(x: Array) -> Array:
        return op.bind(*args[:place], x, *args[place + 1 :])[0]

    return Logarithm(scaled(logs[place].rest), [(scaled(f), b) for f, b in logs[place].terms])


def _exponential(log: Logarithm) -> Ratio:
    is_large = is_below(0, log.rest)
    top, bottom = _from_small_side(jnp.exp(jnp.where(is_large, -log.rest, log.rest)), is_large)
    for factor, base in log.terms:
        is_negative = is_below(factor, 0)
        more = _from_small_side(base ** jnp.where(is_negative, -factor, factor), is_negative)
        top, bottom = top * more.top, bottom * more.bottom
    return Ratio(top, bottom)
