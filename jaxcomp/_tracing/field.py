"""The vector field for a block of members, with its switches held."""

from __future__ import annotations

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .function import Function


class HeldField(eqx.Module):
    """A field that is called as `field(t, y)`, with shapes `(lanes,)` and `(size, lanes)`."""

    function: Function  # of (t, y, modes)
    modes: Array  # (switches, lanes): the outcome each switch is held at, or NaN to let it go
    t_final: Array | None

    def __call__(self, t: Array, y: Array) -> Array:
        return self.function(self.snap(t), y, self.modes)

    def for_derivatives(self) -> Self:
        return dataclasses.replace(self, function=self.function.for_derivatives())

    def looped_if(self, is_looped: bool) -> Self:
        function = dataclasses.replace(self.function, is_looped=is_looped)
        return dataclasses.replace(self, function=function)

    def snap(self, t: Array) -> Array:
        """Undo round-off about the final time, past which the field may be undefined."""
        if self.t_final is None:
            return t
        excess = lax.stop_gradient(t - self.t_final)
        rounding = 2 * jnp.finfo(t.dtype).eps * jnp.abs(self.t_final)
        return jnp.where((excess <= rounding) & (excess >= -rounding), t - excess, t)
