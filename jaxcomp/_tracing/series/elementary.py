"""Expand each elementary function by the differential equation that it satisfies.

The recurrences are those of Griewank and Walther, *Evaluating Derivatives*, chapter 13.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import Rule
from ..jaxprs import Op
from .algebra import add, multiply, scaled, square, subtract
from .powers import power, square_root
from .tape import (
    Operand,
    Order,
    Series,
    Term,
    affine,
    constant_if_infinite,
    derived,
    first_series,
    head_of,
    minus,
    times,
    total,
)


def _chain(at: Order, a: Series, slope: Series) -> Term:
    """Return term k of the u for which `u' = slope a'`."""
    return total(at.cauchy(a, slope, lambda fraction: fraction), times(at(a), slope.head))


def with_slope(a: Series, head: Array, slope_of: Callable[[Series], Series]) -> Series:
    """Return the series u for which `u' = slope_of(u) a'`."""
    u = derived([a], head, lambda at: _chain(at, a, slope))
    slope = slope_of(u)
    return u


def with_inverse_slope(a: Series, head: Array, divisor: Series) -> Series:
    """Return the series u for which `divisor u' = a'`."""
    divisor, reciprocal = constant_if_infinite(divisor), 1 / divisor.head

    def term(at: Order) -> Term:
        return times(minus(at(a), at.cauchy(u, divisor, lambda fraction: fraction)), reciprocal)

    u = derived([a], head, term)
    return u


def exp(a: Series) -> Series:
    return a.cached("exp", lambda: with_slope(a, lax.exp(a.head), lambda u: u))


def log(a: Series) -> Series:
    return a.cached("log", lambda: with_inverse_slope(a, lax.log(a.head), a))


def logistic(a: Series) -> Series:
    def slope(u: Series) -> Series:
        return multiply(u, affine(u, -1, lax.logistic(-a.head)))

    return with_slope(a, lax.logistic(a.head), slope)


def _sine_and_cosine(a: Series, hyperbolic: bool) -> tuple[Series, Series]:
    odd, even, sign = (lax.sinh, lax.cosh, 1) if hyperbolic else (lax.sin, lax.cos, -1)

    def make() -> tuple[Series, Series]:
        sine: Series = derived([a], odd(a.head), lambda at: _chain(at, a, cosine))
        cosine: Series = derived([a], even(a.head), lambda at: times(_chain(at, a, sine), sign))
        return sine, cosine

    return a.cached(odd, make)


def _gaussian(a: Series, sign: int) -> Series:
    return exp(constant_if_infinite(scaled(square(a), sign)))


def _cosine_of_arc(a: Series) -> Series:
    return square_root(multiply(subtract(1, a), add(1, a)))


def _atan2(op: Op, y: Operand, x: Operand) -> Series:
    """Expand the angle u by `(x² + y²) u' = x y' - y x'`."""
    y, x = (z if isinstance(z, Series) else derived((y, x), z, lambda at: None) for z in (y, x))
    (head,) = op.bind(y.head, x.head)
    swept = derived([x], head, lambda at: minus(_chain(at, y, x), _chain(at, x, y)))
    radius_squared = add(square(x), square(y))
    # At the origin the angle has no series. It is held, and the method's defect judges that.
    at_origin = (radius_squared.head == 0).astype(head.dtype)
    return with_inverse_slope(swept, head, add(radius_squared, at_origin))


def log_add_exp(op: Op, a: Operand, b: Operand) -> Series:
    """Expand `logaddexp` whole, since JAX writes it with `max` and `abs`, whose kinks cancel."""
    gap = subtract(a, b)
    excess = with_slope(gap, gap.head, lambda u: logistic(gap))
    (head,) = op.bind(head_of(a), head_of(b))
    return derived([gap], head, lambda at: total(at(excess), at(b)))


def _pow(op: Op, a: Operand, exponent: Operand) -> Operand:
    (head,) = op.bind(head_of(a), head_of(exponent))
    if not isinstance(exponent, Series):
        return power(first_series(a), exponent, head)
    # a**b = a**b₀ exp((b - b₀) log a), whose second factor is held at 1 where a is 0 or ∞.
    shift = derived([exponent], jnp.zeros_like(exponent.head), lambda at: at(exponent))
    base = jnp.where((head_of(a) == 0) | (jnp.abs(head_of(a)) == jnp.inf), 1, head_of(a))
    if not isinstance(a, Series):
        return multiply(head, exp(multiply(shift, jnp.log(base))))
    # A power that an infinite exponent makes zero stays so.
    fixed = jnp.where((head == 0) & (jnp.abs(exponent.head) == jnp.inf), 0.5, exponent.head)
    return multiply(power(a, fixed, head), exp(multiply(shift, log(affine(a, 1, base)))))


_ERF_SLOPE = 2 / math.sqrt(math.pi)

# The derivative of u = f(a), from a and u.
_SLOPES: dict[str, Callable[[Series, Series], Series]] = {
    "exp2": lambda a, u: scaled(u, math.log(2)),
    "expm1": lambda a, u: affine(u, 1, lax.exp(a.head)),
    "tan": lambda a, u: add(1, square(u)),
    "tanh": lambda a, u: subtract(1, square(u)),
    "erf": lambda a, u: scaled(_gaussian(a, -1), _ERF_SLOPE),
    "erfc": lambda a, u: scaled(_gaussian(a, -1), -_ERF_SLOPE),
    "erf_inv": lambda a, u: scaled(_gaussian(u, 1), 1 / _ERF_SLOPE),
}

# The reciprocal of the derivative, from a.
_INVERSE_SLOPES: dict[str, Callable[[Series], Series]] = {
    "log1p": lambda a: add(1, a),
    "atan": lambda a: add(1, square(a)),
    "atanh": lambda a: multiply(subtract(1, a), add(1, a)),
    "asin": _cosine_of_arc,
    "acos": lambda a: scaled(_cosine_of_arc(a), -1),
    "asinh": lambda a: square_root(add(1, square(a))),
    "acosh": lambda a: multiply(square_root(subtract(a, 1)), square_root(add(a, 1))),
}


def _by_slope(op: Op, a: Series) -> Series:
    return with_slope(a, op.bind(a.head)[0], lambda u: _SLOPES[op.name](a, u))


def _by_inverse_slope(op: Op, a: Series) -> Series:
    return with_inverse_slope(a, op.bind(a.head)[0], _INVERSE_SLOPES[op.name](a))


RULES: dict[str, Rule[Operand]] = {
    **dict.fromkeys(_SLOPES, _by_slope),
    **dict.fromkeys(_INVERSE_SLOPES, _by_inverse_slope),
    "exp": lambda op, a: exp(a),
    "log": lambda op, a: log(a),
    "logistic": lambda op, a: logistic(a),
    "sin": lambda op, a: _sine_and_cosine(a, hyperbolic=False)[0],
    "cos": lambda op, a: _sine_and_cosine(a, hyperbolic=False)[1],
    "sinh": lambda op, a: _sine_and_cosine(a, hyperbolic=True)[0],
    "cosh": lambda op, a: _sine_and_cosine(a, hyperbolic=True)[1],
    "atan2": _atan2,
    "pow": _pow,
    "sqrt": lambda op, a: square_root(a),
    "rsqrt": lambda op, a: power(a, -0.5, op.bind(a.head)[0]),
    "cbrt": lambda op, a: power(a, 1 / 3, op.bind(a.head)[0]),
}
