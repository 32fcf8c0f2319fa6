"""Taylor's method, and what it shares with other methods that sum the solution's series."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.series import may_hide_features, solution_terms
from .._types import Time
from .field import Field
from .interpolant import Interpolant, from_powers
from .method import Method, Start, Step, Taken, positive_integer


class Taylor(Method):
    """The solution's Taylor polynomial of the given degree, computed from the ordinary field.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Taylor(12))
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int) -> None:
        self.order = positive_integer(order, "order")

    @property
    def estimate_order(self) -> int:
        return max(self.order, 2)

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        (t, y, *_), budget = start, field.stepping.taylor_budget
        pieces, join = solution_terms(field, t, y, tau, self.order, budget), field.function.join

        def path(s: float | Array) -> tuple[Array, Array]:
            change, rate = zip(*[polynomial_and_rate(terms, s) for terms in pieces], strict=True)
            return y + join(change), join(rate)

        # The last term is the classical estimate. It is blind where terms vanish, and to kinks. A
        # defect that grows from zero at least linearly leaves an error of at most half its size.
        last_term = (join([terms[-1] for terms in pieces]),) if self.order > 1 else ()
        y_next, defects = end_and_defects(path, field, t, tau, self.order)
        return Step(y_next, (*last_term, *(defect / 2 for defect in defects)))

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        if order > self.order:  # a composed step is too long for one series to span it
            return super().interpolant(field, step, order)
        terms = joined_terms(field, *step[:3], self.interpolant_terms(order) + 1)
        return from_powers(*step[:4], terms[1:])

    def interpolant_terms(self, order: int) -> int:
        return super().interpolant_terms(order) if order > self.order else max(order - 1, 1)


def joined_terms(field: Field, t: Array, y: Array, tau: Array, order: int) -> list[Array]:
    """Return the terms of the solution's series from the first on, each shaped like y."""
    pieces = solution_terms(field, t, y, tau, order, field.stepping.series_budget)
    return [field.function.join(term) for term in zip(*pieces, strict=True)]


def polynomial_and_rate(terms: Sequence[Array], s: float | Array) -> tuple[Array, Array]:
    """Sum `Σ terms[k - 1] s**k` and its derivative by s, from the smallest term."""

    def horner(coefficients: Sequence[Array]) -> Array:
        return functools.reduce(lambda rest, term: term + s * rest, coefficients[::-1])

    return s * horner(terms), horner([k * term for k, term in enumerate(terms, 1)])


def end_and_defects(
    path: Callable[[float | Array], tuple[Array, Array]],
    field: Field,
    t: Array,
    tau: Array,
    order: int,
) -> tuple[Array, tuple[Array, ...]]:
    """Return where a path ends, and its defects `dy/ds - tau f(t + s tau, y)`.

    `path(s)` gives y and dy/ds at the fraction s of the step. The defect is taken at the end and,
    if the field could do something in between that leaves no trace there, at its worst inside.
    """

    def defect(s: float | Array) -> tuple[Array, Array]:
        y, rate = path(s)
        return y, rate - tau * field(t + s * tau, y)

    def worse(worst: Array, s: Array) -> tuple[Array, None]:
        _, new = defect(s)
        return jnp.where(jnp.abs(new) <= jnp.abs(worst), worst, new), None

    y_next, at_end = defect(1.0)
    if not may_hide_features(field.function.program):
        return y_next, (at_end,)
    samples = max(2 * order, 4)
    inside = np.arange(1, samples, dtype=tau.dtype) / samples
    return y_next, (at_end, lax.scan(worse, jnp.zeros_like(at_end), inside)[0])
