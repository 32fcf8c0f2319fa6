"""Look for a crossing in an attempted step."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._methods.interpolant import Interpolant
from ..attempt import Attempt
from ..moves import interpolant_where
from ..problem import FINAL_STOP, Problem, select
from ..state import Crossing, State, Stop
from ..status import RUNNING
from . import edges, events, root_times, roots, switching, watching
from .edges import may_end_at_root


class Landing(NamedTuple):
    tried: Attempt  # judged again, in the light of what was found
    interpolant: Interpolant
    crossing: Crossing
    on_tangent: Array | None


def land(
    problem: Problem,
    state: State,
    stop: Stop,
    t_end: Array,
    tried: Attempt,
    needs_interpolant: Array,
) -> Landing:
    running = state.status == RUNNING
    trial = events.resolving_g(problem, state, tried.trial)
    accepted = running & problem.control.judge(state.pace, trial).accepted

    def interpolant_if(needed: Array) -> tuple[Interpolant, Array, Array]:
        """The interpolant, and where it is of use, and where the tangent line stands in for it."""
        interpolant = interpolant_where(accepted & needed, problem, state, t_end, tried.step.y)
        has_gap = accepted & needed & ~jnp.all(jnp.isfinite(interpolant.bulge), axis=(0, 1))
        usable = trial.usable & ~has_gap
        if not may_end_at_root(problem):
            return interpolant, usable, jnp.zeros_like(usable)
        usable &= ~(accepted & needed & edges.outruns_root(problem, state, t_end, interpolant))
        has_failed = running & ~usable
        return edges.tangent_where(has_failed, problem, state, interpolant), usable, has_failed

    if (watches_state := _watches_state(problem, state)) is not None:
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | watches_state)
        end = jnp.where(on_tangent, edges.tangent_end(problem, state, stop, t_end), t_end)
        crossing = _search(problem, state, stop, end, interpolant, (accepted & usable) | on_tangent)
    else:
        has_failed = running & ~trial.usable & may_end_at_root(problem)
        crossing = _search(problem, state, stop, t_end, None, accepted | has_failed)
        interpolant, usable, on_tangent = interpolant_if(needs_interpolant | crossing.found)
    if may_end_at_root(problem):
        on_tangent = edges.is_close(
            on_tangent & crossing.found, problem, state, interpolant, crossing.t
        )
        trial = edges.as_exact(on_tangent, trial)
        tried = tried._replace(probe=select(on_tangent, state.probe, tried.probe))
    trial = trial._replace(usable=usable | on_tangent)
    verdict = problem.control.judge(state.pace, trial)
    tried = tried._replace(trial=tried.trial._replace(usable=trial.usable), verdict=verdict)
    crossing = select(verdict.accepted, crossing, Crossing.none(crossing.t, problem.num_margins))
    return Landing(tried, interpolant, crossing, on_tangent if may_end_at_root(problem) else None)


def _watches_state(problem: Problem, state: State) -> Array | None:
    """The lanes in which some margin depends on y. None if that is never so."""
    if problem.roots:
        return jnp.ones(state.t.shape, bool)
    if state.watch.switches and problem.modes_where(lambda switch: switch.on_state).any():
        return switching.watches_state(problem, state.watch.switches)
    return None


def _search(
    problem: Problem,
    state: State,
    stop: Stop,
    t_end: Array,
    interpolant: Interpolant | None,
    active: Array,
) -> Crossing:
    problem, state, stop, t_end, interpolant = lax.stop_gradient(
        (problem, state, stop, t_end, interpolant)
    )
    margins = watching.margins_along(problem, state, interpolant)
    rows, boost = _rows(problem), watching.boost(state.watch, t_end)
    crossing = roots.first_crossing(margins, rows, state.t, t_end, active, boost)
    # No mode is needed past the end, where the field need not even be defined.
    is_final = (stop.event == FINAL_STOP) & (crossing.t == stop.time)
    is_moot = is_final & ~jnp.any(crossing.crossed & rows.is_event, axis=0)
    crossing = select(is_moot, Crossing.none(t_end, problem.num_margins), crossing)
    if problem.derivative_order:
        is_instant = watching.is_instant(state.t, t_end, crossing)
        return root_times.one_at_a_time(crossing, is_instant, rows.is_event)
    return crossing


def _rows(problem: Problem) -> roots.Rows:
    """A switch in time is landed on exactly, unless the field might be 0/0 right there."""
    is_risky = may_end_at_root(problem)
    events = [True] * len(problem.roots)
    steps_past = problem.by_margin(events, lambda switch: switch.on_state or is_risky)
    return roots.Rows(problem.by_margin(events, lambda switch: False), steps_past)
