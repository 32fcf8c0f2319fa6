"""Events and switches together. Each has margins, which stay positive until something happens."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ..._control.controller import resolution
from ..._methods.interpolant import Interpolant
from ..problem import Problem, select
from ..state import Arrival, Crossing, Move, State, Stop, Watch
from ..status import Status
from . import events, switching
from .roots import Margins

_MAX_STALLS = 12  # repeated crossings with no time between them


def start(problem: Problem, t: Array, y: Array, slope: Array) -> Watch:
    zero = jnp.zeros(t.shape, jnp.int32)
    return Watch(
        switches=switching.start(problem, t, y),
        roots=events.start(problem, t, y, slope),
        counts=(zero,) * len(problem.triggers),
        stalls=zero,
        stalling=jnp.zeros((problem.num_margins, *t.shape), bool),
    )


def margins_along(problem: Problem, state: State, interpolant: Interpolant | None) -> Margins:
    """As a function of time: one for each event, then two for every mode.

    Without an interpolant, none of them may depend on the state.
    """
    switches, roots = state.watch.switches, state.watch.roots
    noise = None if roots is None else events.noise(problem, state.t, state.y)

    def margins(t: Array) -> Array:
        y, parts = state.y if interpolant is None else interpolant(t), []
        if roots is not None and noise is not None:
            parts.append(events.margins(problem, roots, noise, t, y))
        if switches is not None:
            parts.append(switching.margins(problem, switches, t, y))
        return jnp.concatenate(parts)

    return margins


def boost(watch: Watch, t: Array) -> Array:
    """Where round-off flips a margin back and forth, each try goes further to get clear of it."""
    if t.dtype == jnp.float32:  # which has no digits to spare
        return jnp.ones_like(t)
    return (1 << 2 * jnp.maximum(watch.stalls - 2, 0)).astype(t.dtype)


def is_instant(t: Array, t_end: Array, crossing: Crossing) -> Array:
    """Whether a step from t makes no progress before its crossing."""
    eps, length = jnp.finfo(t.dtype).eps, jnp.abs(t_end - t)
    # A margin that jumps looks very blurred, hence the upper limit.
    blur = jnp.clip(crossing.blur - resolution(t), 0, eps**0.5 * (jnp.abs(t) + length))
    instant = 32 * resolution(t) + 256 * blur + eps**0.6 * length
    return crossing.found & (jnp.abs(crossing.t - t) <= instant)


def update(
    problem: Problem, state: State, move: Move, arrival: Arrival, is_stuck: Array
) -> tuple[Watch, Array | None]:
    """The next watch, and the lanes in which the state or the field has changed abruptly."""
    if not problem.triggers and not problem.has_roots:
        return state.watch, None
    problem, state, arrival = lax.stop_gradient((problem, state, arrival))
    counts = zip(state.watch.counts, move.fired, strict=True)
    watch = state.watch._replace(counts=tuple(count + fires for count, fires in counts))
    changed = jnp.any(jnp.stack(move.fired), axis=0) if move.fired else jnp.zeros_like(is_stuck)
    if move.crossing is None:
        return watch, changed
    changed |= move.crossing.found
    watch = _counting_stalls(watch, state.t, move, move.crossing)
    if (old := watch.switches) is not None:
        is_stalled = move.accepted & (watch.stalls >= _MAX_STALLS)
        new, changed = switching.update(problem, old, move, arrival, changed, is_stalled, is_stuck)
        has_let_go = jnp.any(new.loose & ~old.loose, axis=0)
        watch = watch._replace(switches=new, stalls=watch.stalls - (is_stalled & has_let_go))
    if watch.roots is not None:
        roots = events.update(problem, watch, move.crossing, arrival, changed & move.accepted)
        watch = watch._replace(roots=select(move.accepted, roots, watch.roots))
    return watch, changed


def _counting_stalls(watch: Watch, t: Array, move: Move, crossing: Crossing) -> Watch:
    """Any number of different margins may cross at one instant, but each only a few times."""
    stalled = is_instant(t, move.t_end, crossing)
    repeats = jnp.any(crossing.crossed & watch.stalling, axis=0)
    stalls = jnp.where(stalled, watch.stalls + repeats, 0)
    stalling = crossing.crossed | (stalled & watch.stalling)
    # A pause in the search tells nothing, nor does a move of no length to a stop.
    tells = move.accepted & jnp.where(crossing.found, jnp.any(crossing.crossed, 0), move.t_end != t)
    stalls, stalling = select(tells, (stalls, stalling), (watch.stalls, watch.stalling))
    return watch._replace(stalls=stalls, stalling=stalling)


def endings(
    problem: Problem, watch: Watch, move: Move, stop: Stop, y: Array
) -> list[tuple[Array, Status]]:
    """The ways in which events and switches end a solve, the weightiest first."""
    found = events.endings(problem, watch, move, stop, y)
    if watch.switches is not None:
        found.append((watch.switches.is_unresolved, Status.STEP_UNDERFLOW))
    if problem.has_roots:
        found.append((watch.stalls > _MAX_STALLS, Status.CHATTERING))
    return found
