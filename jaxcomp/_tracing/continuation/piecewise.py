"""Continue piecewise operations: the real part picks the piece, and that piece is continued."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..custom import pushforward
from ..interpreter import Rule, is_inexact
from ..jaxprs import Op
from ..primitives import STEPWISE, names
from .algebra import linear
from .pair import Number, Pair, is_pair, lift, real_part, where
from .powers import absolute

_PIECEWISE_LINEAR = names("""
    approx_top_k cummax cummin reduce_max reduce_min reduce_window_max reduce_window_min rem
    scatter-max scatter-min select_and_gather_add select_and_scatter_add sort top_k
""")


def of_real_parts(op: Op, *args: Number) -> list[Array]:
    return op.bind(*map(real_part, args))


def of_magnitudes(op: Op, magnitudes: list[bool], *args: Number) -> list[Array]:
    """Compare the marked operands by their modulus, and the others by their real part.

    An iteration has converged only once both parts of its residual are small.
    """
    sizes = [
        jnp.where(z.im == 0, z.re, jnp.hypot(z.re, z.im)) if is_size and is_pair(z) else z
        for z, is_size in zip(args, magnitudes, strict=True)
    ]
    return of_real_parts(op, *sizes)


def _piecewise_linear(op: Op, *args: Number) -> list[Number]:
    """Continue a linear piece, on which f(x + iy) is exactly f(x) + i f'(x) y."""
    parts = [real_part(x) for x in args], [z.im for z in args if is_pair(z)]
    values, slopes = pushforward(op.bind, [is_pair(x) for x in args], *parts)
    return [Pair(x, slopes.pop(0)) if is_inexact(x) else x for x in values]


def _equal(op: Op, a: Number, b: Number) -> Array:
    """Compare both parts, since equality picks out a point and not a region."""
    a, b = lift(a), lift(b)
    return (a.re == b.re) & (a.im == b.im)


# At a tie, `max`, `min` and `abs` all act as if the varying operand were a little larger. Formulas
# that are smooth only as a whole, such as softplus and hypot, need them to agree.
def _maximum(a: Number, b: Number) -> Number:
    a, b = (a, b) if is_pair(a) else (b, a)
    if not is_pair(a):
        return jnp.maximum(a, real_part(b))
    return where((a.re < real_part(b)) | jnp.isnan(real_part(b)), b, a)


def _minimum(a: Number, b: Number) -> Pair:
    a, b = (a, b) if is_pair(a) else (b, a)
    return where((real_part(a) < real_part(b)) | jnp.isnan(real_part(a)), a, b)


def _next_after(op: Op, z: Number, towards: Number) -> Pair:
    here, there = jax.lax.stop_gradient((real_part(z), real_part(towards)))
    return lift(z) + (op.bind(here, there)[0] - here)


RULES: dict[str, Rule[Number]] = {
    **dict.fromkeys(STEPWISE, of_real_parts),
    **dict.fromkeys(_PIECEWISE_LINEAR, _piecewise_linear),
    "eq": _equal,
    "ne": lambda op, a, b: ~_equal(op, a, b),
    "abs": lambda op, z: absolute(z),
    "max": lambda op, a, b: _maximum(a, b),
    "min": lambda op, a, b: _minimum(a, b),
    "clamp": lambda op, low, x, high: _minimum(_maximum(x, low), high),
    "nextafter": _next_after,
    "convert_element_type": lambda op, z: (
        linear(op, z) if is_inexact(op.outputs[0]) else of_real_parts(op, z)
    ),
}
