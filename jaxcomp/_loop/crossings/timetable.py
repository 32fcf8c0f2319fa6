"""Switches whose times are known ahead, such as the knots of a table, need no search.

Their margins are affine in t. So the value and slope of each tell when it will reach zero, and the
first such time is a *knot*, at which a step ends as it would at a stop.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._plan.plan import Crossings, Plan
from ..._system.system import System
from ..._tracing.lanes import select, where_needed
from ..._types import FlatState, Mask, Time
from ..state import Decision, Interval


def start(system: System, plan: Plan, t: Time) -> Interval | None:
    """Return an interval that ends at once, so that only `update` holds the code to find one."""
    return Interval(system.free_modes(), t) if plan.crossings is Crossings.TIMETABLE else None


def update(
    system: System, plan: Plan, old: Interval, decision: Decision, t: Time, y: FlatState
) -> tuple[Interval, Mask]:
    """Return the interval to go on in, and the lanes in which it is a new one."""
    has_ended = decision.accepted & (system.direction * (t - old.knot) >= 0)
    if plan.derivative_order:  # a step of no length follows, lest the knot move with the stop
        has_ended &= ~decision.at_stop
    following = where_needed(has_ended, lambda: _interval_from(system, t, y), old)
    return following, has_ended


def _interval_from(system: System, t: Time, y: FlatState) -> Interval:
    """Find the interval that begins at t.

    The modes at t may end right there, or by round-off seem to. Then look a little further.
    """
    direction, eps = system.direction, jnp.finfo(t.dtype).eps
    left = jnp.abs(system.t1 - t)
    # At t = 0 the spacing of times says nothing about the round-off in a margin.
    spacing = 0.6 * eps * jnp.abs(t) + eps**2 * jnp.minimum(left, 1) + jnp.finfo(t.dtype).tiny

    def look(carry: tuple[Interval, Array, Mask]) -> tuple[Interval, Array, Mask]:
        interval, gap, is_looking = carry
        here = t + direction * gap
        found = _interval_at(system, here, y)
        has_changed = jnp.any(jnp.abs(found.modes - interval.modes) > 0, axis=0)
        goes_on = is_looking & (found.knot == here) & ~has_changed & (gap < left)
        return select(is_looking, found, interval), jnp.maximum(2 * gap, spacing), goes_on

    start = Interval(system.free_modes(), t), jnp.zeros_like(t), jnp.ones(t.shape, bool)
    return lax.while_loop(lambda carry: jnp.any(carry[2]), look, start)[0]


def _interval_at(system: System, t: Time, y: FlatState) -> Interval:
    switches, direction = system.switches, jnp.broadcast_to(system.direction, t.shape)
    assert switches is not None

    def checks(t: Time) -> Array:
        return switches.checks(t, y, system.free_modes()).reshape(3, -1, len(t))

    found, slopes = jax.jvp(checks, (t,), (direction,))
    ahead = jnp.where(slopes[:2] < 0, found[:2] / -slopes[:2], jnp.inf)
    distance = jnp.min(jnp.where(jnp.isnan(ahead), jnp.inf, jnp.maximum(ahead, 0)), axis=(0, 1))
    return Interval(found[2], t + direction * distance)
