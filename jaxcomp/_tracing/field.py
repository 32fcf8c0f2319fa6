"""The vector field, as the methods see it."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .function import Function


class Field(eqx.Module):
    """`field(t, y)` is the slope for a block of members: `(lanes,), (size, lanes)`."""

    function: Function  # of (t, y, modes)
    modes: Array  # (switches, lanes): the outcome each switch is held at, or NaN to let it go
    t_final: Array | None = None
    # Whether the back end runs a loop over scalars natively, which sparse algebra relies on.
    has_fast_loops: bool = eqx.field(static=True, default=False)
    # Whether a step's stages are written out, or stay a loop. None leaves it to their cost.
    unrolls: bool | None = eqx.field(static=True, default=None)

    def __call__(self, t: Array, y: Array) -> Array:
        return self.function(self.snap(t), y, self.modes)

    def for_derivatives(self) -> Field:
        return dataclasses.replace(self, function=self.function.for_derivatives())

    def snap(self, t: Array) -> Array:
        """Undo round-off about the final time, past which the field may be undefined."""
        if self.t_final is None:
            return t
        excess = lax.stop_gradient(t - self.t_final)
        rounding = 2 * jnp.finfo(t.dtype).eps * jnp.abs(self.t_final)
        return jnp.where((excess <= rounding) & (excess >= -rounding), t - excess, t)
