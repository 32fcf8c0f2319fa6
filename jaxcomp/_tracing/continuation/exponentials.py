"""Continue the exponential, the circular and hyperbolic functions, and the logistic.

No formula subtracts to get an imaginary part, so a tiny one keeps its relative accuracy.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .pair import Pair, analytic

# Only a diverging step has larger angles. The bound spares the CPU's sine its slow path.
_MAX_ANGLE = 1e4


def cis(angle: Array) -> Pair:
    """Return cos(angle) + i sin(angle)."""
    angle = jnp.maximum(jnp.minimum(angle, _MAX_ANGLE), -_MAX_ANGLE)
    return Pair(jnp.cos(angle), jnp.sin(angle))


@analytic(lambda z, w, dz: dz * w)
def exp(z: Pair) -> Pair:
    return cis(z.im) * jnp.exp(z.re)


@analytic(lambda z, w, dz: dz * exp(z))
def expm1(z: Pair) -> Pair:
    half, size = cis(z.im / 2), jnp.exp(z.re)
    return Pair(jnp.expm1(z.re) - 2 * size * half.im * half.im, 2 * size * half.im * half.re)


def _cosh_sinh(x: Array) -> tuple[Array, Array]:
    """Return cosh x and sinh x, from a single exponential."""
    grown = jnp.expm1(jnp.abs(x))
    shrunk = grown / (grown + 1)
    return 1 + grown * shrunk / 2, (grown + shrunk) * jnp.where(x < 0, -0.5, 0.5).astype(x.dtype)


def _sin_differential(z: Pair, w: Pair, dz: Pair) -> Pair:
    return dz * cos(z)


@analytic(_sin_differential)
def sin(z: Pair) -> Pair:
    even, odd = _cosh_sinh(z.im)
    return Pair(jnp.sin(z.re) * even, jnp.cos(z.re) * odd)


@analytic(lambda z, w, dz: dz * -sin(z))
def cos(z: Pair) -> Pair:
    even, odd = _cosh_sinh(z.im)
    return Pair(jnp.cos(z.re) * even, -jnp.sin(z.re) * odd)


def _sinh_differential(z: Pair, w: Pair, dz: Pair) -> Pair:
    return dz * cosh(z)


@analytic(_sinh_differential)
def sinh(z: Pair) -> Pair:
    return Pair(jnp.sinh(z.re) * jnp.cos(z.im), jnp.cosh(z.re) * jnp.sin(z.im))


@analytic(lambda z, w, dz: dz * sinh(z))
def cosh(z: Pair) -> Pair:
    return Pair(jnp.cosh(z.re) * jnp.cos(z.im), jnp.sinh(z.re) * jnp.sin(z.im))


@analytic(lambda z, w, dz: dz * (1 - w.squared()))
def tanh(z: Pair) -> Pair:
    """Compute (sinh 2x + i sin 2y) / (cosh 2x + cos 2y), with exp(2|x|) divided out."""
    exponent, turn = -2 * jnp.abs(z.re), cis(z.im)
    drop, weight = jnp.expm1(exponent), 4 * jnp.exp(exponent) * turn.re
    scale = 1 / (drop * drop + weight * turn.re)
    return Pair(jnp.where(z.re < 0, drop, -drop) * (2 + drop), weight * turn.im) * scale


def tan(z: Pair) -> Pair:
    w = tanh(Pair(-z.im, z.re))
    return Pair(w.im, -w.re)


@analytic(lambda z, w, dz: dz * (w * (1 - w)))
def logistic(z: Pair) -> Pair:
    decay, turn = jnp.exp(-jnp.abs(z.re)), cis(z.im)
    along, across = decay * turn.re, decay * turn.im
    scale = 1 / ((1 + along) * (1 + along) + across * across)
    return Pair(along + jnp.where(z.re < 0, decay * decay, 1), across) * scale


FUNCTIONS: dict[str, Callable[[Pair], Pair]] = {
    f.__name__: f for f in (exp, expm1, sin, cos, tan, sinh, cosh, tanh, logistic)
}
