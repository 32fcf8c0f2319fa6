"""Carry the cotangents back across each forward step, in as many steps as their error asks for.

The solution goes back beside them. That is unstable, so it starts afresh at the end of each forward
step. Once a backward step has been rejected, every one starts from a state found forwards.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._loop import interrupt, loop
from ..._loop.saving import Tape
from ..._loop.state import State
from ..._loop.update import first_state
from ..._plan.plan import Plan
from ..._system.status import RUNNING, Status
from ..._system.system import SAVE_TIMES, STOP_TIMES, Parameters, System
from ..._tracing.lanes import select, where_needed
from ..._tracing.rows import read_rows, with_rows
from ..._types import FlatState, Mask, Time
from ..checkpoints import reverse_loop
from ..cotangents import (
    Cotangents,
    Pullback,
    accumulate,
    gathered,
    is_in_step,
    masked,
    seed,
    stand_in,
)
from .attempts import Adjoint, Point, Stretch, attempt
from .judging import Sizes


def pull_back_adjoint(pullback: Pullback, tape: Tape | None) -> Parameters:
    """Return the cotangents of the pulled parameters."""
    system, plan, pulled, _ = pullback
    first = first_state(system, plan, None)

    def at_end(last: State) -> Adjoint:
        found = seed(pullback, last)
        if STOP_TIMES in pulled:
            reaches = last.status == Status.SUCCESS
            of_t1 = jnp.where(reaches, found.t + _rate(system, plan, last, found.y), 0)
            found = found._replace(stop_times=found.stop_times.at[-1].set(of_t1))
        sizes, attempts = Sizes(jnp.zeros_like(found.y), found.params), jnp.zeros_like(last.status)
        return Adjoint(found, sizes, jnp.full_like(last.t, jnp.inf), attempts)

    def retreat(state: State, later: State, adjoint: Adjoint) -> Adjoint:
        live = adjoint.found.counted & _is_unfinished(system, state, later.t, adjoint.found)
        return _across(pullback, Stretch(state, later.t, later.y, live), adjoint)

    def is_running(state: State) -> Array:
        return jnp.any(state.status == RUNNING)

    advance = _advancing(system, plan, tape)
    found = reverse_loop(is_running, advance, first, at_end, retreat, plan).found
    of_t0 = jnp.where(found.counted, -_rate(system, plan, first, found.y), 0)
    return gathered(pullback, found._replace(t=of_t0))


def _rate(system: System, plan: Plan, state: State, cotangent: FlatState) -> Array:
    slope = plan.field(system, state.events.held_modes)(state.t, state.y)
    return jnp.sum(cotangent * slope, axis=0)


def _advancing(system: System, plan: Plan, tape: Tape | None) -> Callable[[State], State]:
    """Return the forward step, which only reads the solve's tape if that holds all its steps."""

    def iterate(state: State) -> State:
        return loop.iterate(system, plan, state, None)[0]

    if tape is None or (ending := system.ending) is None:
        return iterate

    def replay(state: State) -> State:
        t, y = (read_rows(x, state.num_steps) for x in tape)
        status = jnp.where(t == ending.t, ending.status, state.status)
        steps, started = state.num_steps + 1, jnp.ones_like(state.started)
        after = state._replace(t=t, y=y, status=status, num_steps=steps, started=started)
        return select(state.status == RUNNING, after, state)

    is_whole = jnp.all(jnp.any(tape[0] == ending.t, axis=0) & (ending.status == Status.SUCCESS))
    return lambda state: lax.cond(is_whole, replay, iterate, state)


def _is_unfinished(system: System, start: State, t: Time, found: Cotangents) -> Mask:
    if found.pending_saves is None:
        return t != start.t
    return (t != start.t) | is_in_step(system, start, found.pending_saves)


def _across(pullback: Pullback, stretch: Stretch, adjoint: Adjoint) -> Adjoint:
    """Go back across one forward step, with a halt at each of its save times."""
    pullback, (start, t_end, y_end) = stand_in(pullback, stretch.live, stretch[:3])
    (system, plan, *_), stretch = pullback, Stretch(start, t_end, y_end, stretch.live)
    field = plan.field(system, start.events.held_modes)

    def going(t: Time, adjoint: Adjoint) -> Mask:
        has_budget = adjoint.attempts < plan.max_steps
        return stretch.live & has_budget & _is_unfinished(system, start, t, adjoint.found)

    def go_back(carry: Point) -> Point:
        t, y, adjoint = carry

        def inside() -> FlatState:
            return plan.method.advance(field, None, start.t, start.y, t - start.t)

        lanes = going(t, adjoint)
        y = where_needed((t != t_end) & jnp.isfinite(adjoint.length), inside, y)
        if system.saving.times is None:
            return attempt(pullback, stretch, lanes, t, y, start.t, adjoint)
        found = _with_saves(pullback, start, lanes, t, y, adjoint.found)
        assert found.pending_saves is not None
        previous = read_rows(system.saving.times.ts, found.pending_saves - 1)
        goal = jnp.where(is_in_step(system, start, found.pending_saves), previous, start.t)
        adjoint, lanes = adjoint._replace(found=found), lanes & (goal != t)
        step = functools.partial(attempt, pullback, stretch, lanes, t, y, goal, adjoint)
        return lax.cond(jnp.any(lanes), step, lambda: (t, y, adjoint))

    first = t_end, y_end, adjoint
    *_, adjoint = interrupt.while_loop(lambda c: jnp.any(going(c[0], c[2])), go_back, first)
    spoiled = adjoint.found.spoiled | (adjoint.attempts >= plan.max_steps)
    return adjoint._replace(found=adjoint.found._replace(spoiled=spoiled))


def _with_saves(
    pullback: Pullback, start: State, lanes: Mask, t: Time, y: FlatState, found: Cotangents
) -> Cotangents:
    """Take in the cotangent of one value that was saved at t, if there is one."""
    system, plan, *_ = pullback
    saves, given = system.saving.times, pullback.given.ys
    assert saves is not None and given is not None and found.pending_saves is not None
    index = found.pending_saves - 1
    due = lanes & is_in_step(system, start, index + 1) & (read_rows(saves.ts, index) == t)

    def saved(t: Time, y: FlatState, params: Parameters) -> Array:
        return system.with_parameters(params).saving.observed(t, y)

    cotangent = masked(due, read_rows(given, read_rows(saves.rows, index)))
    of_t, of_y, params = jax.vjp(saved, t, y, pullback.params)[1](cotangent)
    if SAVE_TIMES in pullback.pulled and found.save_times is not None:
        of_t += _rate(system, plan, start._replace(t=t, y=y), of_y)
        of_times = with_rows(found.save_times, jnp.where(due, index, -1), of_t)
        found = found._replace(save_times=of_times)
    if system.saving.observe is not None:
        found = found._replace(params=accumulate(due, found.params, params))
    return found._replace(y=accumulate(due, found.y, of_y), pending_saves=index + 1 - due)
