"""Run the recurrences on a tape order by order, each order as code of its own."""

from __future__ import annotations

from collections.abc import Sequence

from jax import Array, lax

from .tape import Operand, Order, Product, Series, Term, Weight, or_zeros, times, total


def write_out(tape: Sequence[Series], k: int) -> Written:
    """Append term k to every series."""
    at = Written(k)
    for series in tape:
        series.terms.append(series.term(at))
    return at


class Written(Order):
    """This order is known while tracing. It also notes what a loop over orders would need."""

    k: int

    def __init__(self, k: int) -> None:
        self.k = k
        self.recalled: set[int] = set()  # the series whose earlier terms are read
        self.products = 0.0  # the number of Cauchy sums, of which a square is half
        self.starts_over = False  # whether some recurrence recomputes all its earlier terms

    def __call__(self, x: Operand | float) -> Term:
        return x.terms[self.k] if isinstance(x, Series) else None

    def previous(self, x: Series) -> Term:
        self.recalled.add(x.place)
        return x.terms[self.k - 1]

    def sum_products(self, a: Series, b: Series, weight: Weight | None, product: Product) -> Term:
        is_square = a is b and weight is None and product is lax.mul
        self.recalled |= {a.place, b.place}
        self.products += 0.5 if is_square else 1

        def part(j: int) -> Term:
            u, v = a.terms[j], b.terms[self.k - j]
            if u is None or v is None:
                return None
            return product(times(u, weight(j / self.k)) if weight else u, v)

        if not is_square:
            return total(*map(part, range(1, self.k)))
        half = total(*map(part, range(1, (self.k + 1) // 2)))
        return total(times(half, 2), None if self.k % 2 else part(self.k // 2))

    def so_far(self, x: Series) -> list[Array]:
        self.recalled.add(x.place)
        self.starts_over = True
        return [or_zeros(term, x.head) for term in x.terms[1:]]

    def pick(self, terms: Sequence[Array]) -> Array:
        return terms[self.k - 1]
