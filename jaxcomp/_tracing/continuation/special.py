"""Continue the error function, and write the gamma family in operations that have rules."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .exponentials import exp
from .pair import Pair, analytic

_GAUSS = 2 / math.sqrt(math.pi)
# Round-off is reached for |y| < 0.5 and |xy| < 1. The count is even for the reason in `fallback`.
_ERF_TERMS = 24
# B₂ₖ / (2k (2k - 1)), which reach round-off for arguments above the shift.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 10


def _erf_increment(z: Pair) -> Pair:
    """Return erf(x + iy) - erf(x).

    That is 2/√π exp(-x²) Σ Hₙ(x) (-y)ⁿ y iⁿ⁺¹ / (n + 1)!, with Hermite's polynomials Hₙ.
    """
    x, y = jnp.clip(z.re, -40, 40), z.im
    previous, term = jnp.zeros_like(x), _GAUSS * jnp.exp(-x * x) * y
    sums: list[Any] = [0, 0]
    xy, yy = x * y, y * y
    for n in range(_ERF_TERMS):
        sums[n % 2] += term * ((-1) ** ((n + 1) // 2) / (n + 1))
        previous, term = term, (xy * term + yy * previous) * (-2 / (n + 1))
    return Pair(sums[1], sums[0])


@analytic(lambda z, w, dz: dz * (_GAUSS * exp(-z.squared())))
def erf(z: Pair) -> Pair:
    return _erf_increment(z) + lax.erf(z.re)


@analytic(lambda z, w, dz: dz * (-_GAUSS * exp(-z.squared())))
def erfc(z: Pair) -> Pair:
    return -_erf_increment(z) + lax.erfc(z.re)


def _log_gamma_series(x: Array) -> Array:
    """Compute log |Γ(x)| by Stirling's series after a shift, and by reflection for x < 0."""
    reflected = x < 0
    positive = jnp.where(reflected, 1 - x, x)
    far = positive + _SHIFT
    inverse, series = 1 / far, jnp.zeros_like(x)
    for coefficient in reversed(_STIRLING):
        series = series * inverse * inverse + coefficient
    offsets = jnp.expand_dims(jnp.arange(_SHIFT, dtype=x.dtype), range(x.ndim))
    value = (far - 0.5) * jnp.log(far) - far + math.log(2 * math.pi) / 2 + series * inverse
    value -= jnp.sum(jnp.log(positive[..., None] + offsets), axis=-1)
    fraction = jnp.where(reflected, jnp.abs(x - jnp.round(x)), 0.5)
    mirrored = math.log(math.pi) - jnp.log(jnp.sin(math.pi * fraction)) - value
    return jnp.where(reflected, mirrored, value)


def lgamma(x: Array) -> Array:
    """Return log |Γ(x)|. It is ∞ for an infinite x, where the series gives ∞ - ∞."""
    value = _log_gamma_series(x)
    return jnp.where(jnp.isnan(value) & ~jnp.isnan(x), jnp.inf, value)


def digamma(x: Array) -> Array:
    """Return the slope of `lgamma`, which is log x for a huge x and NaN at the poles."""
    _, slope = jax.jvp(_log_gamma_series, (x,), (jnp.ones_like(x),))
    is_pole = (x <= 0) & (x == jnp.floor(x))
    return jnp.where(is_pole, jnp.nan, jnp.where(x > 1e18, jnp.log(x), slope))


FUNCTIONS: dict[str, Callable[[Pair], Pair]] = {"erf": erf, "erfc": erfc}
