"""Run the recurrences on a tape as one loop over the orders.

Each series whose earlier terms are read has a table, with term k in row k and zeros in the others.
The loop stands outside the map over members, so the tables keep their lanes last and are updated
in place.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._types import AnyArray
from ..interpreter import dependents, evaluate
from ..jaxprs import Program, Shaped, Var, trace
from ..rows import row_at, with_row_at
from .tape import Operand, Order, Product, Series, Term, Weight, times, total

# For the series at each place on the tape, its terms 1, 2, ... and its terms k - 1, k - 2, ...
Rows = dict[int, tuple[list[Array], list[Array]]]
Terms = dict[int, Array]  # one term of each
_Carry: TypeAlias = tuple[Terms, Terms]  # the tables, and the latest terms


def in_a_loop(
    next_terms: Callable[[Array, Rows], Terms], first: Terms, count: int
) -> dict[int, list[Array]]:
    """Return terms 1 to `count`, from the first terms and a function that gives term k."""

    def advance(carry: _Carry, k: Array) -> _Carry:
        # A table is written before it is read. The other way round, XLA would copy it.
        tables = jax.tree.map(lambda table, latest: with_row_at(table, k - 1, latest), *carry)
        earlier = [lax.max(k - j, np.int32(0)) for j in range(1, count)]
        rows = {
            place: (list(table[1:]), [row_at(table, i) for i in earlier])
            for place, table in tables.items()
        }
        return tables, next_terms(k, rows)

    start = jax.tree.map(lambda term: jnp.zeros((count, *term.shape), term.dtype), first), first
    orders = np.arange(2, count + 1, dtype=np.int32)
    body = _without_invariants(advance, start, orders[0])
    tables, last = lax.scan(lambda carry, k: (body(carry, k), None), start, orders)[0]
    return {place: [*table[1:], last[place]] for place, table in tables.items()}


def _without_invariants(
    fn: Callable[[_Carry, Array], _Carry], carry: _Carry, k: Shaped
) -> Callable[[_Carry, AnyArray], _Carry]:
    """Do now, once, the part of a loop's body that depends on neither of its arguments."""
    leaves, structure = jax.tree.flatten(carry)
    program = trace(
        lambda k, *xs: jax.tree.leaves(fn(jax.tree.unflatten(structure, xs), k)), k, *leaves
    )
    varying = dependents(program, [True] * len(program.inputs))
    inside = tuple(op for op in program.ops if varying.intersection(op.outputs))
    before = tuple(op for op in program.ops if not varying.intersection(op.outputs))
    atoms = [*(atom for op in inside for atom in op.inputs), *program.outputs]
    needed = tuple(dict.fromkeys(x for x in atoms if isinstance(x, Var) and x not in varying))
    values = evaluate(Program((), before, needed), [])
    rest = Program(needed + program.inputs, inside, program.outputs)
    return lambda carry, k: jax.tree.unflatten(
        structure, evaluate(rest, [*values, k, *jax.tree.leaves(carry)])
    )


class Looped(Order):
    """This order is traced, and at least 2. Creating it computes that term of every series."""

    k: Array

    def __init__(self, tape: Sequence[Series], k: Array, rows: Rows) -> None:
        self.index, self.k, self.rows = k, k.astype(jnp.result_type(float)), rows
        self.current: list[Term] = []
        for series in tape:
            self.current.append(series.term(self))

    def __call__(self, x: Operand | float) -> Term:
        return self.current[x.place] if isinstance(x, Series) else None

    def previous(self, x: Series) -> Term:
        return self.rows[x.place][1][0]

    def sum_products(self, a: Series, b: Series, weight: Weight | None, product: Product) -> Term:
        rising, falling = self.rows[a.place][0], self.rows[b.place][1]
        if weight:
            unit = 1 / self.k
            rising = [times(u, weight(times(unit, j))) for j, u in enumerate(rising, 1)]
        return total(*map(product, rising, falling))

    def so_far(self, x: Series) -> list[Array]:
        rising, current = self.rows[x.place][0], self.filled(x)
        return [jnp.where(self.index == j, current, u) for j, u in enumerate(rising, 1)] + [current]

    def pick(self, terms: Sequence[Array]) -> Array:
        return lax.select_n(self.index - 1, *terms)
