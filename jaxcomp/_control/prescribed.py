"""Controllers whose steps are known beforehand."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .._tracing.rows import read_rows
from .._types import FlatState, Mask, Time
from .controller import Controller, Proposal, resolution


class Fixed(Controller):
    """A controller that steps along the grid `t0 + k dt`.

    A stop or a root adds a point to the grid. The state is the next k.
    """

    t0: Time
    dt: Array  # signed

    def start(self, t: Time, y: FlatState, slope: FlatState) -> Array:
        return jnp.ones(t.shape, jnp.int32)

    def aim(self, state: Array, t: Time, direction: Array, stop: Array) -> tuple[Array, Array]:
        target = self._point(state)
        return target, direction * (stop - target) <= self._rounding(target)

    def judge(self, state: Array, proposal: Proposal) -> tuple[Mask, Array]:
        target = self._point(state)
        on_grid = jnp.abs(proposal.t_end - target) <= self._rounding(target)
        accepted = proposal.usable & (target != self._point(state - 1))
        return accepted, state + (accepted & on_grid)

    def _point(self, k: Array) -> Array:
        return self.t0 + k.astype(self.dt.dtype) * self.dt

    def _rounding(self, t: Time) -> Array:
        return jnp.minimum(2 * resolution(jnp.abs(t) + jnp.abs(self.t0)), jnp.abs(self.dt) / 4)


class Replay(Controller):
    """A controller that repeats the steps of an earlier run.

    Stored steps and their derivatives then belong together. The state is the number of steps taken.
    """

    ends: Array  # (steps, lanes), padded with NaN
    original: Controller

    def start(self, t: Time, y: FlatState, slope: FlatState) -> Array:
        return jnp.zeros(t.shape, jnp.int32)

    def aim(self, state: Array, t: Time, direction: Array, stop: Array) -> tuple[Array, Array]:
        target = read_rows(self.ends, state)
        return target, ~(direction * (stop - target) > 0)

    def judge(self, state: Array, proposal: Proposal) -> tuple[Mask, Array]:
        return proposal.usable, state + (proposal.usable & (proposal.t_end != proposal.t))

    def interrupted(self, before: Array, after: Array) -> Array:
        return after

    def scale(self, y: FlatState) -> Array | None:
        return self.original.scale(y)
