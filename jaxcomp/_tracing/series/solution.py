"""Compute the Taylor series of the solution of y' = f(t, y)."""

from __future__ import annotations

from collections.abc import Sequence

import jax
from jax import Array

from ..._types import PyTree
from ..field import HeldField
from ..jaxprs import Program
from .evaluate import on_series
from .expansion import OfMember, expand
from .tape import Series, times


def solution_terms(
    field: HeldField, t: Array, y: Array, tau: Array, order: int, budget: int
) -> list[list[Array]]:
    """Return the terms `tau**k y⁽ᵏ⁾(t) / k!` of each piece of y, for k from 1 to `order`.

    This is a series in the fraction of the step, so its terms have the size of y on any time scale.
    `Function.join` puts the pieces together, and `expand` explains the budget.
    """
    function, start = field.function, field.snap(t)
    pieces = len(function.program.outputs)

    def for_members(fn: OfMember, data: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(data)

        def of_member(t: Array, *args: Array) -> PyTree:
            y, (tau, *rest) = args[:pieces], args[pieces:]
            tape, state = _unknowns(function.program, t, y, tau, rest[len(leaves) :])
            return fn(tape, state, jax.tree.unflatten(structure, rest[: len(leaves)]))

        return function.map(of_member, start, y, tau, *leaves, field.modes)

    return expand(for_members, order, budget)


def _unknowns(
    program: Program, t: Array, y: Sequence[Array], tau: Array, constants: Sequence[Array]
) -> tuple[list[Series], list[Series]]:
    """Return a tape, and the series of the state on it.

    Term k of the state is `tau / k` times term k - 1 of the slope.
    """
    tape: list[Series] = []

    def unknown(index: int) -> Series:
        return Series(
            tape, y[index], lambda at: times(at.previous(slopes[index]), times(tau, 1 / at.k))
        )

    time = Series(tape, t, lambda at: tau if isinstance(at.k, int) and at.k == 1 else None)
    state = [unknown(index) for index in range(len(y))]
    results = on_series(program, [time, *state, *constants])
    slopes = [x if isinstance(x, Series) else Series(tape, x, lambda at: None) for x in results]
    return tape, state
