"""Complex numbers as two arrays, which vectorise better than a complex dtype.

Where the real program has a complex dtype, both parts are complex arrays, and the pair's imaginary
unit is a second one that commutes with theirs. Sums and products are the same either way.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..interpreter import is_inexact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pair:
    """`re + i im`. The other operand of arithmetic may be a Pair or a real array."""

    re: Any
    im: Any

    def __add__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        re = self.re + other
        return Pair(re, jnp.broadcast_to(self.im, re.shape))

    def __sub__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.re - other.re, self.im - other.im)
        re = self.re - other
        return Pair(re, jnp.broadcast_to(self.im, re.shape))

    def __mul__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            re = self.re * other.re - self.im * other.im
            return Pair(re, self.re * other.im + self.im * other.re)
        return Pair(self.re * other, self.im * other)

    def __truediv__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return self * reciprocal(other)
        return Pair(self.re / other, self.im / other)

    def __neg__(self) -> Pair:
        return Pair(-self.re, -self.im)

    def __rsub__(self, other: Any) -> Pair:
        re = other - self.re
        return Pair(re, jnp.broadcast_to(-self.im, re.shape))

    def __rtruediv__(self, other: Any) -> Pair:
        return reciprocal(self) * other

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy scalars defer to the reflected operators

    def conjugate(self) -> Pair:
        return Pair(self.re, -self.im)

    def squared(self) -> Pair:
        return Pair((self.re - self.im) * (self.re + self.im), 2 * self.re * self.im)

    def is_zero(self) -> Any:
        return (self.re == 0) & (self.im == 0)


Analytic = Callable[[Pair], Pair]


def is_pair(x: Any) -> bool:
    return isinstance(x, Pair)


def lift(x: Any) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, jnp.zeros_like(x))


def lift_if_float(x: Any) -> Any:
    return lift(x) if is_inexact(real_part(x)) else x


def real_part(x: Any) -> Any:
    return x.re if isinstance(x, Pair) else x


def where(condition: Any, a: Any, b: Any) -> Pair:
    a_im, b_im = (x.im if isinstance(x, Pair) else 0 for x in (a, b))
    re = jnp.where(condition, real_part(a), real_part(b))
    return Pair(re, jnp.broadcast_to(jnp.where(condition, a_im, b_im), re.shape))


def on_axis_if_infinite(z: Any) -> Any:
    """An infinity has no imaginary part to speak of, and whatever it was left with would spread."""
    if not is_pair(z) or jnp.iscomplexobj(z.re):
        return z
    return Pair(z.re, jnp.where(jnp.abs(z.re) == jnp.inf, 0, z.im))


def analytic(differential: Callable[[Pair, Pair, Pair], Pair]) -> Callable[[Analytic], Analytic]:
    """Give a function w = f(z) its differential `(z, w, dz) -> dw`.

    That is cheaper than differentiating the formulas for both parts, and leaves those free to
    branch, and to overflow in a branch that is not taken.
    """

    def decorate(formula: Analytic) -> Analytic:
        function = jax.custom_jvp(formula)

        @function.defjvp
        def jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
            w = function(*primals)
            return w, differential(primals[0], w, tangents[0])

        return function

    return decorate


@analytic(lambda z, w, dz: dz * w * -w)
def reciprocal(z: Pair) -> Pair:
    """By Smith's method, which squares neither part. 1/0 is ∞ and 1/∞ is 0, as on the real axis."""
    steep = jnp.abs(z.im) > jnp.abs(z.re)
    large, small = jnp.where(steep, z.im, z.re), jnp.where(steep, z.re, z.im)
    extreme = (large == 0) | (jnp.abs(large) == jnp.inf)
    ratio = small / large
    major = 1 / jnp.where(extreme, large, large + small * ratio)
    minor = jnp.where(extreme, 0, ratio * major)
    return Pair(jnp.where(steep, minor, major), -jnp.where(steep, major, minor))
