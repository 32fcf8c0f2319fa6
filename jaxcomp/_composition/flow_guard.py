"""The guard for an opaque method, from real steps alone.

A whole step and a few shorter ones extrapolate to a result of Ψ's own order. Where the two agree by
chance, at lengths that are unstable, the plain distance from the shorter steps takes over.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._methods.method import Method
from .._tracing.field import Field
from .._types import FlatState, Time
from .jacobian import times_jacobian

_SAFETY = 1.25
_WEIGHT_OF_JACOBIAN = 0.25


def distances(
    base: Method, gamma: complex, field: Field, t: Time, y: FlatState, tau: Time, y_next: FlatState
) -> tuple[FlatState, ...]:
    # Two halves would extrapolate to Ψ itself for order 1, on linear problems.
    parts = 3 if base.order == 1 else 2
    whole, in_parts = _real_steps(base, parts, field, t, y, tau)
    extrapolated = in_parts + (in_parts - whole) / (parts**base.order - 1)
    sharp = _weight(base.order, gamma, parts) * (y_next - extrapolated)
    # A tenth of a whole step's error covers a smooth Ψ's. The first term covers an unstable one's.
    blunt = max(base.order / 2, 2**base.order / 10) * (y_next - in_parts)
    fast = _WEIGHT_OF_JACOBIAN * times_jacobian(field, t, y, tau, field(t, y), blunt)
    return sharp, jnp.where(jnp.abs(fast) < jnp.abs(blunt), fast, blunt)


def _real_steps(
    base: Method, parts: int, field: Field, t: Time, y: FlatState, tau: Time
) -> tuple[FlatState, FlatState]:
    """The results of one step and of so many, from one copy of the user's code."""

    def advance(ends: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        is_whole, (_, here) = k == parts, ends
        start, length = jnp.where(is_whole, 0, k / parts), jnp.where(is_whole, 1, 1 / parts)
        there = base.step(field, t + start * tau, jnp.where(is_whole, y, here), length * tau).y
        return (here, there), None

    (in_parts, whole), _ = lax.scan(advance, (y, y), jnp.arange(parts + 1, dtype=y.dtype))
    return whole, in_parts


@functools.cache
def _weight(order: int, gamma: complex, parts: int) -> float:
    """Ψ's error over its distance from the extrapolation, on y' = λy.

    An error term of the method is multiplied by the sum of that power of the substeps' lengths. Of
    the two terms after the leading one, a symmetric method, whose order is even, lacks the first.
    """

    def ratio(power: int) -> float:
        composed, split = 2 * (gamma**power).real, float(parts) ** (1 - power)
        return abs(composed / (composed - split - (split - 1) / (parts**order - 1)))

    return _SAFETY * max(ratio(order + 2), 0 if order % 2 else ratio(order + 3))
