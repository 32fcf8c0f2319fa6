"""Expand roots and real powers, which have no series at zero.

Where the base is zero, or heads for zero so fast that the series would diverge or turn back, the
power is held at its value. That is a step of low order, which the method's defect then judges.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..jaxprs import is_traced
from .algebra import integer_power, multiply, positive_power
from .tape import (
    Factor,
    Operand,
    Order,
    Series,
    Term,
    affine,
    derived,
    minus,
    or_zeros,
    times,
    total,
)

_NEAR_ZERO = 0.25  # held if the base changes by its own size within this fraction of the step
_LARGEST_INTEGER = 64  # the largest known exponent that is taken as repeated products
_TRACED_BITS = 4  # the number of bits in such an exponent, if it is traced


def square_root(a: Series) -> Series:
    """Expand u = √a, by the recurrence that `u u = a` gives."""

    def make() -> Series:
        at_zero = a.head == 0  # where a plain root has a NaN for its derivative
        head = jnp.where(at_zero, 0, lax.sqrt(jnp.where(at_zero, 1, a.head)))
        scale = _reciprocal_or_zero(a, 2 * head)
        u: Series = derived([a], head, lambda at: times(minus(at(a), at.cauchy(u, u)), scale()))
        return u

    return a.cached("sqrt", make)


def power(a: Series, exponent: Factor, head: Array) -> Operand:
    """Expand `a**exponent` for a constant exponent, given its value `head`."""
    if is_traced(exponent) or np.unique(exponent).size != 1 or np.iscomplexobj(exponent):
        return _any_power(a, jnp.asarray(exponent).astype(head.dtype), head)
    number = float(np.ravel(exponent)[0])
    if not number.is_integer() or abs(number) > _LARGEST_INTEGER:
        return _fractional_power(a, number, head)
    product = integer_power(a, int(number))
    return affine(product, 1, head) if isinstance(product, Series) else head


def _fractional_power(a: Series, exponent: Factor, head: Array) -> Series:
    """Expand the power u, by the recurrence that `a u' = exponent u a'` gives."""
    reciprocal, slope = _reciprocal_or_zero(a, a.head), times(head, exponent)

    def weight(fraction: Factor) -> Factor:
        if isinstance(exponent, int | float):
            return (exponent + 1) * fraction - 1
        return times(exponent + 1, fraction) - 1

    def term(at: Order) -> Term:
        return times(total(at.cauchy(a, u, weight), times(at(a), slope)), reciprocal())

    u = derived([a], head, term)
    return u


def _any_power(a: Series, exponent: Array, head: Array) -> Series:
    """Expand a power whose exponent is not one known real number.

    An exponent that turns out a small integer is split off, so that `a` may cross zero. The power
    that remains is then the zeroth, and carries the derivative by the exponent.
    """
    whole = lax.stop_gradient(jnp.round(jnp.real(exponent)))
    whole = jnp.where((whole == exponent) & (whole > 0) & (whole < 2**_TRACED_BITS), whole, 0)
    rest = exponent - whole
    at_zero = a.head == 0
    rest_head = jnp.where(whole > 0, lax.pow(jnp.where(at_zero, 1, a.head), rest), head)
    product = _fractional_power(a, rest, rest_head)
    for bit in range(_TRACED_BITS):
        is_set = jnp.floor(whole / 2**bit) % 2 == 1
        product = multiply(product, _or_one(is_set, positive_power(a, 2**bit)))
    return product


def _or_one(condition: Array, a: Series) -> Series:
    head = jnp.where(condition, a.head, 1)
    return derived(
        [a], head, lambda at: None if (x := at(a)) is None else jnp.where(condition, x, 0)
    )


def _reciprocal_or_zero(base: Series, divisor: Array) -> Callable[[], Array]:
    """Return a function that gives `1 / divisor`, or 0 where the base is too near zero.

    Only a recurrence may call that function, since it reads the first term of the base.
    """

    @functools.cache
    def reciprocal() -> Array:
        change = or_zeros(base.terms[1], base.head)
        held = (jnp.abs(base.head) <= _NEAR_ZERO * jnp.abs(change)) | (divisor == 0)
        return jnp.where(held, 0, 1 / jnp.where(held, 1, divisor))

    return reciprocal
