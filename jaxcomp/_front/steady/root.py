"""What both kinds of steady state share: the derivatives of a root, and its `Solution`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._control.tolerances import Tolerances
from ..._system.status import Status
from ..._tracing.layout import Layout
from ..results.messages import Setting
from ..results.solution import Solution
from .matrices import product

_ENDLESS = 1e6  # times the size of y0


def with_derivatives(residual: Callable[[Array], Array], root: Array, inverse: Array) -> Array:
    """Give a root its derivatives of any order, from the inverse of its residual's Jacobian."""

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        ways = (lambda _, b: product(inverse, b)), (lambda _, b: product(b, inverse))
        return lax.custom_linear_solve(linear, b, *ways)

    return lax.custom_root(residual, root, lambda _, y: y, solve)


@jax.custom_jvp
def without_derivatives_if(holds: Array, y: Array) -> Array:
    return y


@without_derivatives_if.defjvp
def _nan_if(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    holds, y = primals
    factor = jnp.where(holds, jnp.nan, 1).astype(y.dtype)
    return without_derivatives_if(holds, y), tangents[1] * factor


def sizes_of(tolerances: Tolerances, y: Array) -> tuple[Array, Array]:
    """Return the error that each component may have, and its typical size."""
    tolerances, y = lax.stop_gradient(jax.tree.map(lambda x: x[..., None], (tolerances, y)))
    return tolerances.scale(y)[:, 0], tolerances.typical(y)[:, 0]


def has_run_away(y0: Array, y: Array, typical: Array) -> Array:
    return ~(jnp.max(jnp.abs(y)) < _ENDLESS * jnp.max(jnp.abs(y0) + typical))


def as_steady(
    solution: Solution, layout: Layout, y: Array, status: Array, cause: Array
) -> Solution:
    """Turn the solution of the last solve into that of the search, which ended at y.

    `cause` has the flags of `Setting` that explain a failure.
    """
    # By a product, the derivatives are NaN too.
    factor = jnp.where(status > Status.EVENT.value, jnp.nan, 1).astype(y.dtype)
    return dataclasses.replace(
        solution,
        y=layout.restore(y * factor),
        ys=jax.tree.map(lambda x: x * factor.astype(x.dtype), solution.ys),
        last_y=layout.restore(y),
        status=status.astype(jnp.int32),
        _setting=solution._setting | Setting.STEADY.value | cause.astype(jnp.int32),
    )
