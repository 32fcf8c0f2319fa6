"""The guard for a method whose stages are hidden, such as a `Flow`. It uses real steps alone.

Richardson extrapolation of a whole step and four quarters gives a result of Ψ's own order, with a
smaller error. Halves or thirds would share some term of Ψ's error exactly, and so be blind to it.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .._methods.field import Field
from .._methods.method import Method, Start
from .._types import FlatState, Time
from .jacobian import times_jacobian

_PARTS = 4
# Ψ's error is at most this many times its distance from the extrapolated result. That holds for
# each power of τ in the method's own error, down to the square that a stiff splitting or a
# misstated order leaves.
_WEIGHT = 2.5
_WEIGHT_OF_JACOBIAN = 0.5


def gaps(
    base: Method, field: Field, t: Time, y: FlatState, tau: Time, y_next: FlatState
) -> tuple[FlatState, ...]:
    """Return two error estimates, from the distance between `y_next` and real steps of `base`."""
    whole, in_parts = _real_steps(base, field, t, y, tau)
    plain = y_next - in_parts
    extrapolated = _WEIGHT * (plain - (in_parts - whole) / float(_PARTS**base.order - 1))
    # That estimate vanishes at some unstable step sizes. `plain` does not, and τJ raises its order.
    raised = _WEIGHT_OF_JACOBIAN * times_jacobian(field, t, y, tau, field(t, y), plain)
    smaller = jnp.where(jnp.abs(raised) < _WEIGHT * jnp.abs(plain), raised, _WEIGHT * plain)
    return extrapolated, smaller


def _real_steps(
    base: Method, field: Field, t: Time, y: FlatState, tau: Time
) -> tuple[FlatState, FlatState]:
    """Cross the step whole and in parts, in one loop that compiles the user's code once."""

    def advance(ends: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        is_whole, (_, here) = k == _PARTS, ends
        start, length = jnp.where(is_whole, 0, k / _PARTS), jnp.where(is_whole, tau, tau / _PARTS)
        there = base.step(field, Start(t + start * tau, jnp.where(is_whole, y, here)), length).y
        return (here, there), None

    (in_parts, whole), _ = lax.scan(advance, (y, y), jnp.arange(_PARTS + 1, dtype=y.dtype))
    return whole, in_parts
