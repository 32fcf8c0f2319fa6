"""The functions φ₀(z) = exp z and φₖ₊₁(z) = (φₖ(z) - 1 / k!) / z, for real or complex arrays."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.numbers import RealOrPair, magnitude, part, zeros_like
from ..._tracing.continuation import Pair
from ..._tracing.lanes import select

# The recurrence cancels for small z. Run backwards from a series, it does so for large z.
_RADIUS = 1.5
_TERMS = {4: 15, 8: 25}  # of that series, by the bytes in a float


def at_half_and_whole(z: RealOrPair, exponent: RealOrPair, last: int) -> list[list[RealOrPair]]:
    """Return `phis` of z / 2 and of z.

    A loop over the two compiles `phis` only once, and on a CPU to one function.
    """
    fractions = jnp.array([0.5, 1], magnitude(z).dtype)
    both = lax.map(lambda fraction: phis(z * fraction, exponent * fraction, last), fractions)
    return [part(both, 0), part(both, 1)]


def phis(z: RealOrPair, exponent: RealOrPair, last: int) -> list[RealOrPair]:
    """Return φ₀(z) to φ_last(z).

    For a large z, the recurrence starts from exp(`exponent`). Pass z itself for the true functions,
    or another value to limit their growth.
    """
    size = magnitude(z)
    is_small = size < _RADIUS
    # A branch that overflowed where it is not taken would still spoil the derivative.
    near = select(is_small, z, zeros_like(z))
    far = select(is_small, zeros_like(z) + _RADIUS, z)
    downwards = [zeros_like(z)]
    for k in reversed(range(_TERMS[size.dtype.itemsize])):
        downwards.append(near * downwards[-1] + 1 / math.factorial(k))
    upwards, inverse = [_exp(exponent)], 1 / far
    for k in range(last):
        upwards.append((upwards[-1] - 1 / math.factorial(k)) * inverse)
    return select(is_small, downwards[::-1][: last + 1], upwards)


def _exp(z: RealOrPair) -> RealOrPair:
    if isinstance(z, Pair):
        return _exp_i(z.im) * jnp.exp(z.re)
    return jnp.exp(z)


def _exp_i(angle: Array) -> Pair:
    """Return exp(i angle). Unlike the continuation's `cis`, this takes angles of any size."""
    return Pair(jnp.cos(angle), jnp.sin(angle))
