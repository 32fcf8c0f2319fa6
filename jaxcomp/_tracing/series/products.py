"""Write products of many elements as products of two."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from ..continuation.definitions import Formula
from ..jaxprs import Op


def _reduce_prod(op: Op, x: Array) -> Array:
    axes = op.params["axes"]
    count = math.prod(x.shape[axis] for axis in axes)
    x = jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *op.outputs[0].shape)
    while len(x) > 1:
        half = len(x) // 2
        x = jnp.concatenate([x[:half] * x[half : 2 * half], x[2 * half :]])
    return x[0] if count else jnp.ones(x.shape[1:], x.dtype)


def _cumprod(op: Op, x: Array) -> Array:
    return lax.associative_scan(lax.mul, x, op.params["reverse"], op.params["axis"])


def _scatter_mul(op: Op, x: Array, indices: Array, factors: Array) -> Array:
    """Write a scatter that multiplies as one product. Its indices must be unique."""
    layout, mode = op.params["dimension_numbers"], op.params["mode"]
    ones = jnp.ones_like(x)
    return x * lax.scatter(ones, indices, factors, layout, unique_indices=True, mode=mode)


FORMULAS: dict[str, Formula] = {
    "reduce_prod": _reduce_prod,
    "cumprod": _cumprod,
    "scatter-mul": _scatter_mul,
}
