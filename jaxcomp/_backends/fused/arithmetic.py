"""Write elementwise operations as C. NaN passes through all of them as it does in XLA."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.continuation.definitions import ANY_DTYPE, of_operands
from ..._tracing.jaxprs import Op
from .text import text, type_name

PRELUDE = """
auto bits_as = [](auto to, auto x) { union { decltype(x) a; decltype(to) b; } u{x}; return u.b; };
auto larger = [](auto a, auto b) { return a > b || a != a ? a : b; };
auto smaller = [](auto a, auto b) { return a < b || a != a ? a : b; };
// With U an unsigned integer of their size. These put -0 below +0.
auto larger_real = [=](auto U, auto a, auto b) {
  return a == b ? bits_as(a, bits_as(U, a) & bits_as(U, b)) : larger(a, b); };
auto smaller_real = [=](auto U, auto a, auto b) {
  return a == b ? bits_as(a, bits_as(U, a) | bits_as(U, b)) : smaller(a, b); };
#ifdef __CUDA_ARCH__
const bool on_gpu = true;
#else
#pragma clang diagnostic ignored "-Wtautological-compare" // tests for NaN, of integers too
const bool on_gpu = false;
#endif
const double infinity = bits_as(0.0, 0x7ff0000000000000ULL);
const double not_a_number = bits_as(0.0, 0x7ff8000000000000ULL);
"""

_LIBRARY = (
    "acos asin atan atan2 cbrt ceil cos cosh erf erfc exp floor log pow sin sinh sqrt tan tanh"
)
_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

# {f} is the suffix of the C library's function for the dtype, and {T} the type of the result.
_ANY = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()},
    "neg": "-{0}",
    "square": "{0} * {0}",
    "max": "larger({0}, {1})",
    "min": "smaller({0}, {1})",
    "clamp": "smaller(larger({0}, {1}), {2})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "bitcast_convert_type": "bits_as(({T})0, {0})",
}
_BY_KIND = {
    "f": {
        **{name: f"::{name}{{f}}({{all}})" for name in _LIBRARY.split()},
        "abs": "::fabs{f}({0})",
        "max": "larger_real(({U})0, {0}, {1})",
        "min": "smaller_real(({U})0, {0}, {1})",
        "div": "{0} / {1}",
        "rem": "::fmod{f}({0}, {1})",
        "rsqrt": "1 / ::sqrt{f}({0})",
        "erf_inv": "::erfinv{f}({0})",
        "logistic": "1 / (1 + ::exp{f}(-{0}))",
        "is_finite": "::fabs{f}({0}) < ({A})infinity",
    },
    # Integers wrap around. C promises that only of {W}, unsigned and no shorter than an int.
    "u": {
        **{x: f"({{W}}){{0}} {_INFIX[x]} ({{W}}){{1}}" for x in ("add", "add_any", "sub", "mul")},
        "neg": "0 - ({W}){0}",
        "square": "({W}){0} * ({W}){0}",
        "abs": "{0} < 0 ? 0 - ({W}){0} : ({W}){0}",
        "div": "{1} == 0 ? -1 : {0} / {1}",
        "rem": "{1} == 0 ? {0} : {0} % {1}",
        "not": "~{0}",
        "shift_left": "({U}){1} < {bits} ? ({U}){0} << {1} : 0",
        "shift_right_logical": "({U}){1} < {bits} ? ({U}){0} >> {1} : 0",
        "shift_right_arithmetic": "({S}){0} >> (({U}){1} < {bits} ? {1} : {bits} - 1)",
    },
    "b": {"not": "!{0}"},
}
_BY_KIND["i"] = _BY_KIND["u"] | {  # the least integer over -1 would stop the process
    "div": "{1} == 0 ? -1 : {1} == -1 ? ({A})(0 - ({W}){0}) : {0} / {1}",
    "rem": "{1} == 0 ? {0} : {1} == -1 ? 0 : {0} % {1}",
}


def _converted(op: Op, x: str) -> str:
    """Write a conversion. A float beyond the range of an integer saturates, and NaN becomes 0."""
    old, new = op.inputs[0].dtype, op.outputs[0].dtype
    if old.kind != "f" or new.kind not in "iu":
        return x
    limits = np.iinfo(new).min, np.iinfo(new).max
    (low, high), (lowest, highest) = ([text(kind.type(x)) for x in limits] for kind in (old, new))
    within = f"{x} <= {low} ? {lowest} : {x} >= {high} ? {highest} : ({type_name(new)}){x}"
    return f"{x} != {x} ? 0 : {within}"


def _selected(op: Op, which: str, *cases: str) -> str:
    return "".join(f"{which} <= {k} ? {x} : " for k, x in enumerate(cases[:-1])) + cases[-1]


def _rounded(op: Op, x: str) -> str:
    to_even = op.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return f"::{'rint' if to_even else 'round'}{_suffix(op.inputs[0].dtype)}({x})"


_SPECIAL: dict[str, Callable[..., str]] = {
    "convert_element_type": _converted,
    "select_n": _selected,
    "round": _rounded,
}


def _suffix(dtype: np.dtype) -> str:
    return "f" if dtype.itemsize == 4 else ""


def has_expression(op: Op) -> bool:
    kind = getattr(op.inputs[0].dtype, "kind", "") if op.inputs else ""
    if op.name == "bitcast_convert_type" and op.inputs[0].shape != op.outputs[0].shape:
        return False
    return op.name in _SPECIAL or op.name in _ANY or op.name in _BY_KIND.get(kind, ())


def expression(op: Op, operands: list[str]) -> str:
    if op.name in _SPECIAL:
        return f"(({type_name(op.outputs[0].dtype)})({_SPECIAL[op.name](op, *operands)}))"
    return applied(op.name, op.inputs[0].dtype, op.outputs[0].dtype, *operands)


def applied(name: str, dtype: np.dtype, result: np.dtype, *operands: str) -> str:
    template, bits = _BY_KIND[dtype.kind].get(name) or _ANY[name], 8 * dtype.itemsize
    kinds = {"T": result, "A": dtype, "U": np.dtype(f"uint{bits}"), "S": np.dtype(f"int{bits}")}
    kinds["W"] = np.dtype(f"uint{max(bits, 32)}")
    names = {key: type_name(x) for key, x in kinds.items()}
    if name == "pow":  # its exponent may be an integer
        operands = operands[0], f"({names['A']}){operands[1]}"
    listed = ", ".join(operands)
    filled = template.format(*operands, all=listed, f=_suffix(dtype), bits=bits, **names)
    return f"(({names['T']})({filled}))"


def _power(op: Op, x: Array) -> Array:
    """Compute a whole power by repeated squaring."""
    total = jnp.ones_like(x)
    for position, digit in enumerate(f"{abs(op.params['y']):b}"):
        total = total * total if position else total
        total = total if digit == "0" else total * x if position else x
    return total if op.params["y"] >= 0 else 1 / total


def _expm1(x: Array) -> Array:
    """Compute exp(x) - 1 by Kahan's quotient, in which the rounding of exp(x) cancels."""
    grown = jnp.exp(x)
    near_zero = jnp.where(grown == 1, x, (grown - 1) * x / jnp.log(grown))
    return jnp.where(jnp.abs(x) < 1, near_zero, grown - 1)


def _log1p(x: Array) -> Array:
    """Compute log(1 + x) by a quotient in which the rounding of 1 + x cancels."""
    rounded = 1 + x
    near_zero = jnp.where(rounded == 1, x, jnp.log(rounded) * x / (rounded - 1))
    return jnp.where(jnp.abs(x) < 0.5, near_zero, jnp.log(rounded))


def _asinh(x: Array) -> Array:
    size = jnp.abs(x)
    near = jnp.log1p(size + size / (1 / size + jnp.hypot(1, 1 / size)))
    return jnp.sign(x) * _unless_huge(size, near)


def _acosh(x: Array) -> Array:
    return _unless_huge(x, jnp.log1p(x - 1 + jnp.sqrt(x - 1) * jnp.sqrt(x + 1)))


def _unless_huge(x: Array, value: Array) -> Array:
    """Replace asinh or acosh by its limit log 2x for a huge x, without forming 2x."""
    return jnp.where(x > 1e9, jnp.log(x) + math.log(2), value)


def _next_after(x: Array, towards: Array) -> Array:
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    step = jnp.where((towards > x) == (x > 0), 1, -1).astype(integer)
    moved = lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) + step, x.dtype)
    moved = jnp.where(x == 0, jnp.sign(towards) * jnp.finfo(x.dtype).smallest_subnormal, moved)
    return jnp.where((x < towards) | (x > towards), moved, jnp.maximum(x, towards))


def _in_total_order(x: Array) -> Array:
    """Map floats to integers that order them as a sort does, with NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


# The CPU's C library lacks these functions. A GPU takes the same formulas, so tests cover them.
FORMULAS: dict[str, Callable[..., Array]] = {
    **ANY_DTYPE,
    "integer_pow": _power,
    **of_operands(
        {
            "expm1": _expm1,
            "log1p": _log1p,
            "asinh": _asinh,
            "acosh": _acosh,
            "atanh": lambda x: (jnp.log1p(x) - jnp.log1p(-x)) / 2,
            "nextafter": _next_after,
            "eq_to": lambda a, b: _in_total_order(a) == _in_total_order(b),
            "le_to": lambda a, b: _in_total_order(a) <= _in_total_order(b),
            "lt_to": lambda a, b: _in_total_order(a) < _in_total_order(b),
        }
    ),
}
