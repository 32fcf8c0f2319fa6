"""Reverse mode: pull cotangents back through the accepted steps, one at a time."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._loop import loop, saving
from .._loop.crossings.edges import may_end_at_root, tangent_where
from .._loop.interpolating import interpolant_where, state_at
from .._loop.probe import Probe
from .._loop.problem import Problem, leaves_at, with_leaves
from .._loop.proposing import step_to
from .._loop.saving import Trajectory
from .._loop.state import Crossing, Decision, Segment, State
from .._loop.status import RUNNING, Status
from .._loop.stepping import cut_short, next_stop, segment_to
from .._loop.update import first_state
from .._methods.interpolant import Interpolant
from .._tracing.rows import read_rows, with_rows
from .._types import FlatState, Mask, Time
from .checkpoints import reverse_loop
from .cotangents import (
    Cotangents,
    Pullback,
    accumulate,
    gathered,
    is_in_step,
    masked,
    seed,
    stand_in,
)

_MEMORY = 4 << 20
_Saving = tuple[Cotangents, Interpolant | None, Mask]


def pull_back(
    probe: Probe | None, problem: Problem, positions: tuple[int, ...], given: Trajectory
) -> list[Array]:
    """The cotangents of the problem's leaves at `positions`."""
    pullback = Pullback.of(problem, positions, given)

    def advance(carry: tuple[State, Decision]) -> tuple[State, Decision]:
        return loop.iterate(problem, carry[0], probe)[:2]

    found = reverse_loop(
        lambda carry: jnp.any(carry[0].status == RUNNING),
        advance,
        _first(problem, probe),
        lambda last: seed(pullback, last[0]),
        lambda carry, later, found: _retreat(pullback, carry[0], later[1], found),
        _MEMORY if problem.target.has_spare_memory else 0,
    )
    return gathered(pullback, found, positions)


def _first(problem: Problem, probe: Probe | None) -> tuple[State, Decision]:
    """The first state, with a blank for the decision that led to it."""
    state = first_state(problem, probe)
    no, zero = state.started, jnp.zeros_like(state.t)
    crossing = Crossing.none(zero, problem.num_margins) if problem.has_roots else None
    on_tangent = no if may_end_at_root(problem) else None
    fired = (no,) * len(problem.events)
    return state, Decision(no, zero, no, crossing, on_tangent, fired, state.memory)


def _retreat(pullback: Pullback, state: State, decision: Decision, found: Cotangents) -> Cotangents:
    live = decision.accepted & found.counted
    return lax.cond(
        jnp.any(live), lambda: _through_step(pullback, state, decision, live, found), lambda: found
    )


def _through_step(
    pullback: Pullback, state: State, decision: Decision, live: Mask, found: Cotangents
) -> Cotangents:
    stop = next_stop(pullback.problem, state.next_stop)
    needs_interpolant = live & _needs_interpolant(pullback.problem, state, decision, found)
    problem, (state_in, decision_in, stop_time) = stand_in(
        pullback, live, (state, decision, stop.time)
    )

    def replay(
        t: Time, y: FlatState, stop_time: Time, params: list[Array]
    ) -> tuple[Time, FlatState, Interpolant | None, saving.Logs]:
        varied, start = (
            with_leaves(problem, pullback.positions, params),
            state_in._replace(t=t, y=y),
        )
        t_end = jnp.where(decision_in.at_stop, stop_time, decision_in.t_end)
        segment = _replayed(varied, start, decision_in, t_end, needs_interpolant)
        return (
            segment.t,
            segment.y_after_jumps,
            segment.interpolant,
            saving.log_entries(varied, segment),
        )

    inputs = state_in.t, state_in.y, stop_time, leaves_at(problem, pullback.positions)
    (t_next, _, interpolant, entries), pull = jax.vjp(replay, *inputs)
    rows = saving.log_rows(entries, state, decision, t_next)
    of_entries = jax.tree.map(_read_logged, pullback.given.logs, rows)
    found, of_interpolant = _through_saves(
        pullback._replace(problem=problem), state, live, interpolant, found
    )
    of_results = masked(live, (found.t, found.y, of_interpolant, of_entries))
    t, y, of_stop, params = pull(of_results)
    stop_row = jnp.where(
        live & decision.at_stop & (stop.status == Status.SUCCESS), state.next_stop, -1
    )
    return found._replace(
        t=jnp.where(live, t, found.t),
        y=jnp.where(live, y, found.y),
        params=accumulate(live, found.params, params),
        stop_times=with_rows(
            found.stop_times, stop_row, read_rows(found.stop_times, stop_row) + of_stop
        ),
    )


def _replayed(
    problem: Problem, state: State, decision: Decision, t_end: Time, needs_interpolant: Mask
) -> Segment:
    # A step that the tangent line replaced would send its NaN into the cotangents.
    t_step = (
        t_end if decision.on_tangent is None else jnp.where(decision.on_tangent, state.t, t_end)
    )
    state = state._replace(memory=problem.method.to_repeat(decision.memory))
    (y, _, memory, *_), interpolant = step_to(problem, state, t_step), None
    if problem.has_roots or problem.dense or problem.save_times is not None:
        interpolant = interpolant_where(
            needs_interpolant, problem, state, t_step, y, memory
        )._replace(tau=t_end - state.t)
        if decision.on_tangent is not None:
            interpolant = tangent_where(decision.on_tangent, problem, state, interpolant)
    return segment_to(
        problem, decision, *cut_short(problem, state, decision, t_end, y, interpolant), interpolant
    )


def _needs_interpolant(
    problem: Problem, state: State, decision: Decision, found: Cotangents
) -> Array:
    needed = jnp.full(state.t.shape, problem.dense)
    if decision.crossing is not None:
        needed |= decision.crossing.found
    if found.pending_saves is not None:
        needed |= is_in_step(problem, state, found.pending_saves)
    return needed


def _through_saves(
    pullback: Pullback, state: State, live: Mask, interpolant: Interpolant | None, found: Cotangents
) -> tuple[Cotangents, Interpolant | None]:
    problem, saves, given = pullback.problem, pullback.problem.save_times, pullback.given.ys
    of_interpolant = jax.tree.map(jnp.zeros_like, interpolant)
    if saves is None or interpolant is None or given is None:
        return found, of_interpolant

    def saved(t: Time, interpolant: Interpolant, params: list[Array]) -> Array:
        varied, inside = (
            with_leaves(problem, pullback.positions, params),
            saving.within(interpolant, t),
        )
        return varied.observed(t, state_at(varied, state, interpolant, inside))

    def pull_one(carry: _Saving) -> _Saving:
        found, of_interpolant, due = carry
        assert found.pending_saves is not None
        index, pending = found.pending_saves - 1, found.pending_saves - due
        t = jnp.where(due, read_rows(saves.ts, index), interpolant.t)
        _, pull = jax.vjp(saved, t, interpolant, leaves_at(problem, pullback.positions))
        of_t, more, params = pull(masked(due, read_rows(given, read_rows(saves.rows, index))))
        found = found._replace(
            params=accumulate(due, found.params, params),
            save_times=with_rows(found.save_times, jnp.where(due, index, -1), of_t),
            pending_saves=pending,
        )
        still_due = due & is_in_step(problem, state, pending)
        return found, accumulate(due, of_interpolant, more), still_due

    start = found, of_interpolant, live & is_in_step(problem, state, found.pending_saves)  # type: ignore[arg-type]
    return lax.while_loop(lambda carry: jnp.any(carry[2]), pull_one, start)[:2]


def _read_logged(table: Array, row: Array) -> Array:
    return jnp.where((row >= 0) & (row < len(table)), read_rows(table, row), 0)
