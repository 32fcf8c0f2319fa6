"""Write operations in terms of simpler ones, so that they need no rules of their own."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import N
from ..jaxprs import Op
from . import special

Formula: TypeAlias = Callable[..., Array]  # of the operation, then its operands as plain arrays

_LOG2 = math.log(2)


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))


def _cumlogsumexp(op: Op, x: Array) -> Array:
    return lax.associative_scan(jnp.logaddexp, x, op.params["reverse"], op.params["axis"])


def _log(z: Array) -> Array:
    """Return the complex logarithm. The real point alone decides the side of the branch cut."""
    return lax.complex(jnp.log(jnp.abs(z)), jnp.arctan2(z.imag, z.real))


def _power(z: Array, exponent: Array | float) -> Array:
    power = jnp.exp(_log(jnp.where(z == 0, 1, z)) * jnp.asarray(exponent, z.dtype))
    return jnp.where((z == 0) & (exponent != 0), 0, power)


def _sign(z: Array) -> Array:
    return z / jnp.abs(jnp.where(z == 0, 1, z)).astype(z.dtype)


def of_operands(table: Mapping[str, Callable[..., N]]) -> dict[str, Callable[..., N]]:
    """Turn functions of the operands into rules, which also take the operation."""
    return {name: lambda op, *args, f=f: f(*args) for name, f in table.items()}


_IN_SIMPLER_TERMS: dict[str, Callable[..., Array]] = {
    "exp2": lambda x: jnp.exp(_LOG2 * x),
    "exp2m1": lambda x: jnp.expm1(_LOG2 * x),
    "log2": lambda x: jnp.log(x) / _LOG2,
    "log2p1": lambda x: jnp.log1p(x) / _LOG2,
    "sinpi": lambda x: jnp.sin(math.pi * x),
    "cospi": lambda x: jnp.cos(math.pi * x),
    "tanpi": lambda x: jnp.tan(math.pi * x),
    "asinpi": lambda x: jnp.arcsin(x) / math.pi,
    "acospi": lambda x: jnp.arccos(x) / math.pi,
    "atanpi": lambda x: jnp.arctan(x) / math.pi,
    "atan2pi": lambda y, x: jnp.arctan2(y, x) / math.pi,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "lgamma": special.lgamma,
    "digamma": special.digamma,
}
ANY_DTYPE: dict[str, Formula] = {"cumlogsumexp": _cumlogsumexp, **of_operands(_IN_SIMPLER_TERMS)}

# Functions of a complex dtype that are not holomorphic, or have a cut that values often lie on.
COMPLEX_DTYPE: dict[str, Formula] = of_operands(
    {
        "sign": _sign,
        "log": _log,
        "pow": _power,
        "sqrt": lambda z: _power(z, 0.5),
        "rsqrt": lambda z: 1 / _power(z, 0.5),
    }
)
