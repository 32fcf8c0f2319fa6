"""Carry the cotangents back across each forward step, in as many steps as their error asks for.

The solution goes back beside them. That is unstable, so every backward step starts from a state
that a forward step has given.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._control.adaptive import Adaptive
from ..._loop import interrupt, loop
from ..._loop.problem import Problem, leaves_at, numbered, with_leaves
from ..._loop.saving import Trajectory
from ..._loop.state import State
from ..._loop.status import RUNNING, Status
from ..._loop.update import first_state
from ..._methods.runge_kutta import ExplicitRungeKutta
from ..._tracing.cost import work_of
from ..._tracing.lanes import select, where_needed
from ..._tracing.rewrites.switches import has_kinks
from ..._tracing.rows import read_rows, with_rows
from ..._types import FlatState, Mask, PyTree, Time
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
from ..packing import packing
from ..survey import may_be_vertical
from .attempts import Adjoint, Stretch, attempt
from .judging import Sizes
from .step import Rates

# A backward step ends at every save time. Beyond so many, pulling back interpolants is cheaper.
_MAX_SAVES, _MAX_SAVES_IF_COSTLY, _COSTLY = 256, 16, 1000
_TAPE = 32
_MEMORY = 1 << 20  # for checkpoints; filling more would show in the time of a short solve


def has_adjoint(problem: Problem) -> bool:
    """Whether the problem is smooth between known times, and its method an explicit pair."""
    is_costly = _is_costly(problem)
    saves = 0 if problem.save_times is None else len(problem.save_times.ts)
    return (
        isinstance(problem.control, Adaptive)
        and isinstance(problem.method, ExplicitRungeKutta)
        and not (problem.has_roots or problem.events or problem.stores_steps)
        and not may_be_vertical(problem)
        and (is_costly or not has_kinks(problem.free_field))  # a probe sees them better
        and saves <= (_MAX_SAVES_IF_COSTLY if is_costly else _MAX_SAVES)
    )


def _is_costly(problem: Problem) -> bool:
    return work_of(problem.field.program) > _COSTLY


def tape_length(problem: Problem) -> int:
    """The steps that a solve keeps, to spare its reverse pass a second run.

    Every member has its own, so it is kept only where one evaluation outweighs it, as in a network.
    """
    outweighs = work_of(problem.field.program) > _TAPE * problem.field.size
    is_worthwhile = outweighs and _is_costly(problem)
    return _TAPE if is_worthwhile and problem.switches is None and has_adjoint(problem) else 0


def pull_back_adjoint(
    problem: Problem, positions: tuple[int, ...], given: Trajectory
) -> list[Array]:
    """The cotangents of the problem's leaves at `positions`."""
    pullback, first = Pullback.of(problem, positions, given), first_state(problem, None)
    places: PyTree = numbered(problem)
    by_save_times = problem.save_times is not None and places.save_times.ts in positions

    def at_end(last: State) -> Adjoint:
        found = seed(pullback, last)
        if places.stop_times in positions:
            reaches = last.status == Status.SUCCESS
            of_t1 = jnp.where(reaches, found.t + _rate(problem, last, found.y), 0)
            found = found._replace(stop_times=found.stop_times.at[-1].set(of_t1))
        params = packing(found.params)[0](found.params)
        sizes, attempts = Sizes(jnp.zeros_like(found.y), params), jnp.zeros_like(last.status)
        rates = Rates.unknown(found.y, params) if _keeps_rates(problem) else None
        length = jnp.full_like(last.t, jnp.inf)
        return Adjoint(found._replace(params=params), sizes, length, attempts, rates)

    def retreat(state: State, later: State, adjoint: Adjoint) -> Adjoint:
        live = adjoint.found.counted & _is_unfinished(problem, state, later.t, adjoint.found)
        return _across(pullback, Stretch(state, later.t, later.y, live), adjoint, by_save_times)

    def is_running(state: State) -> Array:
        return jnp.any(state.status == RUNNING)

    memory = _MEMORY if problem.target.has_spare_memory else 0
    found = reverse_loop(is_running, _advancing(problem), first, at_end, retreat, memory).found
    params = packing(leaves_at(problem, pullback.positions))[1](found.params)
    of_t0 = jnp.where(found.counted, -_rate(problem, first, found.y), 0)
    return gathered(pullback, found._replace(t=of_t0, params=params), positions)


def _keeps_rates(problem: Problem) -> bool:
    """Nothing may jump between steps, and a sum over lanes cannot be rescaled for each."""
    assert isinstance(problem.method, ExplicitRungeKutta)
    is_smooth = problem.save_times is None and problem.switches is None
    is_worthwhile = _is_costly(problem) and len(problem.t0) == 1
    return is_worthwhile and is_smooth and problem.method.tableau.ends_at_result


def _rate(problem: Problem, state: State, cotangent: FlatState) -> Array:
    return jnp.sum(cotangent * problem.field_in(state.events.held_modes)(state.t, state.y), axis=0)


def _advancing(problem: Problem) -> Callable[[State], State]:
    """By the solve's own steps, if its tape holds them all."""
    primal = problem.primal
    assert primal is not None

    def iterate(state: State) -> State:
        return loop.iterate(problem, state, None)[0]

    if (tape := primal.tape) is None:
        return iterate

    def replay(state: State) -> State:
        t, y = (read_rows(x, state.num_steps) for x in tape)
        status = jnp.where(t == primal.t, primal.status, state.status)
        steps, started = state.num_steps + 1, jnp.ones_like(state.started)
        after = state._replace(t=t, y=y, status=status, num_steps=steps, started=started)
        return select(state.status == RUNNING, after, state)

    is_whole = jnp.all(jnp.any(tape[0] == primal.t, axis=0) & (primal.status == Status.SUCCESS))
    return lambda state: lax.cond(is_whole, replay, iterate, state)


def _is_unfinished(problem: Problem, start: State, t: Time, found: Cotangents) -> Mask:
    if found.pending_saves is None:
        return t != start.t
    return (t != start.t) | is_in_step(problem, start, found.pending_saves)


def _across(pullback: Pullback, stretch: Stretch, adjoint: Adjoint, by_save_times: bool) -> Adjoint:
    problem, (start, t_end, y_end) = stand_in(pullback, stretch.live, stretch[:3])
    pullback = pullback._replace(problem=problem)
    stretch = Stretch(start, t_end, y_end, stretch.live)
    field = problem.field_in(start.events.held_modes)

    def going(t: Time, adjoint: Adjoint) -> Mask:
        has_budget = adjoint.attempts < problem.max_steps
        return stretch.live & has_budget & _is_unfinished(problem, start, t, adjoint.found)

    def go_back(carry: tuple[Time, Adjoint]) -> tuple[Time, Adjoint]:
        t, adjoint = carry

        def inside() -> FlatState:
            return problem.method.advance(field, None, start.t, start.y, t - start.t)

        lanes, y = going(t, adjoint), where_needed(t != t_end, inside, y_end)
        if problem.save_times is None:
            return attempt(pullback, stretch, lanes, t, y, start.t, adjoint)
        found = _with_saves(pullback, start, lanes, t, y, adjoint.found, by_save_times)
        assert found.pending_saves is not None
        previous = read_rows(problem.save_times.ts, found.pending_saves - 1)
        goal = jnp.where(is_in_step(problem, start, found.pending_saves), previous, start.t)
        adjoint, lanes = adjoint._replace(found=found), lanes & (goal != t)
        step = functools.partial(attempt, pullback, stretch, lanes, t, y, goal, adjoint)
        return lax.cond(jnp.any(lanes), step, lambda: (t, adjoint))

    _, adjoint = interrupt.while_loop(lambda c: jnp.any(going(*c)), go_back, (t_end, adjoint))
    spoiled = adjoint.found.spoiled | (adjoint.attempts >= problem.max_steps)
    return adjoint._replace(found=adjoint.found._replace(spoiled=spoiled))


def _with_saves(
    pullback: Pullback,
    start: State,
    lanes: Mask,
    t: Time,
    y: FlatState,
    found: Cotangents,
    by_save_times: bool,
) -> Cotangents:
    """Take in the cotangent of one value that was saved at t, if there is one."""
    problem, saves, given = pullback.problem, pullback.problem.save_times, pullback.given.ys
    assert saves is not None and given is not None and found.pending_saves is not None
    index, values = found.pending_saves - 1, leaves_at(problem, pullback.positions)
    due = lanes & is_in_step(problem, start, index + 1) & (read_rows(saves.ts, index) == t)

    def saved(t: Time, y: FlatState, params: list[Array]) -> Array:
        return with_leaves(problem, pullback.positions, params).observed(t, y)

    cotangent = masked(due, read_rows(given, read_rows(saves.rows, index)))
    of_t, of_y, params = jax.vjp(saved, t, y, values)[1](cotangent)
    if by_save_times and found.save_times is not None:
        of_t += _rate(problem, start._replace(t=t, y=y), of_y)
        found = found._replace(
            save_times=with_rows(found.save_times, jnp.where(due, index, -1), of_t)
        )
    if problem.observe is not None:
        found = found._replace(params=accumulate(due, found.params, packing(values)[0](params)))
    return found._replace(y=accumulate(due, found.y, of_y), pending_saves=index + 1 - due)
