"""Continue operations by JAX's own complex arithmetic, and those that have complex dtypes."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import lax

from ..custom import Operation
from ..interpreter import Results, Rule, is_inexact
from ..jaxprs import Op
from ..primitives import names
from .pair import Number, Pair, is_pair, lift, lift_if_float, real_part
from .powers import principal_sqrt


def natively(function: Operation, *args: Number) -> list[Number]:
    """Continue a function that is holomorphic in all its floating-point arguments."""
    if not any(jnp.iscomplexobj(real_part(x)) for x in args):
        packed = [lax.complex(z.re, z.im) if is_pair(z) else z for z in map(lift_if_float, args)]
        return [Pair(w.real, w.imag) if is_inexact(w) else w for w in function(*packed)]
    # With j the pair's unit, f(a + jb) is fixed by the two values f(a ± ib).
    above, below = (
        function(*[z.re + unit * z.im if is_pair(z) else z for z in args]) for unit in (1j, -1j)
    )
    return [Pair((u + v) * 0.5, (u - v) * -0.5j) for u, v in zip(above, below, strict=True)]


def _holomorphic(op: Op, *args: Number) -> list[Number]:
    return natively(op.bind, *args)


def _divide(op: Op, a: Number, b: Number) -> Results[Number]:
    return _holomorphic(op, a, b) if is_pair(b) else a / b


def _modulus(op: Op, z: Pair) -> Pair:
    """Continue |x + iy| as √(x² + y²), which is analytic in x and in y."""
    x, y = Pair(z.re.real, z.im.real), Pair(z.re.imag, z.im.imag)
    size = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, (x.re, x.im, y.re, y.im))))
    size = jnp.where((size == 0) | (size == jnp.inf), 1, size)
    return principal_sqrt((x / size).squared() + (y / size).squared()) * size


def _triangular_solve(op: Op, a: Number, b: Number) -> list[Number]:
    if not is_pair(a):
        b = lift(b)
        return [Pair(op.bind(a, b.re)[0], op.bind(a, b.im)[0])]
    if op.params["conjugate_a"]:
        a = Pair(jnp.conj(a.re), jnp.conj(a.im))
    return natively(lambda *xs: op.bind(*xs, conjugate_a=False), a, b)


def _scatter_mul(op: Op, *args: Number) -> list[Number]:
    """Continue a scatter that multiplies.

    It is built anew, since the operation holds a multiplication that is traced for its own dtype.
    """
    options = names("dimension_numbers indices_are_sorted unique_indices mode")
    params = {name: op.params[name] for name in options}
    return natively(lambda *xs: [lax.scatter_mul(*xs, **params)], *args)


RULES: dict[str, Rule[Number]] = {
    **dict.fromkeys(names("cumprod reduce_prod tridiagonal_solve"), _holomorphic),
    "triangular_solve": _triangular_solve,
    "scatter-mul": _scatter_mul,
}

_ELEMENTARY = names("""
    acos acosh asin asinh atan atan2 atanh cos cosh exp expm1 integer_pow log1p logistic sin sinh
    tan tanh
""")
COMPLEX_DTYPE: dict[str, Rule[Number]] = {
    **dict.fromkeys(_ELEMENTARY, _holomorphic),
    "div": _divide,
    "abs": _modulus,
}
