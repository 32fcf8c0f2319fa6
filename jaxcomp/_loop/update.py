"""The first state, and the state after each iteration."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import ControllerState, Proposal
from .._tracing.lanes import select, where_needed
from .._types import FlatState, Mask, PyTree, Time
from . import saving, stiffness
from .crossings import watching
from .probe import Probe, awakened, first_tangents
from .problem import FINAL_STOP, Problem
from .state import Decision, EventState, Segment, State, Stop
from .status import RUNNING, Status


def first_state(problem: Problem, probe: Probe | None) -> State:
    frozen = lax.stop_gradient(problem)
    t, y = frozen.t0, frozen.y0
    slope = frozen.free_field(t, y)
    event_state = watching.start(frozen, t, y, slope)
    finite = jnp.all(jnp.isfinite(y) & jnp.isfinite(slope), axis=0)
    zero = jnp.zeros(t.shape, jnp.int32)
    return State(
        t=problem.t0,
        y=problem.y0,
        status=jnp.where((problem.status == RUNNING) & ~finite, Status.NON_FINITE, problem.status),
        control=frozen.control.start(t, y, slope),
        memory=_fresh_memory(problem, event_state, t, y),
        probe=None if probe is None else first_tangents(probe, problem.derivative_order),
        events=event_state,
        next_stop=zero,
        num_steps=zero,
        num_rejected=zero,
        saved_to=t if saving.saves_near_events(problem) else None,
        started=jnp.zeros(t.shape, bool),
        regime=stiffness.start(problem, t),
    )


def next_state(
    problem: Problem,
    state: State,
    stop: Stop,
    proposal: Proposal,
    control: ControllerState,
    decision: Decision,
    segment: Segment,
) -> State:
    accepted, running = decision.accepted, state.status == RUNNING
    moved = segment.t, segment.y_after_jumps, proposal.tangent and proposal.tangent.y_next
    t, y, probe = select(accepted, moved, (state.t, state.y, state.probe))
    rejected = running & ~accepted
    stuck = rejected & ~problem.control.can_retry(state.control, lax.stop_gradient(state.t))
    event_state, changed = watching.update(problem, state, decision, segment, stuck)
    if probe is not None and changed is not None:  # a jump may wake derivatives that had died away
        probe = awakened(problem, probe, changed & accepted, y)
    if probe is not None and not problem.method.is_implicit:
        # Nothing else keeps steps fit for a resting component, whose derivative may grow again.
        probe = awakened(problem, probe, (y == state.y) & (t != state.t), y)
    if decision.crossing is not None:
        interrupted = problem.control.interrupted(state.control, control)
        control = select(decision.crossing.found, interrupted, control)
    regime = stiffness.update(problem, state, proposal, accepted, stuck)
    if regime is not None and state.regime is not None:
        hands_over = regime.is_stiff != state.regime.is_stiff
        stuck, changed = (
            stuck & ~hands_over,
            hands_over if changed is None else changed | hands_over,
        )
    memory = problem.method.remember(accepted, proposal.memory, state.memory)
    if changed is not None and memory is not None:
        memory = where_needed(changed, lambda: _fresh_memory(problem, event_state, t, y), memory)
    after = state._replace(
        t=t,
        y=y,
        control=control,
        memory=memory,
        probe=probe,
        events=event_state,
        next_stop=state.next_stop + decision.reaches_stop,
        num_steps=state.num_steps + (t != state.t),
        num_rejected=state.num_rejected + rejected,
        saved_to=saving.saved_to(problem, state, decision, t),
        started=state.started | accepted,
        regime=regime,
    )
    if state.events.switches is not None:  # letting them go gives the step one more chance
        stuck &= state.events.switches.is_free
    status = _status(problem, after, stop, proposal, decision, stuck)
    return after._replace(status=jnp.where(running, status, state.status))


def _fresh_memory(problem: Problem, event_state: EventState, t: Time, y: FlatState) -> PyTree:
    if problem.derivative_order and not problem.method.remembers_for_derivatives:
        return None
    return problem.method.start(problem.field_in(event_state.held_modes), t, y)


def _status(
    problem: Problem, after: State, stop: Stop, proposal: Proposal, decision: Decision, stuck: Mask
) -> Array:
    y = lax.stop_gradient(after.y)
    first_that_holds = [
        *watching.endings(problem, after.events, decision, stop, y),
        (decision.reaches_stop & (stop.event == FINAL_STOP), stop.status),
        (problem.control.too_fine(y), Status.TOLERANCE_TOO_SMALL),
        (stuck & proposal.diverged, Status.NEWTON_DIVERGED),
        (stuck & ~proposal.usable, Status.NON_FINITE),
        (stuck, Status.STEP_UNDERFLOW),
        (after.num_steps >= problem.max_steps, Status.MAX_STEPS),
    ]
    if after.regime is not None and not problem.method.is_implicit:
        first_that_holds.append((after.regime.is_stiff, Status.MAX_STEPS))
    status = after.status
    for condition, value in reversed(first_that_holds):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
