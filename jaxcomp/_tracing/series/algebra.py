"""Expand arithmetic, and linear and bilinear operations."""

from __future__ import annotations

from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..interpreter import Rule, is_inexact
from ..jaxprs import Op
from ..primitives import BILINEAR, LINEAR
from .tape import (
    Operand,
    Order,
    Product,
    Series,
    Term,
    affine,
    derived,
    first_series,
    head_of,
    minus,
    several,
    times,
    total,
)


def linear(op: Op, *args: Operand) -> list[Operand]:
    """Apply a linear map to each term."""
    changed = {"fill_value": 0} if op.name == "gather" else {}

    def terms(at: Order) -> list[Array] | None:
        if all(at(x) is None for x in args):
            return None
        parts = [at.filled(x) if is_inexact(head_of(x)) else head_of(x) for x in args]
        return op.bind(*parts, **changed)

    return several(args, op.bind(*map(head_of, args)), terms)


def add(a: Operand | float, b: Operand | float) -> Series:
    head = head_of(a) + head_of(b)
    if isinstance(a, Series) and isinstance(b, Series):
        return derived([a], head, lambda at: total(at(a), at(b)))
    return affine(first_series(a, b), 1, head)


def subtract(a: Operand | float, b: Operand | float) -> Series:
    head = head_of(a) - head_of(b)
    if isinstance(a, Series) and isinstance(b, Series):
        return derived([a], head, lambda at: minus(at(a), at(b)))
    return affine(first_series(a, b), 1 if isinstance(a, Series) else -1, head)


def scaled(a: Series, factor: float) -> Series:
    return affine(a, factor, times(a.head, factor))


def multiply(a: Operand, b: Operand, product: Product = lax.mul) -> Series:
    if product is lax.mul and a is b:
        return square(first_series(a))
    factor = b if isinstance(a, Series) else a
    if product is lax.mul and is_number(factor):
        return scaled(first_series(a, b), float(factor))

    def term(at: Order) -> Term:
        ends = [(head_of(a), at(b)), (at(a), head_of(b))]
        inner = None
        if isinstance(a, Series) and isinstance(b, Series):
            inner = at.cauchy(a, b, product=product)
        return total(inner, *[product(u, v) for u, v in ends if u is not None and v is not None])

    return derived((a, b), product(head_of(a), head_of(b)), term)


def square(a: Series) -> Series:
    def term(at: Order) -> Term:
        return total(at.cauchy(a, a), times(times(at(a), a.head), 2))

    return a.cached("square", lambda: derived([a], a.head * a.head, term))


def divide(a: Operand | float, b: Operand) -> Series:
    """Expand a / b, by the recurrence that `quotient * b = a` gives."""
    if is_number(b) and b != 0:
        return affine(first_series(a), 1 / float(b), head_of(a) / b)
    reciprocal = 1 / jnp.asarray(head_of(b))

    def term(at: Order) -> Term:
        known = None
        if isinstance(b, Series):
            known = total(at.cauchy(quotient, b), times(at(b), quotient.head))
        return times(minus(at(a), known), reciprocal)

    quotient = derived((a, b), head_of(a) / head_of(b), term)
    return quotient


def integer_power(a: Series, n: int) -> Operand:
    if n == 0:
        return jnp.ones_like(a.head)
    return divide(1, positive_power(a, -n)) if n < 0 else positive_power(a, n)


def positive_power(a: Series, n: int) -> Series:
    """Expand aⁿ by repeated squaring, which is sound where `a` passes through zero."""
    if n == 1:
        return a
    if n % 2:
        return a.cached(n, lambda: multiply(positive_power(a, n - 1), a))
    return square(positive_power(a, n // 2))


def is_number(x: object) -> TypeGuard[Array]:
    """Return whether `x` is one real number that is known while tracing."""
    return isinstance(x, np.ndarray | np.generic) and x.ndim == 0 and x.dtype.kind == "f"


def _bilinear(op: Op, a: Operand, b: Operand) -> Series:
    return multiply(a, b, lambda u, v: op.bind(u, v)[0])


def _mul(op: Op, a: Operand, b: Operand) -> Series:
    is_plain = all(atom.dtype == op.outputs[0].dtype for atom in op.inputs)
    return multiply(a, b) if is_plain else _bilinear(op, a, b)


RULES: dict[str, Rule[Operand]] = {
    **dict.fromkeys(LINEAR | {"convert_element_type", "reduce_precision"}, linear),
    **dict.fromkeys(BILINEAR, _bilinear),
    "add": lambda op, a, b: add(a, b),
    "add_any": lambda op, a, b: add(a, b),
    "sub": lambda op, a, b: subtract(a, b),
    "neg": lambda op, a: scaled(a, -1),
    "mul": _mul,
    "div": lambda op, a, b: divide(a, b),
    "square": lambda op, a: square(a),
    "integer_pow": lambda op, a: integer_power(a, op.params["y"]),
}
