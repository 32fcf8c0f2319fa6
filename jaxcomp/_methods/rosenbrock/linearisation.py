"""The derivatives of the field at the start of a Rosenbrock step, and solves with I - zJ."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._linalg.jacobian import Factors
from ..._types import FlatState, Time
from ..field import Field


def linearised(
    field: Field, t: Time, y: FlatState, z: Time
) -> tuple[FlatState, Factors, Callable[[FlatState], FlatState]]:
    """Return ∂f/∂t, the factors of I - zJ, and a function that solves (I - zJ) x = b.

    A derivative of x costs one more solve with the same factors, and a second derivative of f.
    """
    # Unlike Newton's method, this one loses its order unless the derivatives are the true ones.
    field = dataclasses.replace(field, function=field.function.with_true_derivatives())
    jacobian = Field.jacobian(*lax.stop_gradient((field, t, y)))
    factors = jacobian.factors(np.ones(1), lax.stop_gradient(z))
    in_time = jax.jvp(lambda t: field(t, y), (t,), (jnp.ones_like(t),))[1]
    in_time = jnp.where(jnp.isfinite(in_time), in_time, 0)

    def solve(b: FlatState) -> FlatState:
        return factors.solve(b[None])[0]

    if not field.stepping.is_differentiated:
        return in_time, factors, solve
    times_jacobian = jax.linearize(functools.partial(field, t), y)[1]
    differentiable = functools.partial(
        lax.custom_linear_solve,
        lambda x: x - z * times_jacobian(x),
        solve=lambda _, b: solve(b),
        transpose_solve=lambda _, b: jax.linear_transpose(solve, b)(b)[0],
    )
    return in_time, factors, differentiable
