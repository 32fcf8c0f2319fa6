"""The first state, and the state after each iteration."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from . import saving
from .attempt import Attempt
from .crossings import watching
from .probe import Probe, awakened, first_tangent
from .problem import FINAL_STOP, Problem, select, where_needed
from .state import Arrival, Move, State, Stop, Watch
from .status import RUNNING, Status


def first_state(problem: Problem, probe: Probe | None) -> State:
    frozen = lax.stop_gradient(problem)
    t, y = frozen.t0, frozen.y0
    slope = frozen.field_in(problem.free_modes())(t, y)
    watch = watching.start(frozen, t, y, slope)
    finite = jnp.all(jnp.isfinite(y) & jnp.isfinite(slope), axis=0)
    zero = jnp.zeros(t.shape, jnp.int32)
    return State(
        t=problem.t0,
        y=problem.y0,
        status=jnp.where((problem.status == RUNNING) & ~finite, Status.NON_FINITE, problem.status),
        pace=frozen.control.start(t, y, slope),
        memory=_fresh_memory(problem, watch, t, y),
        probe=None if probe is None else first_tangent(frozen, probe, slope),
        watch=watch,
        next_stop=zero,
        num_steps=zero,
        num_rejected=zero,
        saved_to=t if saving.saves_near_events(problem) else None,
        started=jnp.zeros(t.shape, bool),
    )


def next_state(
    problem: Problem, state: State, stop: Stop, tried: Attempt, move: Move, arrival: Arrival
) -> State:
    moved = arrival.t, arrival.y_after_jumps, tried.probe
    t, y, probe = select(move.accepted, moved, (state.t, state.y, state.probe))
    running = state.status == RUNNING
    rejected = running & ~move.accepted
    watch, changed = watching.update(problem, state, move, arrival, rejected & tried.verdict.stuck)
    if probe is not None and changed is not None:  # a jump may wake derivatives that had died away
        probe = awakened(problem, probe, changed & move.accepted, y)
    pace = tried.verdict.pace
    if move.crossing is not None:
        pace = select(move.crossing.found, problem.control.interrupted(state.pace, pace), pace)
    memory = problem.method.remember(move.accepted, tried.step.memory, state.memory)
    if changed is not None and memory is not None:
        memory = where_needed(changed, lambda: _fresh_memory(problem, watch, t, y), memory)
    after = state._replace(
        t=t,
        y=y,
        pace=pace,
        memory=memory,
        probe=probe,
        watch=watch,
        next_stop=state.next_stop + move.reaches_stop,
        num_steps=state.num_steps + (t != state.t),
        num_rejected=state.num_rejected + rejected,
        saved_to=saving.saved_to(problem, state, move, t),
        started=state.started | move.accepted,
    )
    status = _status(problem, state, after, stop, tried, move)
    return after._replace(status=jnp.where(running, status, state.status))


def _fresh_memory(problem: Problem, watch: Watch, t: Array, y: Array) -> Any:
    """Runs for derivatives go without, so that each step depends on (t, y) alone."""
    if problem.derivative_order:
        return None
    return problem.method.start(problem.field_in(watch.held_modes), t, y)


def _status(
    problem: Problem, before: State, after: State, stop: Stop, tried: Attempt, move: Move
) -> Array:
    stuck = tried.verdict.stuck
    if before.watch.switches is not None:  # letting them go gives the step one more chance
        stuck &= before.watch.switches.is_free
    y = lax.stop_gradient(after.y)
    first_that_holds = [
        *watching.endings(problem, after.watch, move, stop, y),
        (move.reaches_stop & (stop.event == FINAL_STOP), stop.status),
        (problem.control.too_fine(y), Status.TOLERANCE_TOO_SMALL),
        (stuck & tried.step.diverged, Status.NEWTON_DIVERGED),
        (stuck & ~tried.trial.usable, Status.NON_FINITE),
        (stuck, Status.STEP_UNDERFLOW),
        (after.num_steps >= problem.max_steps, Status.MAX_STEPS),
    ]
    status = before.status
    for condition, value in reversed(first_that_holds):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
