"""The parts of an iteration: aim a step, interpolate across it, and find the segment it adds."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import Proposal, resolution
from .._methods.interpolant import Interpolant
from .._methods.method import Memory
from .._tracing.lanes import select
from .._tracing.rows import read_rows
from .._types import FlatState, Mask, Time
from .crossings import events, watching
from .crossings.root_times import with_derivatives
from .problem import FINAL_STOP, Problem
from .proposing import judge, method_at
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


def interpolant_where(
    needed: Mask, problem: Problem, state: State, t_end: Time, y: FlatState, memory: Memory = None
) -> Interpolant:
    """The interpolant across a step to `(t_end, y)`; only its chord if no lane needs it."""
    method, field = method_at(problem, state), problem.field_in(state.events.held_modes)
    tau, scale = t_end - state.t, lax.stop_gradient(problem.control.scale(state.y))

    def bulge() -> Array:
        step = state.t, state.y, tau, y
        found = method.interpolant(field, *step, scale, method.order, memory).bulge
        if not problem.derivative_order or problem.save_times is None:
            return found
        return jnp.where(tau == 0, _taylor_terms(problem, state, len(found)), found)

    flat = jnp.zeros((method.interpolant_terms(method.order), *y.shape), y.dtype)
    return Interpolant(state.t, tau, state.y, y, lax.cond(jnp.any(needed), bulge, lambda: flat))


def _taylor_terms(problem: Problem, state: State, count: int) -> Array:
    """Of the solution, as far as the derivatives need them, and zeros after that."""
    field, point = problem.field_in(state.events.held_modes), (state.t, state.y)
    terms = [field(*point)]
    if min(problem.derivative_order, count) > 1:
        terms.append(jax.jvp(field, point, (jnp.ones_like(state.t), terms[0]))[1] / 2)
    return jnp.stack(terms + [jnp.zeros_like(state.y)] * (count - len(terms)))


def with_interpolant(
    problem: Problem, state: State, proposal: Proposal, needed: Mask
) -> tuple[Proposal, Interpolant]:
    """An implicit step is of no use if the iteration for its interpolant diverges."""
    needed &= (state.status == RUNNING) & judge(problem, state, proposal)[0]
    end = proposal.t_end, proposal.y_next, proposal.memory
    interpolant = interpolant_where(needed, problem, state, *end)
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
