"""What every step controller provides."""

from __future__ import annotations

import abc
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._methods.interpolant import Interpolant
from .._types import FlatState, Mask, PyTree, Time

ControllerState: TypeAlias = PyTree  # each controller has its own kind, with lanes last


class Tangent(NamedTuple):
    """In a run for derivatives, a typical change of y. Its error is controlled with that of y."""

    y: FlatState
    y_next: FlatState
    error: FlatState


class Proposal(NamedTuple):
    """A step that is yet to be judged."""

    t: Time
    t_end: Time
    y: FlatState
    y_next: FlatState
    error: FlatState | None  # the size of the estimate in each component
    usable: Mask  # finite, and converged
    diverged: Mask
    memory: PyTree  # the method's, for the next step
    tangent: Tangent | None = None
    estimate_order: Array | None = None  # by lane, where it is not the controller's own
    interpolant: Interpolant | None = None  # if its error is part of the step's


class Controller(eqx.Module):
    @abc.abstractmethod
    def start(self, t: Time, y: FlatState, slope: FlatState) -> ControllerState: ...

    @abc.abstractmethod
    def aim(
        self, state: ControllerState, t: Time, direction: Time, stop: Time
    ) -> tuple[Time, Mask]:
        """Where the next step should end, and whether it should end at `stop` instead."""

    @abc.abstractmethod
    def judge(self, state: ControllerState, proposal: Proposal) -> tuple[Mask, ControllerState]:
        """Whether to accept the step, and the state to go on with."""

    def can_retry(self, state: ControllerState, t: Time) -> Mask:
        """Whether a shorter step is left to try, if the one from this state is rejected."""
        return jnp.zeros(t.shape, bool)

    def interrupted(self, before: ControllerState, after: ControllerState) -> ControllerState:
        """The state to go on with when an accepted step is cut short at a root."""
        return before

    def scale(self, y: FlatState) -> FlatState | None:
        """The size of a negligible change in each component, if the controller has a view."""
        return None

    def too_fine(self, y: FlatState) -> Mask:
        """Whether the accuracy asked for is beyond the dtype."""
        return jnp.zeros(y.shape[1:], bool)


def resolution(t: Time) -> Time:
    """The shortest step that a time of this size can take without being mostly round-off."""
    return 2 * jnp.finfo(t.dtype).eps * jnp.abs(t)
