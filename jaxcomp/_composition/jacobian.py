"""Multiply an estimate by the Jacobian, to bring out the fast components that limit stability."""

import jax.numpy as jnp
from jax import Array, lax

from .._methods.field import Field

# x is multiplied by this, so that the difference of slopes stands clear of their round-off.
_MAGNIFICATION = 16.0


def times_jacobian(field: Field, t: Array, y: Array, tau: Array, slope: Array, x: Array) -> Array:
    """Approximate τJx by a finite difference from `slope`, which is the field at `(t, y)`.

    The result is zero where the difference leaves the field's domain.
    """
    # Only x carries derivatives: on a kink, those of the two slopes could be of different sides.
    field, t, y, slope = lax.stop_gradient((field, t, y, slope))
    change = (field(t, y + _MAGNIFICATION * x) - slope) * (tau / _MAGNIFICATION)
    return jnp.where(jnp.isfinite(change), change, 0)
