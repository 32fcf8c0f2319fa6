"""The parts of an iteration: aim a step, interpolate across it, and find the segment it adds."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import Proposal, resolution
from .._methods.interpolant import Interpolant
from .._tracing.lanes import select
from .._tracing.rows import read_rows
from .._types import FlatState, Mask, Time
from .crossings import events, watching
from .crossings.root_times import with_derivatives
from .interpolating import interpolant_where
from .problem import FINAL_STOP, Problem
from .proposing import judge
from .state import Decision, Segment, State, Stop
from .status import RUNNING, Status


def next_stop(problem: Problem, index: Array) -> Stop:
    time, event = read_rows(problem.stop_times, index), read_rows(problem.stop_events, index)
    stop = Stop(time, event, jnp.full_like(index, Status.SUCCESS))
    if problem.primal is None:
        return stop
    # A run for derivatives goes only as far as the solve itself did.
    status, reached = problem.primal.status, problem.primal.t
    cut = (status > Status.EVENT) & (problem.direction * (time - reached) > 0)
    failure = Stop(reached, jnp.full_like(event, FINAL_STOP), status)
    return jax.tree.map(functools.partial(jnp.where, cut), failure, stop)


def aim(problem: Problem, state: State) -> tuple[Stop, Array, Array]:
    """The end of the next step. A stop carries a derivative, the controller's choice none."""
    stop = next_stop(problem, state.next_stop)
    control, t, stop_time = lax.stop_gradient((problem.control, state.t, stop.time))
    if (interval := state.events.interval) is None:
        target, at_stop = control.aim(state.control, t, problem.direction, stop_time)
    else:
        # A knot that only round-off parts from the end is none: no mode is needed beyond that.
        slack = jnp.where(stop.event == FINAL_STOP, resolution(stop_time) / 2, 0)
        knot_leads = problem.direction * (stop_time - interval.knot) > slack
        limit = jnp.where(knot_leads, interval.knot, stop_time)
        target, at_limit = control.aim(state.control, t, problem.direction, limit)
        target, at_stop = jnp.where(at_limit, limit, target), at_limit & ~knot_leads
    return stop, jnp.where(at_stop, stop.time, target), at_stop


def interpolant_of(needed: Mask, problem: Problem, state: State, proposal: Proposal) -> Interpolant:
    end = proposal.t_end, proposal.y_next, proposal.memory
    return proposal.interpolant or interpolant_where(needed, problem, state, *end)


def with_interpolant(
    problem: Problem, state: State, proposal: Proposal, needed: Mask
) -> tuple[Proposal, Interpolant]:
    """An implicit step is of no use if the iteration for its interpolant diverges."""
    needed &= (state.status == RUNNING) & judge(problem, state, proposal)[0]
    interpolant = interpolant_of(needed, problem, state, proposal)
    if not problem.method.is_implicit:
        return proposal, interpolant
    has_gap = needed & interpolant.has_gap
    usable, diverged = proposal.usable & ~has_gap, proposal.diverged | has_gap
    return proposal._replace(usable=usable, diverged=diverged), interpolant


def cut_short(
    problem: Problem,
    state: State,
    decision: Decision,
    t: Time,
    y: FlatState,
    interpolant: Interpolant | None,
) -> tuple[Array, Array]:
    """Where a step to `(t, y)` ends, given its crossing."""
    if decision.crossing is None or interpolant is None:
        return t, y
    margins = watching.margins_along(problem, state, interpolant)
    is_instant = watching.is_instant(lax.stop_gradient(state.t), decision.t_end, decision.crossing)
    root = with_derivatives(
        margins, decision.crossing, state.t, is_instant, problem.derivative_order
    )
    return select(decision.crossing.found, (root, interpolant(root)), (t, y))


def segment_to(
    problem: Problem, decision: Decision, t: Time, y: FlatState, interpolant: Interpolant | None
) -> Segment:
    return Segment(t, y, events.jump(problem, decision.fired, t, y), interpolant)
