"""Look for a crossing in a proposed step."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ..._control.controller import Proposal
from ..._methods.interpolant import Interpolant
from ..._plan.plan import Plan
from ..._system.status import RUNNING
from ..._system.system import FINAL_STOP, System
from ..._tracing.lanes import select
from ..._types import Mask, Time
from .. import cusps
from ..proposing import judge
from ..state import Crossing, State, Stop
from ..stepping import interpolant_of
from . import edges, events, grazing, root_times, roots, switching, watching
from .edges import may_end_at_root


def land(
    system: System,
    plan: Plan,
    state: State,
    stop: Stop,
    proposal: Proposal,
    needs_interpolant: Mask,
) -> tuple[Proposal, Interpolant, Crossing, Mask | None]:
    """Search a step for its first crossing.

    Return the amended proposal, its interpolant and crossing, and the lanes on the tangent line.
    """
    t_end, running = proposal.t_end, state.status == RUNNING
    proposal = events.resolving_g(system, plan, state, proposal)
    accepted = running & judge(plan, state, proposal)[0]
    is_brief = cusps.is_brief(plan, state.t, t_end) if plan.passes_cusps else False

    def interpolant_if(needed: Mask) -> tuple[Interpolant, Mask, Mask]:
        """Return the interpolant, where it is of use, and where the tangent line replaces it."""
        needed &= accepted
        interpolant = interpolant_of(needed, system, plan, state, proposal)
        usable = proposal.usable & ~(needed & interpolant.has_gap)
        if not may_end_at_root(system, plan):
            return interpolant, usable, jnp.zeros_like(usable)
        usable &= ~(needed & edges.outruns_root(system, plan, state, t_end, interpolant))
        on_line = running & (~usable | is_brief)
        return edges.tangent_where(on_line, system, plan, state, interpolant), usable, on_line

    if (watches_state := _watches_state(system, state)) is not None:
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | watches_state)
        end = jnp.where(on_tangent, edges.tangent_end(system, state, stop, t_end), t_end)
        active = (accepted & usable) | on_tangent
        crossing = _search(system, plan, state, stop, end, interpolant, active)
    else:
        has_failed = running & ~proposal.usable & may_end_at_root(system, plan)
        crossing = _search(system, plan, state, stop, t_end, None, accepted | has_failed)
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | crossing.found)
    if not may_end_at_root(system, plan):
        return proposal._replace(usable=usable), interpolant, crossing, None
    on_tangent &= crossing.found
    usable &= ~on_tangent
    on_tangent = edges.is_close(on_tangent, system, plan, state, interpolant, crossing.t)
    proposal = edges.as_exact(on_tangent, proposal._replace(usable=usable))
    return proposal, interpolant, crossing, on_tangent


def _watches_state(system: System, state: State) -> Array | None:
    """Return the lanes in which some margin depends on y, or None if that is never so."""
    if system.event_functions:
        return jnp.ones(state.t.shape, bool)
    if state.events.switches and system.modes_where(lambda switch: switch.on_state).any():
        return switching.watches_state(system, state.events.switches)
    return None


def _search(
    system: System,
    plan: Plan,
    state: State,
    stop: Stop,
    t_end: Time,
    interpolant: Interpolant | None,
    active: Mask,
) -> Crossing:
    system, state, interpolant = lax.stop_gradient((system, state, interpolant))
    stop, t_end = lax.stop_gradient((stop, t_end))
    margins = watching.margins_along(system, plan, state, interpolant)
    rows, boost = _rows(system, plan), watching.boost(state.events, t_end)
    crossing = roots.first_crossing(margins, rows, state.t, t_end, active, boost)
    # No mode is needed past the end, where the field need not even be defined.
    is_final = (stop.event == FINAL_STOP) & (crossing.t == stop.time)
    is_moot = is_final & ~jnp.any(crossing.crossed & rows.is_event, axis=0)
    crossing = select(is_moot, Crossing.none(t_end, system.num_margins), crossing)
    if interpolant is not None and system.modes_where(lambda switch: switch.on_state).any():
        crossing = grazing.with_dead_bands(system, state, interpolant, crossing)
    if not plan.derivative_order:
        return crossing
    is_instant = watching.is_instant(state.t, t_end, crossing)
    return root_times.one_at_a_time(crossing, is_instant, rows.is_event)


def _rows(system: System, plan: Plan) -> roots.Rows:
    """Say what a tie means for each margin.

    A switch in time is landed on exactly, unless the field might be 0/0 right there.
    """
    is_risky = may_end_at_root(system, plan)
    of_events = [True] * len(system.event_functions)
    steps_past = system.by_margin(of_events, lambda switch: switch.on_state or is_risky)
    return roots.Rows(system.by_margin(of_events, lambda switch: False), steps_past)
