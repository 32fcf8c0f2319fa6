"""Continue the inverse circular and hyperbolic functions.

The formulas are those of W. Kahan, *Branch cuts for complex elementary functions* (1987).
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from .pair import Number, Pair, analytic, lift, where
from .powers import principal_sqrt, sqrt, undefined_where


def _rotated(function: Callable[[Pair], Pair], z: Pair) -> Pair:
    """Return -i f(iz), which turns a circular function into its hyperbolic counterpart."""
    w = function(Pair(-z.im, z.re))
    return Pair(w.im, -w.re)


@analytic(lambda z, w, dz: dz / (principal_sqrt(1 - z) * principal_sqrt(1 + z)))
def _principal_asin(z: Pair) -> Pair:
    a, b = principal_sqrt(1 - z), principal_sqrt(1 + z)
    return Pair(jnp.arctan2(z.re, (a * b).re), jnp.arcsinh((a.conjugate() * b).im))


def asin(z: Pair) -> Pair:
    return undefined_where(jnp.abs(z.re) > 1, _principal_asin(z))


def asinh(z: Pair) -> Pair:
    return _rotated(_principal_asin, z)


@analytic(lambda z, w, dz: dz / -(sqrt(1 - z) * sqrt(1 + z)))
def acos(z: Pair) -> Pair:
    a, b = sqrt(1 - z), sqrt(1 + z)
    return Pair(2 * jnp.arctan2(a.re, b.re), jnp.arcsinh((b.conjugate() * a).im))


@analytic(lambda z, w, dz: dz / (sqrt(z - 1) * sqrt(z + 1)))
def acosh(z: Pair) -> Pair:
    a, b = sqrt(z - 1), sqrt(z + 1)
    return Pair(jnp.arcsinh((a.conjugate() * b).re), 2 * jnp.arctan2(a.im, b.re))


@analytic(lambda z, w, dz: dz / (1 + z.squared()))
def atan(z: Pair) -> Pair:
    x, y = z.re, jnp.abs(z.im)
    im = jnp.log1p(4 * y / (x * x + (1 - y) * (1 - y))) / 4
    return Pair((jnp.arctan2(x, 1 - y) + jnp.arctan2(x, 1 + y)) / 2, jnp.where(z.im < 0, -im, im))


def atanh(z: Pair) -> Pair:
    return undefined_where(jnp.abs(z.re) > 1, _rotated(atan, z))


def atan2(y: Number, x: Number) -> Pair:
    """Add the angle of the real point to the angle from there, which never meets the cut."""
    y, x = lift(y), lift(x)
    up, right = lax.stop_gradient((y.re, x.re))
    size = jnp.maximum(jnp.abs(up), jnp.abs(right))
    sine, cosine = jnp.where(size == 0, 0, up / size), jnp.where(size == 0, 0, right / size)
    along, across = x * cosine + y * sine, y * cosine - x * sine
    turn = where(size == jnp.inf, 0, across / where(size == 0, 1, along))
    return atan(turn) + jnp.arctan2(up, right)


FUNCTIONS: dict[str, Callable[..., Pair]] = {
    f.__name__: f for f in (asin, acos, atan, asinh, acosh, atanh, atan2)
}
