"""Define each power series by its constant term, the *head*, and a recurrence for the others.

Term k of any series is linear in term k of its operands, but for Cauchy sums over the terms 1 to
k - 1. So all series advance together, one order at a time, and p terms take O(p²) work.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar, cast, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Term: TypeAlias = Array | None  # None where it is known to vanish
Factor: TypeAlias = Array | float
Recurrence: TypeAlias = Callable[["Order"], Term]
Product: TypeAlias = Callable[[Array, Array], Array]
Weight: TypeAlias = Callable[[Factor], Factor]
_T = TypeVar("_T")

_MAX_FACTOR = 1e4  # a larger factor may be what keeps a product from overflowing


class Series:
    """This stands for `head + Σ term_k s**k`. A plain array stands for a constant series."""

    def __init__(self, tape: list[Series], head: Array, recurrence: Recurrence) -> None:
        self.head = jnp.asarray(head)
        self.recurrence = recurrence
        self.terms: list[Term] = [self.head]  # the terms that are computed so far
        self._cache: dict[Hashable, Any] = {}  # series derived from it that several rules need
        # But for its head it is `factor * base`, so Cauchy sums can read the base's terms instead.
        self.base, self.factor = self, 1.0
        self.tape = tape  # every series, each after those whose current term it needs
        self.place = len(tape)
        tape.append(self)

    def term(self, at: Order) -> Term:
        term, shape = self.recurrence(at), self.head.shape
        return term if term is None or term.shape == shape else jnp.broadcast_to(term, shape)

    def cached(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]


Operand: TypeAlias = Array | Series  # a value of an expanded program
_Operand = TypeVar("_Operand", bound=Operand)


class Order(abc.ABC):
    """An order gives a recurrence what it needs to compute term `k`, which is at least 1."""

    k: int | Array

    @abc.abstractmethod
    def __call__(self, x: Operand | float) -> Term:
        """Return term k of an operand."""

    @abc.abstractmethod
    def previous(self, x: Series) -> Term:
        """Return term k - 1 of any series."""

    def cauchy(
        self, a: Series, b: Series, weight: Weight | None = None, product: Product = lax.mul
    ) -> Term:
        """Return `Σ weight(j / k) product(a_j, b_(k-j))` over 0 < j < k, for any two series."""
        return times(self.sum_products(a.base, b.base, weight, product), a.factor * b.factor)

    @abc.abstractmethod
    def sum_products(self, a: Series, b: Series, weight: Weight | None, product: Product) -> Term:
        """Return the sum of `cauchy` from the terms of these series, and not of their bases."""

    @abc.abstractmethod
    def so_far(self, x: Series) -> list[Array]:
        """Return an operand's terms from 1 to k, perhaps followed by zeros."""

    @abc.abstractmethod
    def pick(self, terms: Sequence[Array]) -> Array:
        """Return term k from a list that starts at term 1."""

    def filled(self, x: Operand) -> Array:
        return or_zeros(self(x), head_of(x))


def head_of(x: Operand | float) -> Array:
    """Return the constant term. A Python number stays one, and so has no dtype of its own."""
    return x.head if isinstance(x, Series) else cast(Array, x)


def first_series(*operands: Operand | float) -> Series:
    """Return the first operand that is a series. A rule is called only if there is one."""
    return next(x for x in operands if isinstance(x, Series))


def derived(operands: Sequence[Operand | float], head: Array, recurrence: Recurrence) -> Series:
    """Add a new series to the tape of its operands."""
    return Series(first_series(*operands).tape, head, recurrence)


def affine(a: Series, factor: float, head: Array) -> Series:
    """Return the series with the given head, whose other terms are `factor` times those of `a`."""
    base, combined = a.base, a.factor * factor
    is_alike = (jnp.shape(head), head.dtype) == (a.head.shape, a.head.dtype)
    if not is_alike or not 1 / _MAX_FACTOR < abs(combined) < _MAX_FACTOR:
        return derived([a], head, lambda at: times(at(a), factor))
    result = derived([a], head, lambda at: times(at(base), combined))
    result.base, result.factor = base, combined
    return result


def constant_if_infinite(a: _Operand) -> _Operand:
    """Make a series constant where its head is infinite, and its other terms are ∞ or NaN."""
    if not isinstance(a, Series):
        return a

    def term(at: Order) -> Term:
        return None if (x := at(a)) is None else jnp.where(jnp.abs(a.head) == jnp.inf, 0, x)

    return cast(_Operand, a.cached("held", lambda: derived([a], a.head, term)))


def several(
    operands: Sequence[Operand],
    heads: Sequence[Array],
    recurrence: Callable[[Order], Sequence[Term] | None],
) -> list[Operand]:
    """Return a series for each result of an operation, from one recurrence for them all.

    That gives a list of terms, or None if they all vanish.
    """
    shared = functools.lru_cache(1)(recurrence)

    def result(index: int, head: Array) -> Operand:
        if not jnp.issubdtype(head.dtype, jnp.inexact):
            return head
        return derived(operands, head, lambda at: terms[index] if (terms := shared(at)) else None)

    return [result(index, head) for index, head in enumerate(heads)]


def or_zeros(term: Term, like: Array) -> Array:
    return jnp.zeros(like.shape, like.dtype) if term is None else term


def total(*terms: Term) -> Term:
    present = [term for term in terms if term is not None]
    return functools.reduce(lax.add, present) if present else None


def minus(a: Term, b: Term) -> Term:
    if b is None:
        return a
    return lax.neg(b) if a is None else lax.sub(a, b)


@overload
def times(term: Array, factor: Factor) -> Array: ...
@overload
def times(term: Term, factor: Factor | None) -> Term: ...
def times(term: Term, factor: Factor | None) -> Term:
    """Multiply a term by a number, a scalar or an array of its rank. None stands for zero."""
    if term is None or factor is None:
        return None
    if isinstance(factor, int | float):
        return term if factor == 1 else lax.mul(term, np.asarray(factor, term.dtype))
    return lax.mul(term, factor if factor.dtype == term.dtype else factor.astype(term.dtype))
