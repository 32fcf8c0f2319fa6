"""Carry the cotangents back across each forward step, in as many steps as their error asks for.

The solution goes back beside them. That is unstable, so every backward step starts from a state
that a forward step has given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._control.adaptive import Adaptive
from ..._control.controller import resolution
from ..._loop import interrupt, loop
from ..._loop.problem import Problem, leaves_at, numbered, with_leaves
from ..._loop.saving import Trajectory
from ..._loop.state import State
from ..._loop.status import RUNNING, Status
from ..._loop.update import first_state
from ..._methods.runge_kutta import ExplicitRungeKutta
from ..._tracing.cost import work_of
from ..._tracing.lanes import select, where_needed
from ..._tracing.rewrites.switches import crosses_kink, has_kinks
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
from .judging import Judge, Sizes, in_any_lane
from .step import step_back

# A backward step ends at every save time. Beyond so many, pulling back interpolants is cheaper.
_MAX_SAVES, _MAX_SAVES_IF_COSTLY, _COSTLY = 256, 16, 1000
_TAPE = 32
_SAFETY, _MIN_FACTOR, _MAX_FACTOR, _STRETCH = 0.85, 0.1, 6.0, 1.15


class _Adjoint(NamedTuple):
    found: Cotangents  # with the parameters packed
    sizes: Sizes
    length: Array  # of the next backward step, at most
    attempts: Array


class _Span(NamedTuple):
    """A forward step, in the lanes that are `live`."""

    start: State
    t_end: Time
    y_end: FlatState
    live: Mask


def has_adjoint(problem: Problem) -> bool:
    """Whether the problem is smooth between known times, and its method an explicit pair."""
    is_costly = work_of(problem.field.program) > _COSTLY
    saves = 0 if problem.save_times is None else len(problem.save_times.ts)
    return (
        isinstance(problem.control, Adaptive)
        and isinstance(problem.method, ExplicitRungeKutta)
        and not (problem.has_roots or problem.events or problem.stores_steps)
        and not may_be_vertical(problem)
        and saves <= (_MAX_SAVES_IF_COSTLY if is_costly else _MAX_SAVES)
    )


def tape_length(problem: Problem) -> int:
    """The steps that a solve keeps, to spare its reverse pass a second run.

    Every member has its own, so it is kept only where one evaluation outweighs it, as in a network.
    """
    is_worthwhile = work_of(problem.field.program) > _TAPE * problem.field.size
    return _TAPE if is_worthwhile and problem.switches is None and has_adjoint(problem) else 0


def pull_back_adjoint(
    problem: Problem, positions: tuple[int, ...], given: Trajectory
) -> list[Array]:
    """The cotangents of the problem's leaves at `positions`."""
    pullback, first = Pullback.of(problem, positions, given), first_state(problem, None)
    places: PyTree = numbered(problem)
    by_save_times = problem.save_times is not None and places.save_times.ts in positions

    def at_end(last: State) -> _Adjoint:
        found = seed(pullback, last)
        if places.stop_times in positions:
            reaches = last.status == Status.SUCCESS
            of_t1 = jnp.where(reaches, found.t + _rate(problem, last, found.y), 0)
            found = found._replace(stop_times=found.stop_times.at[-1].set(of_t1))
        params = packing(found.params)[0](found.params)
        sizes, attempts = Sizes(jnp.zeros_like(found.y), params), jnp.zeros_like(last.status)
        return _Adjoint(found._replace(params=params), sizes, last.t * 0 + jnp.inf, attempts)

    def retreat(state: State, later: State, adjoint: _Adjoint) -> _Adjoint:
        live = adjoint.found.counted & _is_unfinished(problem, state, later.t, adjoint.found)
        return _across(pullback, _Span(state, later.t, later.y, live), adjoint, by_save_times)

    def is_running(state: State) -> Array:
        return jnp.any(state.status == RUNNING)

    found = reverse_loop(is_running, _advancing(problem), first, at_end, retreat).found
    params = packing(leaves_at(problem, pullback.positions))[1](found.params)
    of_t0 = jnp.where(found.counted, -_rate(problem, first, found.y), 0)
    return gathered(pullback, found._replace(t=of_t0, params=params), positions)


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


def _across(pullback: Pullback, span: _Span, adjoint: _Adjoint, by_save_times: bool) -> _Adjoint:
    problem, (start, t_end, y_end) = stand_in(pullback, span.live, span[:3])
    pullback, span = pullback._replace(problem=problem), _Span(start, t_end, y_end, span.live)
    field = problem.field_in(start.events.held_modes)

    def going(t: Time, adjoint: _Adjoint) -> Mask:
        has_budget = adjoint.attempts < problem.max_steps
        return span.live & has_budget & _is_unfinished(problem, start, t, adjoint.found)

    def go_back(carry: tuple[Time, _Adjoint]) -> tuple[Time, _Adjoint]:
        t, adjoint = carry

        def inside() -> FlatState:
            return problem.method.advance(field, None, start.t, start.y, t - start.t)

        lanes, y = going(t, adjoint), where_needed(t != t_end, inside, y_end)
        if problem.save_times is None:
            return _attempt(pullback, span, lanes, t, y, start.t, adjoint)
        found = _with_saves(pullback, start, lanes, t, y, adjoint.found, by_save_times)
        assert found.pending_saves is not None
        previous = read_rows(problem.save_times.ts, found.pending_saves - 1)
        goal = jnp.where(is_in_step(problem, start, found.pending_saves), previous, start.t)
        adjoint, lanes = adjoint._replace(found=found), lanes & (goal != t)
        step = lambda: _attempt(pullback, span, lanes, t, y, goal, adjoint)  # noqa: E731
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


def _attempt(
    pullback: Pullback,
    span: _Span,
    lanes: Mask,
    t: Time,
    y: FlatState,
    goal: Time,
    adjoint: _Adjoint,
) -> tuple[Time, _Adjoint]:
    """One step towards the goal, which is as many equal steps away as their length requires."""
    problem, (found, sizes, length, attempts) = pullback.problem, adjoint
    method, control, modes = problem.method, problem.control, span.start.events.held_modes
    assert isinstance(method, ExplicitRungeKutta) and isinstance(control, Adaptive)
    values, field = leaves_at(problem, pullback.positions), problem.field_in(modes)

    def pull(t: Time, y: FlatState, weights: FlatState) -> tuple[Array, Array, list[Array]]:
        def slope(y: FlatState, params: list[Array]) -> FlatState:
            return with_leaves(problem, pullback.positions, params).field_in(modes)(t, y)

        found, pull = jax.vjp(slope, y, values)
        of_y, params = pull(weights)
        return found, of_y, packing(values)[0](params)

    count = jnp.ceil(jnp.abs(goal - t) / (_STRETCH * length))
    t_next = jnp.where(lanes, jnp.where(count > 1, t + (goal - t) / count, goal), t)
    tau, cotangent = t_next - t, masked(lanes, found.y)
    sizes = sizes._replace(peaks=jnp.maximum(sizes.peaks, jnp.abs(cotangent)))
    seen = sizes._replace(peaks=masked(lanes, sizes.peaks))
    judge = Judge(method, control.tolerances, y, cotangent, seen, span.y_end - span.start.y)
    point = jnp.vstack([y, cotangent])
    # The sample only loosens the judgement, so it is spared while whole steps pass without it.
    takes_sample = jnp.any(lanes & (jnp.isfinite(length) | (attempts == 0)))
    step = step_back(
        method.tableau, pull, t, point, tau, judge.sample(), takes_sample, found.params
    )
    is_blind = has_kinks(field) and method.unblended(step.y.estimates)
    kinked = crosses_kink(field, t, y, tau, y + step.y.total) if is_blind else None
    error = jnp.where(lanes, judge.error(step, kinked), 0)

    shortest = 16 * resolution(jnp.maximum(jnp.abs(t), 1e-3 * problem.time_scale(t, tau)))
    passes = (error <= 1) | (jnp.abs(tau) <= shortest) | (length <= shortest)
    if any(x.shape[-1] < len(t) for x in found.params):  # their sum cannot be taken apart
        passes &= jnp.all(passes | ~lanes)
    taken = lanes & passes
    added = [jnp.where(in_any_lane(taken, x.total), x.total, 0) for x in step.params]
    found = found._replace(
        y=accumulate(taken, found.y, step.cotangent.total),
        params=[x + more for x, more in zip(found.params, added, strict=True)],
    )
    grown = [x + jnp.abs(more) for x, more in zip(sizes.params, added, strict=True)]
    wanted = jnp.maximum(_next_length(length, jnp.abs(tau), error, control), shortest)
    adjoint = _Adjoint(
        found, sizes._replace(params=grown), jnp.where(lanes, wanted, length), attempts + lanes
    )
    return jnp.where(taken, t_next, t), adjoint


def _next_length(planned: Array, taken: Array, error: Array, control: Adaptive) -> Array:
    """A step that passed with room to spare says nothing against a longer one that was planned."""
    log_error = jnp.log(jnp.clip(error.astype(jnp.float32), 1e-30, 1e30))
    factor = _SAFETY * jnp.exp(log_error * (-1 / control.estimate_order)).astype(taken.dtype)
    wanted = taken * jnp.clip(factor, _MIN_FACTOR, _MAX_FACTOR)
    is_kept = (factor >= 1) | ((error <= 1) & jnp.isinf(planned))
    return jnp.where(is_kept, jnp.maximum(wanted, planned), wanted)
