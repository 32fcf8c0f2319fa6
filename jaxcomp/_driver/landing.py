"""Look for a crossing in an attempted step.

The field may end at a root, as a square root does at zero. Steps across that fail and shrink, until
the tangent line covers what is left.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.controller import Trial, resolution
from .._methods.curve import Curve
from .._tracing.switches import has_roots_of_state, is_defined_everywhere
from . import events, root_times, roots, switching, watching
from .attempt import Attempt
from .moves import curve_where, tangent_where
from .problem import FINAL_STOP, Problem, select, where_needed
from .state import Crossing, State, Stop
from .status import RUNNING

_TANGENT_ERROR = 1e-3  # in tolerances
_PART = 0.85  # of its speed, or of its distance, that a slowing margin must keep over a step


class Landing(NamedTuple):
    tried: Attempt  # judged again, in the light of what was found
    curve: Curve
    crossing: Crossing
    on_tangent: Array | None


def may_end_at_root(problem: Problem) -> bool:
    return problem.has_roots and not is_defined_everywhere(problem.field.program)


def land(
    problem: Problem, state: State, stop: Stop, t_end: Array, tried: Attempt, needs_curve: Array
) -> Landing:
    running = state.status == RUNNING
    trial = events.resolving_g(problem, state, tried.trial)
    accepted = running & problem.control.judge(state.pace, trial).accepted

    def curve_if(needed: Array) -> tuple[Curve, Array, Array]:
        """The curve, and where it is of use, and where the tangent line stands in for it."""
        curve = curve_where(accepted & needed, problem, state, t_end, tried.step.y)
        has_gap = accepted & needed & ~jnp.all(jnp.isfinite(curve.bulge), axis=(0, 1))
        usable = trial.usable & ~has_gap
        if not may_end_at_root(problem):
            return curve, usable, jnp.zeros_like(usable)
        usable &= ~(accepted & needed & _outruns_root(problem, state, t_end, curve))
        return tangent_where(running & ~usable, problem, state, curve), usable, running & ~usable

    if (watches_state := _watches_state(problem, state)) is not None:
        curve, usable, on_tangent = curve_if(needs_curve | watches_state)
        crossing = _search(problem, state, stop, t_end, curve, (accepted & usable) | on_tangent)
    else:
        has_failed = running & ~trial.usable & may_end_at_root(problem)
        crossing = _search(problem, state, stop, t_end, None, accepted | has_failed)
        curve, usable, on_tangent = curve_if(needs_curve | crossing.found)
    if may_end_at_root(problem):
        on_tangent = _is_close(on_tangent & crossing.found, problem, state, curve, crossing.t)
        trial = _as_exact(on_tangent, trial)
        tried = tried._replace(probe=select(on_tangent, state.probe, tried.probe))
    trial = trial._replace(usable=usable | on_tangent)
    verdict = problem.control.judge(state.pace, trial)
    tried = tried._replace(trial=tried.trial._replace(usable=trial.usable), verdict=verdict)
    crossing = select(verdict.accepted, crossing, Crossing.none(crossing.t, problem.num_margins))
    return Landing(tried, curve, crossing, on_tangent if may_end_at_root(problem) else None)


def _watches_state(problem: Problem, state: State) -> Array | None:
    """The lanes in which some margin depends on y. None if that is never so."""
    if problem.roots:
        return jnp.ones(state.t.shape, bool)
    if state.watch.switches and problem.modes_where(lambda switch: switch.on_state).any():
        return switching.watches_state(problem, state.watch.switches)
    return None


def _search(
    problem: Problem, state: State, stop: Stop, t_end: Array, curve: Curve | None, active: Array
) -> Crossing:
    problem, state, stop, t_end, curve = lax.stop_gradient((problem, state, stop, t_end, curve))
    margins = watching.margins_along(problem, state, curve)
    # Where round-off flips a margin back and forth, each try goes further to get clear of it.
    boost = jnp.where(
        t_end.dtype == jnp.float32, 1, 1 << 2 * jnp.maximum(state.watch.stalls - 2, 0)
    )
    rows = _rows(problem)
    crossing = roots.first_crossing(
        margins, rows, state.t, t_end, active, boost.astype(t_end.dtype)
    )
    # No mode is needed past the end, where the field need not even be defined.
    is_final = (stop.event == FINAL_STOP) & (crossing.t == stop.time)
    is_moot = is_final & ~jnp.any(crossing.crossed & rows.is_event, axis=0)
    crossing = select(is_moot, Crossing.none(t_end, problem.num_margins), crossing)
    if problem.derivative_order:
        return root_times.one_at_a_time(crossing)
    return crossing


def _rows(problem: Problem) -> roots.Rows:
    """A switch in time is landed on exactly, unless the field might be 0/0 right there."""
    is_risky = may_end_at_root(problem)
    steps_past = np.tile(problem.modes_where(lambda x: x.on_state or is_risky), (2, 1))
    is_event = np.arange(problem.num_margins)[:, None] < len(problem.roots)
    return roots.Rows(is_event, np.concatenate([is_event[: len(problem.roots)], steps_past]))


def _outruns_root(problem: Problem, state: State, t_end: Array, curve: Curve) -> Array:
    """Whether a margin slows down as it nears zero, as the level of a draining tank does.

    The time of such a root, and still more its derivative, rests on values far below the tolerance.
    So each step may only go a part of the way, where the root ends the solve or is differentiated.
    """
    is_adaptive = problem.control.scale(state.y) is not None
    matters = np.full((problem.num_margins, 1), problem.derivative_order > 0)
    for row, number in enumerate(problem.roots):
        matters[row] |= bool(problem.triggers[number].terminal)
    if not (is_adaptive and matters.any() and has_roots_of_state(problem.field.program)):
        return jnp.zeros(t_end.shape, bool)
    problem, state, t_end, curve = lax.stop_gradient((problem, state, t_end, curve))
    margins, tau = watching.margins_along(problem, state, curve), t_end - state.t
    ends = jnp.stack([state.t, t_end])
    (start, end), (fall, last_fall) = lax.map(lambda t: jax.jvp(margins, (t,), (-tau,)), ends)
    is_near = (start > 0) & (fall > 0.1 * start) & (fall < 50 * start)
    # An exponential decay slows too, but its tangent's root keeps its distance.
    reach, earlier = end * fall, start * last_fall
    closes_in = (
        (end <= 0) | (reach < _PART * earlier) | ((end < 0.1 * start) & (reach > 1.4 * earlier))
    )
    return jnp.any(matters & is_near & closes_in & (last_fall < _PART * fall), axis=0)


def _is_close(lanes: Array, problem: Problem, state: State, line: Curve, root: Array) -> Array:
    """Whether the tangent line is as good as the solution, as far as the root."""
    problem, state, line = lax.stop_gradient((problem, state, line))
    distance, eps = jnp.abs(root - state.t), jnp.finfo(root.dtype).eps

    def is_accurate() -> Array:
        t = (state.t + root) / 2
        turn = (
            problem.field_in(state.watch.held_modes)(t, line(t)) - (line.y_next - line.y) / line.tau
        )
        scale = problem.control.scale(state.y)
        allowed = 4 * eps * jnp.abs(state.y) + (0 if scale is None else _TANGENT_ERROR * scale)
        is_adjacent = distance <= 8 * resolution(root)
        return is_adjacent | jnp.all(distance * jnp.abs(turn) <= allowed, axis=0)

    # The error of derivatives is not known, so the line must also be short.
    reach = eps**0.4 * jnp.abs(root - problem.t0) + 8 * resolution(
        jnp.abs(root) + jnp.abs(line.tau)
    )
    return where_needed(lanes & (distance <= reach), is_accurate, jnp.zeros_like(lanes))


def _as_exact(lanes: Array, trial: Trial) -> Trial:
    error = None if trial.error is None else jnp.where(lanes, 0, trial.error)
    return trial._replace(y_next=jnp.where(lanes, trial.y, trial.y_next), error=error)
