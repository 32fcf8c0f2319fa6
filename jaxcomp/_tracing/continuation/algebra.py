"""Continue arithmetic, and linear and bilinear operations."""

from __future__ import annotations

import jax.numpy as jnp

from ..interpreter import Rule, is_inexact
from ..jaxprs import Op
from ..primitives import BILINEAR, LINEAR, names
from .pair import Number, Pair, is_pair, lift, on_axis_if_infinite, real_part, reciprocal

# Identities that carry a hint, and the linear operations of sparse arrays and of equinox.
_ALSO_LINEAR = names("""
    bcoo_extract bcoo_todense bcoo_transpose bcsr_extract bcsr_todense coo_todense csr_todense
    device_put name nonbatchable nondifferentiable nondifferentiable_backward reduce_precision
    reshard select_if_vmap sharding_constraint
""")
_SPARSE_PRODUCTS = names("""
    bcoo_dot_general bcoo_dot_general_sampled bcsr_dot_general coo_matmat coo_matvec csr_matmat
    csr_matvec
""")


def linear(op: Op, *args: Number) -> list[Number]:
    """Apply a real linear map to the real and the imaginary parts separately."""
    real = op.bind(*map(real_part, args))
    floats = [is_inexact(atom) for atom in op.inputs]
    changed = {"fill_value": 0} if op.name == "gather" else {}
    parts = [lift(x).im if f else real_part(x) for x, f in zip(args, floats, strict=True)]
    imaginary = op.bind(*parts, **changed)
    return [Pair(a, b) if is_inexact(a) else a for a, b in zip(real, imaginary, strict=True)]


def _fft(op: Op, z: Pair) -> Pair:
    """Transform both parts in one call, since a short transform costs less than its call."""
    (both,) = op.bind(jnp.stack([z.re, z.im]))
    return Pair(both[0], both[1])


def _product(op: Op, *args: Number) -> Number:
    """Continue a bilinear operation by expanding one factor at a time into its two parts."""
    for i, factor in enumerate(args):
        if is_pair(factor):
            a, b = (_product(op, *args[:i], x, *args[i + 1 :]) for x in (factor.re, factor.im))
            if is_pair(a) and is_pair(b):
                return Pair(a.re - b.im, a.im + b.re)
            return Pair(real_part(a), real_part(b))
    return op.bind(*map(real_part, args))[0]


def integer_power(z: Pair, n: int) -> Number:
    if n == 0:
        return jnp.ones_like(z.re)
    return reciprocal(_positive_power(z, -n)) if n < 0 else _positive_power(z, n)


def _positive_power(z: Pair, n: int) -> Pair:
    if n <= 2:
        return z.squared() if n == 2 else z
    # Products would turn an overflow into NaN, yet 1 / (1 + (k / x)**8) is 0 near x = 0.
    square = on_axis_if_infinite(on_axis_if_infinite(_positive_power(z, n // 2)).squared())
    return square * on_axis_if_infinite(z) if n % 2 else square


def _add(op: Op, a: Number, b: Number) -> Number:
    return a + b if is_pair(a) else b + a


RULES: dict[str, Rule[Number]] = {
    **dict.fromkeys(LINEAR | _ALSO_LINEAR, linear),
    **dict.fromkeys(BILINEAR | _SPARSE_PRODUCTS, _product),
    "fft": _fft,
    "add": _add,
    "add_any": _add,
    "sub": lambda op, a, b: a - b if is_pair(a) else b.__rsub__(a),
    "div": lambda op, a, b: a / b if is_pair(a) else reciprocal(b) * a,
    "square": lambda op, z: z.squared(),
    "integer_pow": lambda op, z: integer_power(z, op.params["y"]),
}
