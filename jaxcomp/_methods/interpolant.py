"""Dense output: a polynomial that follows the solution across one step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from .._types import FlatState, Mask, Time

Advance = Callable[[Time, FlatState, Time], FlatState]  # (t, y, tau) -> y_next


class Interpolant(NamedTuple):
    """A polynomial in the fraction s of a step, which passes through `y` and `y_next`.

    It is the chord between them, plus `s (1 - s)` times a Chebyshev series in `2 s - 1`. This form
    is exact at both ends and well conditioned. A step of no length still has derivatives by t, so
    for such a step `terms` holds the Taylor coefficients.
    """

    t: Time
    tau: Time
    y: FlatState
    y_next: FlatState
    terms: Array  # the Chebyshev coefficients: (terms, size, lanes)

    @property
    def has_gap(self) -> Mask:
        """True in the lanes where a coefficient is not finite."""
        return ~jnp.all(jnp.isfinite(self.terms), axis=(0, 1))

    @property
    def tail(self) -> tuple[FlatState, ...]:
        """The last two terms at their largest, which estimate the error of interpolation.

        There are two because a symmetry may cancel one. A term that is not finite counts as zero.
        """
        return tuple(jnp.where(jnp.isfinite(x), x / 4, 0) for x in self.terms[-2:])

    def __call__(self, t: Time, is_late: Mask | None = None) -> FlatState:
        """Evaluate at t. The caller may say if that lies in the later half of the step."""
        empty = self.tau == 0
        s = jnp.where(empty, 1, (t - self.t) / jnp.where(empty, 1, self.tau))
        x = 2 * s - 1
        term, next_term = jnp.ones_like(x), x
        series = self.terms[0]
        for coefficient in self.terms[1:]:
            term, next_term = next_term, 2 * x * next_term - term
            series = series + term * coefficient
        inner = s * (self.y_next - self.y + (1 - s) * series)
        # Each half is measured from its own end, so a constant component stays exactly constant.
        is_early = s < 0.5 if is_late is None else ~is_late
        y = jnp.where(is_early, self.y + inner, self.y_next + (inner - (self.y_next - self.y)))
        elapsed = jnp.where(empty, t - self.t, 0)
        powers = (x * elapsed**k for k, x in enumerate(self.terms[:2], 1))
        return jnp.where(empty, sum(powers, self.y), y)


def through_samples(
    advance: Advance,
    slope: Callable[[Time, FlatState], FlatState],
    t: Array,
    y: Array,
    tau: Array,
    y_next: Array,
    order: int,
) -> Interpolant:
    """Build a Hermite interpolant from the values and slopes at a few points of the step.

    The values come from crossing the step again in substeps.
    """
    intervals = sampled_terms(order) // 2
    nodes = _nodes(intervals)
    inner = _values(advance, nodes[:-1], t, y, tau)
    values = _off_chord(inner, nodes, y, y_next)
    samples = (nodes.astype(y.dtype), jnp.concatenate([y[None], inner, y_next[None]]))
    slopes = lax.map(lambda at: tau * slope(t + at[0] * tau, at[1]) - (y_next - y), samples)
    return Interpolant(t, tau, y, y_next, combine(_fit(tuple(nodes), True), [*values, *slopes]))


def through_values(
    advance: Advance, order: int, t: Array, y: Array, tau: Array, y_next: Array, terms: int
) -> Interpolant:
    """Build an interpolant from values alone, found by substeps of the given order.

    This takes more substeps than `through_samples`, but avoids slopes, which magnify the errors of
    fast components. The amount by which the substeps miss `y_next` is shared out among them, in
    proportion to their local errors.
    """
    nodes = _nodes(terms + 1)
    *inner, end = _values(advance, nodes, t, y, tau)
    shares = np.cumsum(np.diff(nodes) ** (order + 1))
    pairs = zip(inner, shares / shares[-1], strict=False)
    values = _off_chord([x + float(share) * (y_next - end) for x, share in pairs], nodes, y, y_next)
    return Interpolant(t, tau, y, y_next, combine(_fit(tuple(nodes), False), values))


def _nodes(intervals: int) -> np.ndarray:
    """Return the Chebyshev-Lobatto points on [0, 1]."""
    return (1 - np.cos(np.pi * np.arange(intervals + 1) / intervals)) / 2


def _values(advance: Advance, nodes: np.ndarray, t: Array, y: Array, tau: Array) -> Array:
    """Step from node to node, and return the solution at each node after the first."""

    def to_next_node(here: Array, ends: Array) -> tuple[Array, Array]:
        there = advance(t + ends[0] * tau, here, (ends[1] - ends[0]) * tau)
        return there, there

    if len(nodes) < 2:
        return jnp.zeros((0, *y.shape), y.dtype)
    return lax.scan(to_next_node, y, np.c_[nodes[:-1], nodes[1:]].astype(y.dtype))[1]


def _off_chord(inner: Iterable[Array], nodes: np.ndarray, y: Array, y_next: Array) -> list[Array]:
    """Subtract the chord from the values at the inner nodes."""
    pairs = zip(nodes[1:-1], inner, strict=True)
    return [value - y - float(s) * (y_next - y) for s, value in pairs]


def sampled_terms(order: int) -> int:
    """Return the number of Chebyshev terms that `through_samples` fits for this order.

    The degree is at least the order. The longer steps of high orders need a little more.
    """
    return 2 * max(1, order // 2 + order // 8)


def from_powers(
    t: Array, y: Array, tau: Array, y_next: Array, terms: Sequence[Array]
) -> Interpolant:
    """Build the interpolant that has `terms[k]` as the coefficient of `s**(k + 2)`."""
    count = len(terms)
    x = chebyshev.chebpts1(count)
    s = (x + 1) / 2
    # (s**k - s) / (s (1 - s)) = -(1 + s + ... + s**(k - 2))
    off_chord = -np.cumsum(s[:, None] ** np.arange(count), axis=1)
    matrix = np.linalg.solve(chebyshev.chebvander(x, count - 1), off_chord)
    return Interpolant(t, tau, y, y_next, combine(matrix, terms))


def combine(matrix: np.ndarray, arrays: Sequence[Array]) -> Array:
    """Compute `matrix @ arrays` by multiplications and additions, which fuse into one loop."""
    columns = matrix.T.astype(arrays[0].dtype)[:, :, None, None]
    return functools.reduce(jnp.add, [x[None] * c for c, x in zip(columns, arrays, strict=True)])


@functools.cache
def _fit(nodes: tuple[float, ...], with_slopes: bool) -> np.ndarray:
    """Return the matrix that maps samples to Chebyshev coefficients.

    The samples are the values at the inner nodes and then, if `with_slopes`, the slopes at all
    nodes.
    """
    x = 2 * np.array(nodes) - 1
    sloped = x if with_slopes else x[:0]
    ends_at_zero = chebyshev.Chebyshev([0.125, 0, -0.125])  # s (1 - s)
    basis = [ends_at_zero * chebyshev.Chebyshev.basis(k) for k in range(len(x) - 2 + len(sloped))]
    rows = [[*p(x[1:-1]), *(2 * p.deriv()(sloped))] for p in basis]
    return np.linalg.inv(np.array(rows).T)
