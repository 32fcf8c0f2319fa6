"""The span of a solve, whose end may be infinite if a terminal event is to come first."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._loop.saving import FlatSolution
from ..._system.status import Status
from .request import Request


class Span(NamedTuple):
    t0: Array
    t1: Array  # as given
    direction: Array  # 1 or -1
    is_endless: Array  # t1 is infinite, and there is a terminal event
    end: Array  # t1, or in place of infinity a time near the largest float

    @classmethod
    def of(cls, request: Request, dtype: np.dtype) -> Span:
        t0, t1 = (jnp.asarray(t, dtype) for t in (request.t0, request.t1))
        direction = jnp.where(t1 < t0, -1, 1).astype(dtype)
        is_endless = jnp.isinf(t1) & request.has_terminal_event
        end = jnp.where(is_endless, direction * (np.finfo(dtype).max / 16), t1)
        return cls(t0, t1, direction, is_endless, end)

    @property
    def length(self) -> Array:
        """The scale of times, from which controllers take their first and their shortest step."""
        stand_in = jnp.maximum(1, jnp.abs(self.t0))
        return jnp.where(self.is_endless, stand_in, jnp.abs(self.end - self.t0))

    def ran_out(self, t: Array) -> Array:
        """Return True if an endless solve has come near `end`, with no event to stop it."""
        return self.is_endless & (self.direction * (t - self.end / 2) >= 0)

    def judged(self, solution: FlatSolution) -> FlatSolution:
        """Mark a solve as failed if it reached the end of an endless span."""
        failed = self.is_endless & (solution.status == Status.SUCCESS.value)
        # A product, so that derivatives are NaN too.
        y = solution.trajectory.y * jnp.where(failed, jnp.nan, jnp.ones_like(self.t0))
        status = jnp.where(failed, Status.NON_FINITE.value, solution.status)
        return solution._replace(trajectory=solution.trajectory._replace(y=y), status=status)
