"""Compute the modulus and the argument of a pair, without overflow or the C library."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from .pair import Pair

_TAN_PI_8 = math.sqrt(2) - 1
# atan r = r + r³ P(r²) for |r| ≤ tan(π/8): the Taylor series, economised to 11 terms.
_SERIES = Polynomial([(-1) ** k / (2 * k + 1) for k in range(1, 25)])
_ECONOMISED = _SERIES.convert(kind=Chebyshev, domain=[0, _TAN_PI_8**2]).truncate(11)
_ARCTAN = _ECONOMISED.convert(kind=Polynomial).coef.tolist()


def _sides(z: Pair) -> tuple[Array, Array, Array]:
    """Return whether |im| > |re|, the larger of the two, and the smaller divided by it."""
    x, y = jnp.abs(z.re), jnp.abs(z.im)
    steep = y > x
    large, small = jnp.where(steep, y, x), jnp.where(steep, x, y)
    return steep, large, jnp.where((large == 0) | (large == jnp.inf), 0, small / large)


def modulus(z: Pair) -> Array:
    _, large, ratio = _sides(z)
    return large * jnp.sqrt(1 + ratio * ratio)


def argument(z: Pair) -> Array:
    """Return the argument of |re| + i im."""
    steep, _, ratio = _sides(z)
    far = ratio > _TAN_PI_8
    r = jnp.where(far, (ratio - 1) / (ratio + 1), ratio)
    square, tail = r * r, _ARCTAN[-1]
    for coefficient in _ARCTAN[-2::-1]:
        tail = tail * square + coefficient
    angle = r + r * square * tail
    angle = jnp.where(far, math.pi / 4 + angle, angle)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    return jnp.where(z.im < 0, -angle, angle)
