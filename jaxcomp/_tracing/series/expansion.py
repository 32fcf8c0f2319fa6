"""Compute the terms of some series, in the form of code that suits their number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ..._types import PyTree
from .looped import Looped, Rows, Terms, in_a_loop
from .tape import Series, or_zeros
from .written import write_out

# `for_members(fn, data)` makes a tape for each member, and calls `fn(tape, wanted series, data)`.
# Outside that call, the data and the results are pytrees of arrays with lanes last.
OfMember: TypeAlias = Callable[[Sequence[Series], Sequence[Series], PyTree], PyTree]
ForMembers: TypeAlias = Callable[[OfMember, PyTree], PyTree]


def expand(for_members: ForMembers, count: int, budget: int) -> list[list[Array]]:
    """Return terms 1 to `count` of each wanted series.

    Written out, the recurrences run faster, but their code grows with the square of the order.
    They become a loop if they would take more than `budget` operations.
    """
    places: list[int] = []

    def begin(
        tape: Sequence[Series], wanted: Sequence[Series], _: None
    ) -> Terms | list[list[Array]]:
        first = write_out(tape, 1)
        operations = len(tape) * count + first.products * count**2
        if count > 2 and (operations > budget or first.starts_over):
            places.extend(x.place for x in wanted)
            return {place: first.filled(tape[place]) for place in {*first.recalled, *places}}
        for k in range(2, count + 1):
            write_out(tape, k)
        return [[or_zeros(term, x.head) for term in x.terms[1:]] for x in wanted]

    def next_terms(k: Array, rows: Rows) -> Terms:
        def of_member(tape: Sequence[Series], _: Sequence[Series], rows: Rows) -> Terms:
            write_out(tape, 1)
            at = Looped(tape, k, rows)
            return {place: at.filled(tape[place]) for place in rows}

        return for_members(of_member, rows)

    begun = for_members(begin, None)
    if isinstance(begun, list):
        return begun
    terms = in_a_loop(next_terms, begun, count)
    return [terms[place] for place in places]


def expand_one(
    make: Callable[[], tuple[list[Series], list[Series]]], count: int, budget: int
) -> list[list[Array]]:
    """Do as `expand` does, without lanes. `make` returns the tape and the wanted series."""

    def for_members(fn: OfMember, data: PyTree) -> PyTree:
        results = fn(*make(), jax.tree.map(lambda x: jnp.squeeze(x, -1), data))
        return jax.tree.map(lambda x: jnp.expand_dims(x, -1), results)

    return jax.tree.map(lambda x: jnp.squeeze(x, -1), expand(for_members, count, budget))
