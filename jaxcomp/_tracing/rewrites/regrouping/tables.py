"""List scalar operations in a table, and extend that by their slopes.

Every scalar has a number: first the `CONSTANTS`, then the inputs, then the result of each entry.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

ARITY = 4  # an operation with fewer operands is padded
CONSTANTS = (0, 1, -1)
ZERO, ONE, MINUS_ONE = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A kind of operation on floats, among which a truth value is 0 or 1."""

    compute: Callable[[Sequence[Array], Sequence[Array]], Array]  # of the operands and weights
    is_costly: bool = False
    is_choice: bool = False  # it discards an operand, and any NaN in the tangent of that
    is_flat: bool = False  # its derivatives are zero

    @functools.cached_property
    def slopes(self) -> list[Formula]:
        """Return its derivative by each operand."""

        def slope(i: int, xs: Sequence[Array], weights: Sequence[Array]) -> Array:
            def by_one(x: Array) -> Array:
                return self.compute([*xs[:i], x, *xs[i + 1 :]], weights)

            return jax.jvp(by_one, (xs[i],), (jnp.ones_like(xs[i]),))[1]

        computes = (functools.partial(slope, i) for i in range(ARITY))
        return [Formula(x, self.is_costly, is_flat=self.is_choice) for x in computes]


WEIGHTED_SUM = Formula(
    lambda xs, weights: functools.reduce(lax.add, map(jnp.multiply, xs, weights))
)
PRODUCT_OF_ALL = Formula(lambda xs, _: functools.reduce(lax.mul, xs))
QUOTIENT = Formula(lambda xs, _: xs[0] / xs[1])


class Entry(NamedTuple):
    formula: Formula
    operands: tuple[int, ...]  # lower numbers than its own
    weights: tuple[float, ...] = (1.0,) * ARITY


class Link(NamedTuple):
    """A term in the tangent of `target`, which is the tangent of `source` times a slope."""

    source: int
    target: int
    weight: float  # the slope, if that is constant
    slope: int | None  # or else its number
    is_choice: bool = False


class Table:
    def __init__(self, sizes: Sequence[int], entries: Iterable[Entry] = ()) -> None:
        self.sizes = sizes  # of the vectors that are the inputs
        self.first = len(CONSTANTS) + sum(sizes)
        self.entries = list(entries)
        self._numbers = {entry: i for i, entry in enumerate(self.entries, self.first)}

    def add(self, entry: Entry) -> int:
        """Return the number of the entry's result. An entry is listed only once."""
        if entry not in self._numbers:
            self._numbers[entry] = self.first + len(self.entries)
            self.entries.append(entry)
        return self._numbers[entry]

    def behind(self, wanted: Iterable[int]) -> dict[int, Entry]:
        """Return the entries that those scalars need, in order and by number."""
        needed = set(wanted)
        for number, entry in reversed(list(enumerate(self.entries, self.first))):
            needed.update(entry.operands if number in needed else ())
        return {i: self.entries[i - self.first] for i in sorted(needed) if i >= self.first}

    def links(self, wanted: Iterable[int], moving: Iterable[int]) -> list[Link]:
        """Differentiate those scalars by the `moving` inputs. The slopes are added as entries."""
        moves, links = set(moving), []
        for number, entry in self.behind(wanted).items():
            places = [i for i, x in enumerate(entry.operands) if x in moves]
            if places and not entry.formula.is_flat:
                moves.add(number)
                links += [self._link(number, entry, i) for i in places]
        return links

    def _link(self, number: int, entry: Entry, i: int) -> Link:
        formula, operands, weights = entry
        if formula is WEIGHTED_SUM:
            return Link(operands[i], number, weights[i], None)
        if formula is PRODUCT_OF_ALL:
            slope = self._product(operands[:i] + operands[i + 1 :])
        elif formula is QUOTIENT:  # by this formula again, as every further one costs a division
            top = self._product((MINUS_ONE, number)) if i else ONE
            slope = self.add(Entry(QUOTIENT, (top, *operands[1:])))
        else:
            slope = self.add(entry._replace(formula=formula.slopes[i]))
        return Link(operands[i], number, 0.0, slope, formula.is_choice)

    def _product(self, factors: Sequence[int]) -> int:
        factors = [x for x in factors if x != ONE] or [ONE]
        if len(factors) == 1:
            return factors[0]
        return self.add(Entry(PRODUCT_OF_ALL, (*factors, *[ONE] * (ARITY - len(factors)))))
