"""Compute elementary functions by polynomials, where XLA calls the C library for each element.

Each is within a few units in the last place, and several times faster across lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..._tracing.dataflow import reads
from ..._tracing.interpreter import Results, Rule
from ..._tracing.jaxprs import Op, Program, Var, is_traced
from ..._types import AnyArray
from .kernels import MAX_REDUCED

_MIN_SIZE = 4  # on fewer elements the C library is as fast
_MAX_TANH = 1024  # on more elements, XLA's own tanh is as fast

# Cody and Waite's reduction: π in pieces whose products with a count of half turns are exact, for
# angles up to a limit. The keys are the size of the dtype in bytes.
_MAX_ANGLE = {8: 1e8, 4: 1e4}
_PI = {
    8: (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
    4: (3.140625, 9.675025939941406e-04, 1.5099579909783765e-07),
}
_LOG2 = (0.6931471803691238, 1.9082149292705877e-10)


def _economised(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a polynomial by Chebyshev's economisation, keeping its accuracy on an interval."""
    tail = np.polynomial.Polynomial([0] * terms + list(taylor[terms:]))
    cut = tail.convert([low, high], np.polynomial.Chebyshev).truncate(terms)
    return list(np.array(taylor[:terms]) + cut.convert(kind=np.polynomial.Polynomial).coef)


_SINE_TAYLOR = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 13)]
_SINE = {8: _economised(_SINE_TAYLOR, 0, 2.5, 8), 4: _economised(_SINE_TAYLOR, 0, 2.5, 4)}
_ATANH = _economised([2 / (2 * k + 1) for k in range(1, 13)], 0, 0.0295, 7)
_EXP = _economised([1 / math.factorial(k) for k in range(2, 16)], -0.347, 0.347, 10)


def _polynomial(coefficients: Sequence[float], x: Array) -> AnyArray:
    total: AnyArray = np.asarray(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), np.asarray(coefficient, x.dtype))
    return total


def _clamp(low: float, x: Array, high: float) -> Array:
    """Clamp by selections, which keep NaN and take fewer instructions than XLA's min and max."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _sine(x: Array, shift: float) -> Array:
    """Compute sin(x + shift π) from the nearest zero of that function."""
    nearest = lax.floor(x * (1 / math.pi) + (shift + 0.5))
    r, turns = x, nearest - shift
    for piece in _PI[x.dtype.itemsize]:
        r = r - turns * piece
    half = nearest * 0.5
    r = jnp.where(lax.floor(half) == half, r, -r)
    square = r * r
    return r + r * square * _polynomial(_SINE[x.dtype.itemsize], square)


def _reduced_angle(x: Array) -> Array:
    """Take whole turns off the rare angles that are too large for `_sine`, by the C library."""
    limit = _MAX_ANGLE[x.dtype.itemsize]

    def reduced() -> Array:
        return jnp.where(jnp.abs(x) > limit, lax.atan2(lax.sin(x), lax.cos(x)), x)

    is_large = jnp.ravel(jnp.abs(x) > limit)
    while is_large.size > MAX_REDUCED:
        half = (is_large.size + 1) // 2
        is_large = is_large[:half] | is_large[-half:]
    return lax.cond(jnp.any(is_large), reduced, lambda: x)


def _exp_parts(x: Array) -> tuple[Array, Array]:
    """Return `half` and `excess`, with exp(x) = 2 half (1 + excess). Halving delays overflow."""
    x = _clamp(-708.5, x, 710.0)
    k = lax.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - k * _LOG2[0]) - k * _LOG2[1]
    # Adding 2**52 leaves the biased exponent of 2**(k - 1) in the lowest bits.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1022), jnp.int64)
    return lax.bitcast_convert_type(bits << 52, jnp.float64), r + r * r * _polynomial(_EXP, r)


def _exp(x: Array) -> Array:
    half, excess = _exp_parts(x)
    return 2 * (half + half * excess)


def _expm1(x: Array) -> Array:
    half, excess = _exp_parts(x)
    return 2 * (half * excess + (half - 0.5))


def _tanh(x: Array) -> Array:
    grown = _expm1(2 * _clamp(-20, x, 20))
    return grown / (grown + 2)


def _log(x: Array, above_one: Array | None = None) -> Array:
    """Compute log x from x = 2**e m, with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    excess = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    e = exponent.astype(jnp.int32).astype(x.dtype)
    if above_one is not None:  # x - 1 before it was rounded
        excess = lax.select(e == 0, above_one, excess)
    s = excess / (excess + 2)
    result = e * _LOG2[0] + (2 * s + (s * s * s * _polynomial(_ATANH, s * s) + e * _LOG2[1]))
    special = lax.select(x == 0, jnp.full_like(x, -jnp.inf), jnp.where(x > 0, x, jnp.nan))
    return lax.select((x > 0) & (x < jnp.inf), result, special)


def _power(op: Op, x: Array, exponent: Array) -> Results[Array]:
    """Compute a known fractional power by a root, or by exp and log.

    Other exponents are left to XLA, since a whole one also allows a negative base.
    """
    if is_traced(exponent) or exponent.ndim or x.dtype.kind != "f" or not 0 < abs(exponent) < 8:
        return op.bind(x, exponent)
    power = float(exponent)
    if power % 1 == 0.5:
        base = jnp.where((x == 0) | (x == -jnp.inf), jnp.abs(x), x)  # as the C library has them
        result = lax.integer_pow(base, int(abs(power))) * lax.sqrt(base)
        return result if power > 0 else 1 / result
    applies = power % 1 and x.dtype == jnp.float64 and x.size >= _MIN_SIZE
    return _exp(power * _log(x)) if applies else op.bind(x, exponent)


def _rule(
    fn: Callable[[Array], Array],
    dtypes: Sequence[DTypeLike] = (jnp.float64,),
    most: float = math.inf,
) -> Rule[Array]:
    def rule(op: Op, x: Array) -> Results[Array]:
        applies = x.dtype in dtypes and _MIN_SIZE <= x.size <= most
        return fn(jnp.asarray(x)) if applies else op.bind(x)

    return rule


def modest_angles(program: Program) -> set[Var]:
    """Return the values that `maximum(minimum(x, c), -c)` keeps small enough for `_sine`."""

    def is_bound(op: Op, name: str) -> bool:
        bound = op.inputs[-1] if op.name == name else None
        return isinstance(bound, np.ndarray) and bool((abs(bound) <= _MAX_ANGLE[4]).all())

    capped = {op.outputs[0] for op in program.ops if is_bound(op, "min")}
    return {op.outputs[0] for op in program.ops if is_bound(op, "max") and reads(op.inputs, capped)}


OF_MODEST_ANGLES = {
    "sin": _rule(lambda x: _sine(x, 0.0), (jnp.float32, jnp.float64)),
    "cos": _rule(lambda x: _sine(x, 0.5), (jnp.float32, jnp.float64)),
}

RULES: dict[str, Rule[Array]] = {
    "sin": _rule(lambda x: _sine(_reduced_angle(x), 0.0), (jnp.float32, jnp.float64)),
    "cos": _rule(lambda x: _sine(_reduced_angle(x), 0.5), (jnp.float32, jnp.float64)),
    "exp": _rule(_exp),
    "expm1": _rule(_expm1),
    "tanh": _rule(_tanh, most=_MAX_TANH),
    "logistic": _rule(lambda x: 1 / (1 + _exp(-x))),
    "log": _rule(_log),
    "log1p": _rule(lambda x: _log(1 + x, x)),
    "pow": _power,
}
