"""Bring out the fast components of an estimate, on which stability depends."""

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.field import Field

# An error is magnified so much in a difference of slopes, to stand clear of their round-off.
_MAGNIFICATION = 16.0


def times_jacobian(field: Field, t: Array, y: Array, tau: Array, slope: Array, x: Array) -> Array:
    """τJx, by a difference from the slope at y. It is zero where that leaves the field's domain."""
    # Only x carries derivatives: on a kink, those of the two slopes could be of different sides.
    field, t, y, slope = lax.stop_gradient((field, t, y, slope))
    change = (field(t, y + _MAGNIFICATION * x) - slope) * (tau / _MAGNIFICATION)
    return jnp.where(jnp.isfinite(change), change, 0)
