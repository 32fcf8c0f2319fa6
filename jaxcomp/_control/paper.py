"""The step size control of Deeb and Dutykh's Algorithm 1."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._types import FlatState, Mask, Time
from .controller import Controller, Proposal, resolution


class Paper(Controller):
    """A controller that never retries a step and puts no bound on the growth of the step size.

    So it can miss the tolerance by far. Unlike the printed algorithm, it advances by the step it
    took and lands on the final time. Its state is the length of the next step.
    """

    tol: Array
    dt0: Array
    dt_max: Time
    base_order: int = eqx.field(static=True)

    def start(self, t: Time, y: FlatState, slope: FlatState) -> Array:
        return jnp.broadcast_to(jnp.minimum(self.dt0, self.dt_max), t.shape)

    def aim(self, state: Array, t: Time, direction: Array, stop: Array) -> tuple[Array, Array]:
        return t + direction * state, direction * (stop - t) <= state

    def judge(self, state: Array, proposal: Proposal) -> tuple[Mask, Time]:
        assert proposal.error is not None
        error = jnp.linalg.norm(proposal.error, axis=0)
        length = jnp.abs(proposal.t_end - proposal.t)
        wanted = 0.9 * length * (self.tol / error) ** (1 / (self.base_order + 1))
        accepted = proposal.usable & (state > resolution(proposal.t))
        wanted = jnp.where(length > 0, jnp.minimum(wanted, self.dt_max), state)
        return accepted, jnp.where(accepted, wanted, state)
