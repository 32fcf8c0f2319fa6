"""Hold complex numbers as two arrays, which vectorise better than a complex dtype.

Where the real program has a complex dtype, both parts are complex arrays, and the pair's imaginary
unit is a second one that commutes with theirs. Sums and products are the same either way.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._types import AnyArray
from ..interpreter import is_inexact

if TYPE_CHECKING:
    from typing_extensions import TypeIs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pair:
    """A pair stands for `re + i im`. Its arithmetic takes other pairs and real arrays."""

    re: Array
    im: Array

    if TYPE_CHECKING:  # the parts may be NumPy constants, which pass for arrays from then on

        def __init__(self, re: AnyArray, im: AnyArray) -> None: ...

    def __add__(self, other: Pair | ArrayLike) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        re = self.re + other
        return Pair(re, jnp.broadcast_to(self.im, re.shape))

    def __sub__(self, other: Pair | ArrayLike) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.re - other.re, self.im - other.im)
        re = self.re - other
        return Pair(re, jnp.broadcast_to(self.im, re.shape))

    def __mul__(self, other: Pair | ArrayLike) -> Pair:
        if isinstance(other, Pair):
            re = self.re * other.re - self.im * other.im
            return Pair(re, self.re * other.im + self.im * other.re)
        return Pair(self.re * other, self.im * other)

    def __truediv__(self, other: Pair | ArrayLike) -> Pair:
        if isinstance(other, Pair):
            return self * reciprocal(other)
        return Pair(self.re / other, self.im / other)

    def __neg__(self) -> Pair:
        return Pair(-self.re, -self.im)

    def __rsub__(self, other: ArrayLike) -> Pair:
        re = other - self.re
        return Pair(re, jnp.broadcast_to(-self.im, re.shape))

    def __rtruediv__(self, other: Pair | ArrayLike) -> Pair:
        return reciprocal(self) * other

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy scalars defer to the reflected operators

    def conjugate(self) -> Pair:
        return Pair(self.re, -self.im)

    def squared(self) -> Pair:
        return Pair((self.re - self.im) * (self.re + self.im), 2 * self.re * self.im)

    def is_zero(self) -> Array:
        return (self.re == 0) & (self.im == 0)


Number: TypeAlias = Array | Pair  # a value of a continued program: an array if it is still real
Analytic: TypeAlias = Callable[[Pair], Pair]


def is_pair(x: object) -> TypeIs[Pair]:
    return isinstance(x, Pair)


def lift(x: Number) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, jnp.zeros_like(x))


def lift_if_float(x: Number) -> Number:
    return lift(x) if is_inexact(real_part(x)) else x


def real_part(x: Number) -> Array:
    return x.re if isinstance(x, Pair) else x


def where(condition: Array, a: Number | float, b: Number | float) -> Pair:
    (a_re, a_im), (b_re, b_im) = ((x.re, x.im) if is_pair(x) else (x, 0) for x in (a, b))
    re = jnp.where(condition, a_re, b_re)
    return Pair(re, jnp.broadcast_to(jnp.where(condition, a_im, b_im), re.shape))


def on_axis_if_infinite(z: Pair) -> Pair:
    """Clear the imaginary part where the real part is infinite.

    It means nothing there, and an ∞ or a NaN in it would spread to finite results.
    """
    if jnp.iscomplexobj(z.re):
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
    """Return 1 / z by Smith's method, which squares neither part.

    1/0 is ∞ and 1/∞ is 0, as on the real axis.
    """
    steep = jnp.abs(z.im) > jnp.abs(z.re)
    large, small = jnp.where(steep, z.im, z.re), jnp.where(steep, z.re, z.im)
    extreme = (large == 0) | (jnp.abs(large) == jnp.inf)
    ratio = small / large
    major = 1 / jnp.where(extreme, large, large + small * ratio)
    minor = jnp.where(extreme, 0, ratio * major)
    return Pair(jnp.where(steep, minor, major), -jnp.where(steep, major, minor))
