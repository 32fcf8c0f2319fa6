"""Step control with rejection."""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .controller import Controller, Trial, Verdict, resolution
from .tolerances import Tolerances, largest

_SAFETY = 0.85
_MIN_FACTOR, _MAX_FACTOR = 0.2, 6.0
_STRETCH = 1.05  # a step this close to a stop goes all the way, and leaves no sliver
_NEAR = 0.4, 1.45  # the lengths that count as near a rejected one, as multiples of it


class Pace(NamedTuple):
    length: Array  # of the next step
    ideal: Array  # the length that would just have met the tolerance last time, or 0 if unknown
    log_room: Array  # the logarithm of that length over the one taken
    rejected: (
        Array  # the last length that was rejected, or 0 once the steps have moved away from it
    )


class Adaptive(Controller):
    tolerances: Tolerances
    span: Array  # the length of the whole interval
    dt0: Array | None
    dt_max: Array
    estimate_order: int = eqx.field(static=True)

    def start(self, t: Array, y: Array, slope: Array) -> Pace:
        length = self._first_step(y, slope) if self.dt0 is None else self.dt0
        unknown = jnp.zeros_like(t)
        return Pace(self._bounded(length, t), unknown, unknown, unknown)

    def _first_step(self, y: Array, slope: Array) -> Array:
        """Take `y / slope` as the time scale, and the error as a power of the step over it."""
        scale = self.tolerances.scale(y)
        size = jnp.maximum(largest(jnp.abs(y) / scale), 1)
        guess = size / largest(jnp.abs(slope) / scale) * _root(size, -self.estimate_order)
        # A slope of about zero says nothing about what is to come, so start with care.
        longest = jnp.where(guess < self.span, 0.1, 0.01) * self.span
        return jnp.clip(jnp.nan_to_num(guess), 1e-8 * self.span, longest)

    def aim(self, pace: Pace, t: Array, direction: Array, stop: Array) -> tuple[Array, Array]:
        reach = jnp.minimum(_STRETCH * pace.length, self.dt_max + resolution(t))
        return t + direction * pace.length, direction * (stop - t) <= reach

    def judge(self, pace: Pace, trial: Trial) -> Verdict:
        length = jnp.abs(trial.t_end - trial.t)
        error = self._error(trial, length)
        accepted = error <= 1
        log_room = jnp.log(jnp.clip(error, 1e-30, 1e30)) * (-1 / self.estimate_order)
        room = jnp.exp(log_room)
        # Where the ideal step is shrinking, expect it to go on doing so (after Gustafsson, 1994).
        ideal = jnp.where(accepted & (room < _MAX_FACTOR), length * room, 0)
        trend = jnp.where((ideal > 0) & (ideal < pace.ideal), ideal / pace.ideal, 1)
        trend = jnp.maximum(trend, 0.5)
        factor = _SAFETY * room * trend
        # A rejected length is kept in mind while this step or the next could be near it.
        low, high = (bound * pace.rejected for bound in _NEAR)
        is_near = (jnp.clip(_SAFETY * room, 1, _MAX_FACTOR) * length > low) & (length < high)
        short_of_it = jnp.minimum(factor, _SAFETY * pace.rejected / length)
        damped = _damped(factor, log_room, pace.log_room, trend)
        factor = jnp.where(accepted & is_near, jnp.where(length > low, damped, short_of_it), factor)
        factor = jnp.clip(factor, _MIN_FACTOR, _MAX_FACTOR)
        # A step that a stop made short says nothing against the longer one that was planned.
        planned = jnp.where((factor >= 1) & (2 * length < pace.length), pace.length, 0)
        proposal = jnp.maximum(factor * jnp.minimum(length, _STRETCH * pace.length), planned)
        stuck = ~accepted & (pace.length <= 1.01 * self._shortest(trial.t))
        after = Pace(
            length=self._bounded(proposal, trial.t),
            ideal=jnp.where(accepted, ideal, pace.ideal),
            log_room=jnp.where(accepted, log_room, pace.log_room),
            rejected=jnp.where(accepted, jnp.where(is_near, pace.rejected, 0), length),
        )
        return Verdict(accepted, after, stuck)

    def _error(self, trial: Trial, length: Array) -> Array:
        assert trial.error is not None
        error = self.tolerances.measure(trial.error, trial.y, trial.y_next)
        if trial.tangent is not None:
            tangent, tangent_error = trial.tangent
            also = self.tolerances.measure_derivative(tangent_error, trial.y, tangent)
            # A singular derivative must not bring to a halt a solve that is itself sound.
            has_room = length > 1e3 * resolution(jnp.maximum(jnp.abs(trial.t), 1e-3 * self.span))
            error = jnp.maximum(error, jnp.where(has_room, also, 0))
        return jnp.where(trial.usable & ~jnp.isnan(error), error, jnp.inf)

    def interrupted(self, before: Pace, after: Pace) -> Pace:
        length = jnp.minimum(before.length, after.length)
        return after._replace(length=length, ideal=jnp.zeros_like(after.ideal))

    def scale(self, y: Array) -> Array:
        return self.tolerances.scale(y)

    def too_fine(self, y: Array) -> Array:
        return self.tolerances.too_fine(y)

    def _shortest(self, t: Array) -> Array:
        info = jnp.finfo(t.dtype)
        return resolution(t) + (info.eps**2 * self.span + info.tiny)

    def _bounded(self, length: Array, t: Array) -> Array:
        return jnp.maximum(jnp.minimum(length, self.dt_max), self._shortest(t))


def _damped(factor: Array, log_room: Array, last_log_room: Array, trend: Array) -> Array:
    """The factor by Gustafsson's PI control (1991), for a step near one that was rejected.

    That one may have been unstable. The error then depends on earlier steps as much as on the last,
    and steps that ignore this swing about the edge of stability and keep overshooting it.
    """
    integral, proportional = math.log(_SAFETY) + log_room, log_room - last_log_room
    damped = jnp.minimum(jnp.exp(0.25 * integral + 0.4 * proportional) * (1 + trend) / 2, 1.2)
    # A steep trend is the solution's own doing, and has to be followed.
    return jnp.where(trend > 0.85, damped, jnp.minimum(damped, factor))


def _root(x: Array, degree: int) -> Array:
    return jnp.exp(jnp.log(x) * (1 / degree))  # several times faster than a power
