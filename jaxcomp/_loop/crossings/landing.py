"""Look for a crossing in a proposed step."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ..._control.controller import Proposal
from ..._methods.interpolant import Interpolant
from ..._tracing.lanes import select
from ..._types import Mask, Time
from ..problem import FINAL_STOP, Problem
from ..proposing import judge
from ..state import Crossing, State, Stop
from ..status import RUNNING
from ..stepping import interpolant_of
from . import edges, events, grazing, root_times, roots, switching, watching
from .edges import may_end_at_root


def land(
    problem: Problem, state: State, stop: Stop, proposal: Proposal, needs_interpolant: Mask
) -> tuple[Proposal, Interpolant, Crossing, Mask | None]:
    """The amended proposal, its interpolant and crossing, and where it follows the tangent line."""
    t_end, running = proposal.t_end, state.status == RUNNING
    proposal = events.resolving_g(problem, state, proposal)
    accepted = running & judge(problem, state, proposal)[0]

    def interpolant_if(needed: Mask) -> tuple[Interpolant, Mask, Mask]:
        """The interpolant, where it is of use, and where the tangent line has taken its place."""
        needed &= accepted
        interpolant = interpolant_of(needed, problem, state, proposal)
        usable = proposal.usable & ~(needed & interpolant.has_gap)
        if not may_end_at_root(problem):
            return interpolant, usable, jnp.zeros_like(usable)
        usable &= ~(needed & edges.outruns_root(problem, state, t_end, interpolant))
        has_failed = running & ~usable
        return edges.tangent_where(has_failed, problem, state, interpolant), usable, has_failed

    if (watches_state := _watches_state(problem, state)) is not None:
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | watches_state)
        end = jnp.where(on_tangent, edges.tangent_end(problem, state, stop, t_end), t_end)
        crossing = _search(problem, state, stop, end, interpolant, (accepted & usable) | on_tangent)
    else:
        has_failed = running & ~proposal.usable & may_end_at_root(problem)
        crossing = _search(problem, state, stop, t_end, None, accepted | has_failed)
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | crossing.found)
    if not may_end_at_root(problem):
        return proposal._replace(usable=usable), interpolant, crossing, None
    on_tangent = edges.is_close(
        on_tangent & crossing.found, problem, state, interpolant, crossing.t
    )
    proposal = edges.as_exact(on_tangent, proposal._replace(usable=usable))
    return proposal, interpolant, crossing, on_tangent


def _watches_state(problem: Problem, state: State) -> Array | None:
    """The lanes in which some margin depends on y. None if that is never so."""
    if problem.roots:
        return jnp.ones(state.t.shape, bool)
    if state.events.switches and problem.modes_where(lambda switch: switch.on_state).any():
        return switching.watches_state(problem, state.events.switches)
    return None


def _search(
    problem: Problem,
    state: State,
    stop: Stop,
    t_end: Time,
    interpolant: Interpolant | None,
    active: Mask,
) -> Crossing:
    problem, state, stop, t_end, interpolant = lax.stop_gradient(
        (problem, state, stop, t_end, interpolant)
    )
    margins = watching.margins_along(problem, state, interpolant)
    rows, boost = _rows(problem), watching.boost(state.events, t_end)
    crossing = roots.first_crossing(margins, rows, state.t, t_end, active, boost)
    # No mode is needed past the end, where the field need not even be defined.
    is_final = (stop.event == FINAL_STOP) & (crossing.t == stop.time)
    is_moot = is_final & ~jnp.any(crossing.crossed & rows.is_event, axis=0)
    crossing = select(is_moot, Crossing.none(t_end, problem.num_margins), crossing)
    if interpolant is not None and problem.modes_where(lambda switch: switch.on_state).any():
        crossing = grazing.with_dead_bands(problem, state, interpolant, crossing)
    if not problem.derivative_order:
        return crossing
    is_instant = watching.is_instant(state.t, t_end, crossing)
    return root_times.one_at_a_time(crossing, is_instant, rows.is_event)


def _rows(problem: Problem) -> roots.Rows:
    """A switch in time is landed on exactly, unless the field might be 0/0 right there."""
    is_risky = may_end_at_root(problem)
    of_events = [True] * len(problem.roots)
    steps_past = problem.by_margin(of_events, lambda switch: switch.on_state or is_risky)
    return roots.Rows(problem.by_margin(of_events, lambda switch: False), steps_past)
