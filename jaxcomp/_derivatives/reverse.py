"""Reverse mode: pull cotangents back through the accepted steps, one at a time."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._loop import loop, saving
from .._loop.attempt import step_to
from .._loop.crossings.edges import may_end_at_root, tangent_where
from .._loop.moves import arrive, cut_short, interpolant_where, next_stop
from .._loop.probe import Probe
from .._loop.problem import Problem, leaves_at, with_leaves
from .._loop.saving import Smooth
from .._loop.state import Arrival, Crossing, Move, State
from .._loop.status import RUNNING, Status
from .._loop.update import first_state
from .._methods.interpolant import Interpolant
from .._tracing.rows import read_rows, with_rows
from .checkpoints import reverse_loop
from .cotangents import Cotangents, Pullback, accumulate, is_spoiled, masked, seed, spoil


def pull_back(
    problem: Problem, probe: Probe | None, positions: tuple[int, ...], given: Smooth
) -> list[Array]:
    """The cotangents of the problem's leaves at `positions`."""
    numbered = jax.tree.unflatten(jax.tree.structure(problem), range(len(jax.tree.leaves(problem))))
    of_functions = jax.tree.leaves(_functions(numbered))
    task = Pullback(problem, tuple(p for p in positions if p in of_functions), given)

    def advance(carry: tuple[State, Move]) -> tuple[State, Move]:
        return loop.iterate(problem, carry[0], probe)[:2]

    (last, _), found = reverse_loop(
        lambda carry: jnp.any(carry[0].status == RUNNING),
        advance,
        _first(problem, probe),
        lambda last: seed(task, last[0]),
        lambda carry, later, found: _retreat(task, carry[0], later[1], found),
    )
    by_position = dict(zip(task.positions, found.params, strict=True))
    by_position |= {
        numbered.t0: found.t,
        numbered.y0: found.y,
        numbered.stop_times: found.stop_times,
    }
    if numbered.save_times is not None:
        by_position[numbered.save_times.ts] = found.save_times
    leaves, spoiled = jax.tree.leaves(problem), is_spoiled(task, last)
    results = [by_position.get(p, jnp.zeros_like(leaves[p])) for p in positions]
    return [spoil(x, spoiled) for x in results]


def _functions(problem: Problem) -> Any:
    return problem.field, problem.switches, problem.method, problem.triggers, problem.observe


def _first(problem: Problem, probe: Probe | None) -> tuple[State, Move]:
    """The first state, with a blank for the move that led to it."""
    state = first_state(problem, probe)
    no, zero = state.started, jnp.zeros_like(state.t)
    crossing = Crossing.none(zero, problem.num_margins) if problem.has_roots else None
    on_tangent = no if may_end_at_root(problem) else None
    return state, Move(no, zero, no, crossing, on_tangent, (no,) * len(problem.triggers))


def _retreat(task: Pullback, state: State, move: Move, found: Cotangents) -> Cotangents:
    live = move.accepted & found.counted
    return lax.cond(
        jnp.any(live), lambda: _through_step(task, state, move, live, found), lambda: found
    )


def _through_step(
    task: Pullback, state: State, move: Move, live: Array, found: Cotangents
) -> Cotangents:
    stop = next_stop(task.problem, state.next_stop)
    needs_interpolant = live & _needs_interpolant(task.problem, state, move, found)
    problem, state_in, move_in, stop_time = _stand_in(task, live, (state, move, stop.time))

    def replay(t: Array, y: Array, stop_time: Array, params: list[Array]) -> Any:
        varied, start = with_leaves(problem, task.positions, params), state_in._replace(t=t, y=y)
        t_end = jnp.where(move_in.at_stop, stop_time, move_in.t_end)
        arrival = _replayed(varied, start, move_in, t_end, needs_interpolant)
        return (
            arrival.t,
            arrival.y_after_jumps,
            arrival.interpolant,
            saving.log_entries(varied, arrival),
        )

    inputs = state_in.t, state_in.y, stop_time, leaves_at(problem, task.positions)
    (t_next, _, interpolant, entries), pull = jax.vjp(replay, *inputs)
    rows = saving.log_rows(entries, state, move, t_next)
    of_entries = jax.tree.map(_read_logged, task.given.logs, rows)
    found, of_interpolant = _through_saves(
        task._replace(problem=problem), state, live, interpolant, found
    )
    of_results = masked(live, (found.t, found.y, of_interpolant, of_entries))
    t, y, of_stop, params = pull(of_results)
    stop_row = jnp.where(live & move.at_stop & (stop.status == Status.SUCCESS), state.next_stop, -1)
    return found._replace(
        t=jnp.where(live, t, found.t),
        y=jnp.where(live, y, found.y),
        params=accumulate(live, found.params, params),
        stop_times=with_rows(
            found.stop_times, stop_row, read_rows(found.stop_times, stop_row) + of_stop
        ),
    )


def _replayed(
    problem: Problem, state: State, move: Move, t_end: Array, needs_interpolant: Array
) -> Arrival:
    # A step that the tangent line replaced would send its NaN into the cotangents.
    t_step = t_end if move.on_tangent is None else jnp.where(move.on_tangent, state.t, t_end)
    y, interpolant = step_to(problem, state, t_step).y, None
    if problem.has_roots or problem.dense or problem.save_times is not None:
        interpolant = interpolant_where(needs_interpolant, problem, state, t_step, y)._replace(
            tau=t_end - state.t
        )
        if move.on_tangent is not None:
            interpolant = tangent_where(move.on_tangent, problem, state, interpolant)
    return arrive(
        problem, move, *cut_short(problem, state, move, t_end, y, interpolant), interpolant
    )


def _needs_interpolant(problem: Problem, state: State, move: Move, found: Cotangents) -> Array:
    needed = jnp.full(state.t.shape, problem.dense)
    if move.crossing is not None:
        needed |= move.crossing.found
    if found.pending_saves is not None:
        needed |= _is_in_step(problem, state, found.pending_saves)
    return needed


def _is_in_step(problem: Problem, state: State, pending: Array) -> Array:
    """Whether the latest of the pending save times belongs to the step from `state`."""
    assert problem.save_times is not None
    ahead = problem.direction * (read_rows(problem.save_times.ts, pending - 1) - state.t_saved) > 0
    return (pending > 0) & (ahead | ~state.started)


def _through_saves(
    task: Pullback, state: State, live: Array, interpolant: Interpolant | None, found: Cotangents
) -> tuple[Cotangents, Interpolant | None]:
    problem, saves, given = task.problem, task.problem.save_times, task.given.ys
    of_interpolant = jax.tree.map(jnp.zeros_like, interpolant)
    if saves is None or interpolant is None or given is None:
        return found, of_interpolant

    def saved(t: Array, interpolant: Interpolant, params: list[Array]) -> Array:
        return with_leaves(problem, task.positions, params).observed(
            t, saving.on_interpolant(interpolant, t)
        )

    def pull_one(carry: Any) -> Any:
        found, of_interpolant, due = carry
        index = found.pending_saves - 1
        t = jnp.where(due, read_rows(saves.ts, index), interpolant.t)
        _, pull = jax.vjp(saved, t, interpolant, leaves_at(problem, task.positions))
        of_t, more, params = pull(masked(due, read_rows(given, read_rows(saves.rows, index))))
        found = found._replace(
            params=accumulate(due, found.params, params),
            save_times=with_rows(found.save_times, jnp.where(due, index, -1), of_t),
            pending_saves=found.pending_saves - due,
        )
        still_due = due & _is_in_step(problem, state, found.pending_saves)
        return found, accumulate(due, of_interpolant, more), still_due

    start = found, of_interpolant, live & _is_in_step(problem, state, found.pending_saves)  # type: ignore[arg-type]
    return lax.while_loop(lambda carry: jnp.any(carry[2]), pull_one, start)[:2]


def _stand_in(task: Pullback, live: Array, values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Let a live lane stand in for the others, where their NaN would reach a shared parameter."""
    problem = task.problem
    if all(x.shape[-1] == len(live) for x in leaves_at(problem, task.positions)):
        return problem, *values
    donor = jnp.max(jnp.where(live, jnp.arange(len(live)), 0))

    def replaced(x: Array) -> Array:
        if x.shape[-1] < len(live):
            return x
        return jnp.where(live, x, lax.dynamic_slice_in_dim(x, donor, 1, axis=-1))

    functions, values = jax.tree.map(replaced, (_functions(problem), values))
    names = ("field", "switches", "method", "triggers", "observe")
    return problem.replace(**dict(zip(names, functions, strict=True))), *values


def _read_logged(table: Array, row: Array) -> Array:
    return jnp.where((row >= 0) & (row < len(table)), read_rows(table, row), 0)
