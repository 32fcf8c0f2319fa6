"""Events and switches together. Each has margins, which stay positive until something happens."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ..._control.controller import resolution
from ..._methods.interpolant import Interpolant
from ..._tracing.lanes import select
from ..._types import FlatState, Mask, Time
from ..problem import Problem
from ..state import Crossing, Decision, EventState, Segment, State, Stop
from ..status import Status
from . import events, switching, timetable
from .roots import Margins

_MAX_STALLS = 12  # repeated crossings with no time between them


def start(problem: Problem, t: Time, y: FlatState, slope: FlatState) -> EventState:
    zero = jnp.zeros(t.shape, jnp.int32)
    return EventState(
        switches=switching.start(problem, t, y),
        roots=events.start(problem, t, y, slope),
        counts=(zero,) * len(problem.events),
        stalls=zero,
        stalling=jnp.zeros((problem.num_margins, *t.shape), bool),
        interval=timetable.start(problem, t, y),
    )


def margins_along(problem: Problem, state: State, interpolant: Interpolant | None) -> Margins:
    """As a function of time: one for each event, then two for every mode.

    Without an interpolant, none of them may depend on the state.
    """
    switches, roots = state.events.switches, state.events.roots
    noise = None if roots is None else events.noise(problem, state.t, state.y)

    def margins(t: Time) -> Array:
        y, parts = state.y if interpolant is None else interpolant(t), []
        if roots is not None and noise is not None:
            parts.append(events.margins(problem, roots, noise, t, y))
        if switches is not None:
            parts.append(switching.margins(problem, switches, t, y))
        return jnp.concatenate(parts)

    return margins


def boost(event_state: EventState, t: Time) -> Array:
    """Where round-off flips a margin back and forth, each try goes further to get clear of it."""
    if t.dtype == jnp.float32:  # which has no digits to spare
        return jnp.ones_like(t)
    return (1 << 2 * jnp.maximum(event_state.stalls - 2, 0)).astype(t.dtype)


def is_instant(t: Time, t_end: Time, crossing: Crossing) -> Array:
    """Whether a step from t makes no progress before its crossing."""
    eps, length = jnp.finfo(t.dtype).eps, jnp.abs(t_end - t)
    # A margin that jumps looks very blurred, hence the upper limit.
    blur = jnp.clip(crossing.blur - resolution(t), 0, eps**0.5 * (jnp.abs(t) + length))
    instant = 32 * resolution(t) + 256 * blur + eps**0.6 * length
    return crossing.found & (jnp.abs(crossing.t - t) <= instant)


def update(
    problem: Problem, state: State, decision: Decision, segment: Segment, is_stuck: Mask
) -> tuple[EventState, Array | None]:
    """The next state, and the lanes in which the state or the field has changed abruptly."""
    if not (problem.events or problem.has_roots or problem.follows_timetable):
        return state.events, None
    problem, state, segment = lax.stop_gradient((problem, state, segment))
    counts = zip(state.events.counts, decision.fired, strict=True)
    event_state = state.events._replace(counts=tuple(count + fires for count, fires in counts))
    changed = (
        jnp.any(jnp.stack(decision.fired), axis=0) if decision.fired else jnp.zeros_like(is_stuck)
    )
    if event_state.interval is not None:
        interval, is_new = timetable.update(problem, event_state.interval, decision, *segment[:2])
        return event_state._replace(interval=interval), changed | is_new
    if decision.crossing is None:
        return event_state, changed
    changed |= decision.crossing.found
    event_state = _counting_stalls(event_state, state.t, decision, decision.crossing)
    if (old := event_state.switches) is not None:
        is_stalled = decision.accepted & (event_state.stalls >= _MAX_STALLS)
        new, changed = switching.update(
            problem, old, decision, segment, changed, is_stalled, is_stuck
        )
        has_let_go = jnp.any(new.loose & ~old.loose, axis=0)
        event_state = event_state._replace(
            switches=new, stalls=event_state.stalls - (is_stalled & has_let_go)
        )
    if event_state.roots is not None:
        roots = events.update(
            problem, event_state, decision.crossing, segment, changed & decision.accepted
        )
        event_state = event_state._replace(
            roots=select(decision.accepted, roots, event_state.roots)
        )
    return event_state, changed


def _counting_stalls(
    event_state: EventState, t: Time, decision: Decision, crossing: Crossing
) -> EventState:
    """Any number of different margins may cross at one instant, but each only a few times."""
    stalled = is_instant(t, decision.t_end, crossing)
    repeats = jnp.any(crossing.crossed & event_state.stalling, axis=0)
    stalls = jnp.where(stalled, event_state.stalls + repeats, 0)
    stalling = crossing.crossed | (stalled & event_state.stalling)
    # A pause in the search tells nothing, nor does a step of no length to a stop.
    tells = decision.accepted & jnp.where(
        crossing.found, jnp.any(crossing.crossed, 0), decision.t_end != t
    )
    stalls, stalling = select(tells, (stalls, stalling), (event_state.stalls, event_state.stalling))
    return event_state._replace(stalls=stalls, stalling=stalling)


def endings(
    problem: Problem, event_state: EventState, decision: Decision, stop: Stop, y: FlatState
) -> list[tuple[Array, Status]]:
    """The ways in which events and switches end a solve, the weightiest first."""
    found = events.endings(problem, event_state, decision, stop, y)
    if event_state.switches is not None:
        found.append((event_state.switches.is_unresolved, Status.STEP_UNDERFLOW))
    if problem.has_roots:
        found.append((event_state.stalls > _MAX_STALLS, Status.CHATTERING))
    return found
