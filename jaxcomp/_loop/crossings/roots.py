"""Find where the first of several margins turns negative within a step.

Comparing signs at the two ends would miss a pair of close roots. So the search walks along the
step, and passes an interval only when a bound shows that every margin stays positive on it. A
margin need not be smooth: a jump, or the edge of its domain, is found by bisection.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._control.controller import resolution
from ..._tracing.lanes import select
from ..state import Crossing

Margins = Callable[[Array], Array]  # (lanes,) -> (margins, lanes)

_INNER = (0.381966, 0.707107)  # irrational fractions, so that no period hides between the samples
_S = np.polynomial.Polynomial([0, 1])
_BERNSTEIN = [math.comb(4, k) * _S**k * (1 - _S) ** (4 - k) for k in range(5)]
_CAUTION = 12  # misses, to be allowed for in the middle coefficient
_RELIEF = 64
_MAX_INTERVALS = 500  # after this many the step ends where the search got to


def tie(like: Array) -> float:
    """Return the margin of something that has happened, although it is right on its threshold."""
    return -float(jnp.finfo(like.dtype).tiny)


class Rows(NamedTuple):
    """What an exact tie means for each margin. Both masks have the shape `(margins, 1)`."""

    is_event: np.ndarray  # not even the end of the step makes it count
    steps_past: np.ndarray  # it counts only if the margin rests there, and not in passing


class _Sample(NamedTuple):
    t: Array
    value: Array
    slope: Array  # in the direction of the step

    @property
    def is_tie(self) -> Array:
        return self.value == tie(self.value)

    def has_root_within(self, distance: Array) -> Array:
        return (self.slope < 0) & (jnp.abs(self.value) <= -self.slope * distance)


class _Search(NamedTuple):
    t: Array  # everything up to here is clear
    width: Array
    bound: Array  # how far ahead of that something is known to happen
    blind: Array  # (margins,): the width below which its samples are believed without a bound
    approach: tuple[Array, Array]  # when the events were last positive, and which then neared zero
    searching: Array
    crossing: Crossing
    examined: Array


def first_crossing(
    margins: Margins, rows: Rows, t: Array, t_end: Array, active: Array, boost: Array
) -> Crossing:
    """Find the first crossing. With a `boost` of 1 it is the first float past the root."""
    direction, length = jnp.sign(t_end - t), jnp.abs(t_end - t)
    near = jnp.finfo(t.dtype).eps ** 0.6 * (jnp.abs(t) + length)

    def sample(at: Array) -> _Sample:
        return _Sample(at, *jax.jvp(margins, (at,), (direction,)))

    def examine(search: _Search) -> _Search:
        narrowest = 0.3 * boost * resolution(jnp.abs(search.t) + 1e-3 * length)
        remaining = jnp.abs(t_end - search.t)
        width = jnp.minimum(jnp.where(search.width > narrowest, search.width, narrowest), remaining)
        end = jnp.where(width >= remaining, t_end, search.t + direction * width)
        times = [search.t, *(search.t + s * (end - search.t) for s in _INNER), end]
        samples = lax.map(sample, jnp.stack(times))
        left, *inner, right = (_Sample(*parts) for parts in zip(*samples, strict=True))
        is_last, is_narrowest = end == t_end, width <= 1.2 * narrowest
        differs = jnp.any(jnp.stack([_differs(left, x, rows) for x in (*inner, right)]), (0, 1))
        in_doubt = _may_dip(left, right, inner)
        passed = is_narrowest | ~(differs | jnp.any(in_doubt & (width > search.blind), axis=0))
        relieved = _relieved(search.blind, width, left, right, in_doubt)
        blind = jnp.where(passed, relieved, search.blind)
        approach = _approach(search.approach, left, rows, near)
        crossing = _crossing_at(left, right, rows, approach, is_last, length)
        gives_up = passed & ~is_last & (search.examined >= _MAX_INTERVALS)
        found = search.searching & ((is_narrowest & crossing.found) | gives_up)
        bound = jnp.where(differs, width, search.bound)
        bound = jnp.where(passed, jnp.where(bound > width, bound - width, jnp.inf), bound)
        return _Search(
            t=jnp.where(passed, end, search.t),
            width=jnp.where(
                passed, _widened(width, right, bound, blind), width * _narrowing(left, right)
            ),
            bound=bound,
            blind=jnp.minimum(blind, length / 16),
            approach=approach,
            searching=search.searching & ~found & ~(passed & is_last),
            crossing=select(found, crossing._replace(found=found), search.crossing),
            examined=search.examined + 1,
        )

    nothing, searching = Crossing.none(t_end, len(rows.is_event)), active & (length > 0)
    approach, unbounded = (t, nothing.crossed), length + jnp.inf
    blind = jnp.broadcast_to(jnp.finfo(t.dtype).eps ** 0.75 * length, nothing.crossed.shape)
    start = _Search(t, length, unbounded, blind, approach, searching, nothing, jnp.int32(0))
    return lax.while_loop(lambda search: jnp.any(search.searching), examine, start).crossing


def _approach(
    earlier: tuple[Array, Array], left: _Sample, rows: Rows, near: Array
) -> tuple[Array, Array]:
    if not rows.is_event.any():
        return earlier
    has_arrived = jnp.any(earlier[1] & (left.value <= 0), axis=0)
    return select(has_arrived, earlier, (left.t, rows.is_event & left.has_root_within(near)))


def _crossing_at(
    left: _Sample,
    right: _Sample,
    rows: Rows,
    approach: tuple[Array, Array],
    is_last: Array,
    length: Array,
) -> Crossing:
    """Decide which margins cross in an interval that can get no narrower."""
    lasts = left.is_tie & (right.slope == 0)
    waits = right.is_tie & ~lasts & (rows.is_event | (rows.steps_past & ~is_last))
    # An event may reach zero and then rest there, or be undefined.
    ends = approach[1] & (jnp.isnan(right.value) | (right.is_tie & ~waits))
    decides = ((right.value < 0) & ~waits) | ends
    arrives = jnp.where(rows.is_event, (right.value <= 0) & (right.slope < 0), right.value < 0)
    crossed = decides | (arrives & jnp.any(decides, axis=0))
    smooth = crossed & right.has_root_within(1e-3 * length + 8 * resolution(right.t))
    blur = jnp.max(jnp.where(crossed & (right.slope < 0), right.value / right.slope, 0), axis=0)
    anchor = jnp.where(jnp.any(ends, axis=0), approach[0], right.t)
    found, deferred = jnp.any(decides, axis=0), jnp.zeros_like(crossed)
    zeros = jnp.zeros_like(right.value)
    return Crossing(found, right.t, crossed, smooth | ends, deferred, zeros, blur, anchor)


def _differs(left: _Sample, other: _Sample, rows: Rows) -> Array:
    """Tell which margins have turned negative, or have entered or left their domains."""
    is_passing = rows.steps_past & left.is_tie & other.is_tie & (other.slope != 0)
    return ((other.value < 0) & ~is_passing) | (jnp.isnan(left.value) != jnp.isnan(other.value))


def _may_dip(left: _Sample, right: _Sample, inner: list[_Sample]) -> Array:
    """Tell which margins may be negative somewhere between two samples.

    The cubic through both ends lies within the hull of its Bernstein coefficients. They are written
    for degree 4, where only the middle one is in doubt; the cubic's misses at the inner points say
    by how much.
    """
    width = jnp.abs(right.t - left.t)
    b0, b4 = left.value, right.value
    b1, b3 = b0 + width * left.slope / 4, b4 - width * right.slope / 4
    b2 = (4 * (b1 + b3) - (b0 + b4)) / 6
    terms = list(zip(_BERNSTEIN, (b0, b1, b2, b3, b4), strict=True))
    misses = jnp.zeros_like(b2)
    for s, sample in zip(_INNER, inner, strict=True):
        value = sum(float(p(s)) * b for p, b in terms)
        slope = sum(float(p.deriv()(s)) * b for p, b in terms)
        misses += jnp.abs(sample.value - value) + jnp.abs(width * sample.slope - slope) / 4
    return (b1 < 0) | (b2 < _CAUTION * misses) | (b3 < 0)


def _relieved(blind: Array, width: Array, left: _Sample, right: _Sample, in_doubt: Array) -> Array:
    """Ask less each time of a margin whose round-off or jump defeats the bound at any width."""
    is_rounded = (right.value == left.value) & (right.slope < 0) & (left.slope < 0)
    blind = jnp.where(in_doubt, _RELIEF * blind, blind)
    return jnp.where(is_rounded, jnp.maximum(blind, 2 * _RELIEF * width), blind)


def _widened(width: Array, right: _Sample, bound: Array, blind: Array) -> Array:
    """Widen the interval after a clear one, but stop short of the root that Newton expects."""
    approaching = (right.value > 0) & (right.slope < 0)
    distances = jnp.maximum(-right.value / right.slope, blind / _RELIEF)
    distance = jnp.min(jnp.where(approaching, distances, jnp.inf), axis=0)
    return jnp.minimum(4 * width, jnp.where(distance < 1.5 * bound, 0.999 * distance, bound / 2))


def _narrowing(left: _Sample, right: _Sample) -> Array:
    """Return the part of a doubtful interval to try: up to the secant's root, or else half."""
    drop = left.value - right.value
    # A margin that ends flat has jumped or come to rest, and a secant says nothing about where.
    is_telling = (right.value < 0) & (drop < -1e3 * right.slope * jnp.abs(right.t - left.t))
    secant = jnp.where(is_telling, left.value / drop, jnp.where(right.value < 0, 0.5, jnp.inf))
    is_past = (left.value < 0) & (right.value < 0) & ~left.is_tie
    fraction = jnp.min(jnp.where(is_past, 0, secant), axis=0)
    return jnp.where(fraction <= 1, jnp.clip(0.99 * fraction, 0.01), 0.5)
