"""Dense linear algebra for steady states, in the forms that compile soonest."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

_SINGULAR = 0.85  # a singular value counts as zero below this power of the precision


def least_singular_value(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** _SINGULAR


def product(first: Array, *rest: Array) -> Array:
    """Multiply matrices from the right, with all their digits on an accelerator too."""
    return jnp.matmul(first, product(*rest), precision="highest") if rest else first


def inverse_of(matrix: Array) -> Array:
    """Invert a matrix whose rows may differ in size. Each later solve is then only a product."""
    sizes = jnp.max(jnp.abs(matrix), axis=1)
    factors, _, order = lax.linalg.lu(matrix / sizes[:, None])
    x = jnp.where(order[:, None] == jnp.arange(len(order)), 1 / sizes, 0)
    x = lax.linalg.triangular_solve(factors, x, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, x, left_side=True)


def least_squares(matrix: Array, b: Array) -> tuple[Array, Array]:
    """Return the shortest best solution, and the left null vectors among rows of zeros."""
    left, values, right = jnp.linalg.svd(matrix)
    is_null = ~(values > least_singular_value(b))
    x = product(jnp.where(is_null, 0, product(b, left) / values), right)
    return x, jnp.where(is_null[:, None], left.T, 0)
