"""Switches whose times are known ahead, such as the knots of a table, need no search.

Their margins are affine in t. So the value and slope of each tell when it will reach zero, and the
first such time is a *knot*, at which a step ends as it would at a stop.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._control.controller import resolution
from ..._tracing.lanes import where_needed
from ..._types import FlatState, Mask, Time
from ..problem import Problem
from ..state import Decision, Interval

_GROWTH = 4  # of the gap, while round-off in a margin keeps it from clearing a knot


def start(problem: Problem, t: Time, y: FlatState) -> Interval | None:
    return _interval_from(problem, t, y, jnp.zeros_like(t)) if problem.follows_timetable else None


def update(
    problem: Problem, old: Interval, decision: Decision, t: Time, y: FlatState
) -> tuple[Interval, Mask]:
    """The interval to go on in, and the lanes in which it is a new one."""
    has_ended = decision.accepted & (problem.direction * (t - old.knot) >= 0)
    if problem.derivative_order:  # a step of no length follows, lest the knot move with the stop
        has_ended &= ~decision.at_stop
    following = where_needed(has_ended, lambda: _interval_from(problem, t, y, old.gap), old)
    return following, has_ended


def _interval_from(problem: Problem, t: Time, y: FlatState, least_gap: Array) -> Interval:
    """Its modes are those that hold a small gap after t."""
    switches, direction, info = problem.switches, problem.direction, jnp.finfo(t.dtype)
    assert switches is not None

    def checks(t: Time) -> Array:
        return switches.checks(t, y, problem.free_modes()).reshape(3, -1, len(t))

    gap = jnp.maximum(least_gap, resolution(t) + info.tiny**0.5)
    inside = t + direction * gap
    found, slopes = jax.jvp(checks, (inside,), (jnp.broadcast_to(direction, t.shape),))
    ahead = jnp.where(slopes[:2] < 0, found[:2] / -slopes[:2], jnp.inf)
    distance = jnp.min(jnp.where(jnp.isnan(ahead), jnp.inf, jnp.maximum(ahead, 0)), axis=(0, 1))
    # At t = 0 the spacing of times says nothing about the round-off in a margin.
    span = jnp.minimum(jnp.abs(problem.stop_times[-1] - problem.t0), 1)  # which may be endless
    longer = jnp.maximum(_GROWTH * gap, info.eps**2 * span)
    next_gap = jnp.where(distance < _GROWTH * gap, longer, 0)
    return lax.stop_gradient(Interval(found[2], inside + direction * distance, next_gap))
