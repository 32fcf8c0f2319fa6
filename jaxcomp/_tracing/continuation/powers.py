"""Continue logarithms, roots and powers, each on the branch of the real function.

A real part outside the real domain gives NaN, so that complex arithmetic cannot carry a solution
past the point where the real problem ends. An infinite slope at exactly zero is taken as zero.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types import AnyArray
from .algebra import integer_power
from .exponentials import cis, exp
from .pair import Number, Pair, analytic, is_pair, lift, real_part, reciprocal, where
from .polar import argument, modulus

_MAX_MULTIPLIED_EXPONENT = 32


def undefined_where(outside: Array, w: Pair) -> Pair:
    return Pair(jnp.where(outside, jnp.nan, w.re), jnp.where(outside, jnp.nan, w.im))


def absolute(z: Pair) -> Pair:
    return where(z.re < 0, -z, z)


def _reciprocal_or_zero(z: Pair) -> Pair:
    return reciprocal(where(z.is_zero(), jnp.inf, z))


@analytic(lambda z, w, dz: dz / z)
def log(z: Pair) -> Pair:
    return undefined_where(z.re < 0, Pair(jnp.log(modulus(z)), argument(z)))


@analytic(lambda z, w, dz: dz / (1 + z))
def log1p(z: Pair) -> Pair:
    shifted = 1 + z
    excess = jnp.where(z.im == 0, 0, z.im * (z.im / (modulus(shifted) + shifted.re)))
    return undefined_where(z.re < -1, Pair(jnp.log1p(z.re + excess), argument(shifted)))


def _root_parts(z: Pair) -> tuple[Array, Array]:
    """Return the two parts of the square root of |re| + i im."""
    major = jnp.sqrt(modulus(z) / 2 + jnp.abs(z.re) / 2)
    return major, z.im / jnp.where(major == 0, 1, 2 * major)


@analytic(lambda z, w, dz: dz * _reciprocal_or_zero(2 * w))
def sqrt(z: Pair) -> Pair:
    return undefined_where(z.re < 0, Pair(*_root_parts(z)))


@analytic(lambda z, w, dz: dz * _reciprocal_or_zero(2 * w))
def principal_sqrt(z: Pair) -> Pair:
    """Return the root with a positive real part, for any z. That of z² is `absolute(z)`."""
    major, minor = _root_parts(z)
    left = Pair(jnp.abs(minor), jnp.where(z.im < 0, -major, major))
    return where(z.re < 0, left, Pair(major, minor))


def rsqrt(z: Pair) -> Pair:
    return reciprocal(sqrt(z))


@analytic(lambda z, w, dz: dz * _reciprocal_or_zero(3 * w.squared()))
def cbrt(z: Pair) -> Pair:
    w = cis(argument(z) / 3) * jnp.cbrt(modulus(z))
    return Pair(jnp.where(z.re < 0, -w.re, w.re), w.im)


def power(base: Number, exponent: Number, root: Callable[[Pair], Pair] = sqrt) -> Number:
    """Return `base ** exponent`.

    With `principal_sqrt` as the `root`, a base left of the origin does not give NaN.
    """
    if (halves := _known_halves(exponent)) is not None:
        z = lift(base)
        whole = integer_power(root(z), halves) if halves % 2 else integer_power(z, halves // 2)
        shape = jnp.broadcast_shapes(z.re.shape, real_part(exponent).shape)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, shape), whole)
    if root is not sqrt and is_pair(base):
        base, exponent = root(base), 2 * exponent
    z = lift(base)
    re, im, p = jnp.broadcast_arrays(z.re, z.im, jnp.asarray(real_part(exponent), z.re.dtype))
    w = _real_power(Pair(re, im), p)
    if is_pair(exponent):
        return w * exp(_log_of_size(z) * Pair(jnp.zeros_like(exponent.im), exponent.im))
    return w


def _known_halves(exponent: Number | AnyArray) -> int | None:
    """Return twice the exponent, if that is a small integer that is known while tracing."""
    if not isinstance(exponent, np.ndarray | np.generic) or np.unique(exponent).size != 1:
        return None
    halves = 2 * float(exponent.flat[0])
    fits = halves.is_integer() and abs(halves) <= 2 * _MAX_MULTIPLIED_EXPONENT
    return int(halves) if fits else None


def _log_of_size(z: Pair) -> Pair:
    """Return the logarithm of `absolute(z)`, or zero where that would be infinite.

    The power that it multiplies is 0 or ∞ there anyway.
    """
    return log(where(z.is_zero() | (jnp.abs(z.re) == jnp.inf), 1, absolute(z)))


@jax.custom_jvp
def _real_power(z: Pair, p: Array) -> Pair:
    """Return zᵖ for a real p.

    Left of the origin this is (-1)ᵖ (-z)ᵖ, which is real only for a whole p.
    """
    negative = z.re < 0
    size = jnp.where(p == 0, 1, jnp.exp(p * jnp.log(modulus(z))))
    size = jnp.where(negative & (p != 2 * jnp.floor(p / 2)), -size, size)
    angle = jnp.where(negative, -p, p) * argument(z)
    w = where((z.im == 0) | (size == 0), size, cis(angle) * size)
    return undefined_where(negative & (p != jnp.floor(p)), w)


@_real_power.defjvp
def _real_power_jvp(primals: tuple[Pair, Array], tangents: tuple[Pair, Array]) -> tuple[Pair, Pair]:
    (z, p), (dz, dp) = primals, tangents
    w, is_singular = _real_power(z, p), z.is_zero() & (p < 1)
    slope = _real_power(where(is_singular, 1, z), p - 1) * jnp.where(is_singular, 0, p)
    return w, dz * slope + w * _log_of_size(z) * dp


FUNCTIONS: dict[str, Callable[..., Number]] = {
    **{f.__name__: f for f in (log, log1p, sqrt, rsqrt, cbrt)},
    "pow": power,
}
