"""From a checked request to the driver's problem, and from its outcome to a solution."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.calls.progress import show_progress
from .._backends.rules import solve_problem
from .._composition.composed import Composed
from .._control.adaptive import Adaptive
from .._control.controller import Controller
from .._control.paper import Paper
from .._control.prescribed import Fixed
from .._control.tolerances import Tolerances
from .._loop.interrupt import offering
from .._loop.problem import FINAL_STOP, PLAIN_STOP, Problem, SaveTimes, Trigger
from .._loop.saving import Outcome
from .._loop.status import RUNNING, Status
from .._methods.implicit import ImplicitRungeKutta
from .._tracing.function import numpy_promotion
from .._tracing.layout import Layout, is_complex
from .code.traced import TracedCode
from .inputs.request import EventOptions, Request, Times, within_span
from .inputs.span import Span
from .results.dense import Dense
from .results.messages import Setting
from .results.solution import EventRecord, Solution
from .system import System, precision_of


def solve_request(given: tuple[Request, TracedCode]) -> Solution:
    """Solve for one member. The arrays of the request are traced."""
    request, code = given
    with precision_of(code):
        system = System(code, find_switches=True)
        parts = {
            "field": system.field,
            "switches": system.switches(),
            "method": system.method(request.method),
            "triggers": tuple(_trigger(system, *entry) for entry in enumerate(request.events)),
            "observe": system.function("save"),
        }
        with numpy_promotion():
            span = Span.of(request, system.dtype)
            problem = _problem(request, span, system.layout, parts)
            with offering(request.stop_flag):
                outcome = solve_problem(problem)
            outcome = span.judged(outcome) if request.has_terminal_event else outcome
            setting = _setting(request, span, problem, outcome)
            return _solution(request, problem, outcome, setting, system.layout, code.variant.saved)


def _trigger(system: System, number: int, event: EventOptions) -> Trigger:
    g, jump = system.function("g", number), system.function("jump", number)
    return Trigger(
        g, jump, event.direction, event.terminal, event.keep, system.switches_of_g(number)
    )


def _problem(request: Request, span: Span, layout: Layout, parts: dict[str, Any]) -> Problem:
    t0, t1, direction = span.t0, span.end, span.direction
    tolerances = Tolerances(
        jnp.asarray(request.rtol, layout.dtype), _flat_atol(request.atol, layout)
    )
    stop_times, stop_events = _stops(request, t0, t1, direction)
    return Problem(
        **parts,
        control=lax.stop_gradient(_controller(request, tolerances, span)),
        y0=layout.flatten(request.y0),
        t0=t0,
        direction=direction,
        stop_times=stop_times,
        stop_events=stop_events,
        save_times=_save_times(request.save_times, t0, t1, direction),
        max_steps=jnp.asarray(request.max_steps, jnp.int32),
        status=_first_status(request, tolerances, t0, t1),
        saves_steps=request.saves_steps,
        dense=request.dense,
        capacity=request.capacity,
        progress=show_progress if request.progress else None,
    )


def _flat_atol(atol: Any, layout: Layout) -> Array:
    """One number stays one number; a pytree like y, or a prefix of it, gives one per component."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(atol)) and jnp.ndim(atol) == 0:
        return jnp.asarray(atol, layout.dtype).reshape(1)
    try:
        blank = layout.structure.unflatten([0] * len(layout.shapes))
        leaves = jax.tree.leaves(jax.tree.broadcast(atol, blank))
        leaves = [
            jnp.broadcast_to(x, shape) for x, shape in zip(leaves, layout.shapes, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "atol must be a number, or have the structure and shapes of y0."
        ) from error
    both = [
        x * (1 + 1j) if is_complex(d) else x for x, d in zip(leaves, layout.dtypes, strict=True)
    ]
    return layout.flatten(layout.structure.unflatten(both))


def _controller(request: Request, tolerances: Tolerances, span: Span) -> Controller:
    def length(step: Any) -> Any:
        return None if step is None else jnp.abs(jnp.asarray(step, span.t0.dtype))

    dt0, dt_max = length(request.dt0), length(request.dt_max)
    if request.dt is not None:
        return Fixed(span.t0, span.direction * length(request.dt))
    if request.controller == "paper":
        assert isinstance(request.method, Composed)
        first = jnp.where(span.length > 0, span.length / 100, 1) if dt0 is None else dt0
        return Paper(jnp.min(tolerances.atol), first, dt_max, request.method.base.order)
    assert request.method.estimate_order is not None
    return Adaptive(tolerances, span.length, dt0, dt_max, request.method.estimate_order)


def _stops(request: Request, t0: Array, t1: Array, direction: Array) -> tuple[Array, Array]:
    """All times to land on, in order. Those outside [t0, t1) become copies of the final stop."""
    timed = [(i, event.at) for i, event in enumerate(request.events) if event.at is not None]
    groups = [(PLAIN_STOP, request.stops), *timed]
    times = jnp.concatenate([jnp.asarray(ts, t0.dtype) for _, ts in groups])
    events = jnp.concatenate([jnp.full(len(ts), code, jnp.int32) for code, ts in groups])
    if len(times):
        inside = (direction * (times - t0) >= 0) & (direction * (t1 - times) > 0)
        times, events = jnp.where(inside, times, t1), jnp.where(inside, events, FINAL_STOP)
        order = jnp.argsort(direction * times)
        times, events = times[order], events[order]
    return jnp.append(times, t1), jnp.append(events, jnp.int32(FINAL_STOP))


def _save_times(ts: Times | None, t0: Array, t1: Array, direction: Array) -> SaveTimes | None:
    if ts is None or not len(ts):
        return None
    ts = jnp.asarray(ts, t0.dtype)
    # Round-off past either end is removed, but not the derivative.
    clipped = lax.stop_gradient(jnp.clip(ts, jnp.minimum(t0, t1), jnp.maximum(t0, t1)))
    finite = jnp.where(jnp.isinf(ts), 0, ts)
    ts = clipped + (finite - lax.stop_gradient(finite))
    order = jnp.argsort(direction * ts).astype(jnp.int32)
    return SaveTimes(ts[order], order)


def _first_status(request: Request, tolerances: Tolerances, t0: Array, t1: Array) -> Array:
    """The checks of `request.py` again, for the values that were traced and so not known there."""
    valid = (tolerances.rtol >= 0) & jnp.all(tolerances.atol >= 0) & (request.max_steps > 0)
    valid &= (tolerances.rtol > 0) | jnp.all(tolerances.atol > 0)
    for step in (request.dt, request.dt0, request.dt_max):
        valid &= step is None or (step > 0) | ((step < 0) & (t1 <= t0))
    for times in (request.stops, *(event.at for event in request.events)):
        valid &= times is None or ~jnp.any(jnp.isnan(times))
    if request.save_times is not None:
        valid &= jnp.all(within_span(request.save_times, request.t0, request.t1, t0.dtype, jnp))
    status = jnp.where(valid, RUNNING, Status.INVALID_INPUT.value)
    return jnp.where(jnp.isfinite(t1 - t0), status, Status.NON_FINITE.value).astype(jnp.int32)


def _setting(request: Request, span: Span, problem: Problem, outcome: Outcome) -> Array:
    method = request.method.base if isinstance(request.method, Composed) else request.method
    t = lax.stop_gradient(outcome.smooth.t)
    mean_step = jnp.abs(t - span.t0) / jnp.maximum(outcome.num_steps, 1)
    facts: dict[Setting, bool | Array] = {
        Setting.FIXED_STEP: request.dt is not None,
        Setting.PAPER_CONTROLLER: request.controller == "paper",
        Setting.IMPLICIT: isinstance(method, ImplicitRungeKutta),
        Setting.STORES_STEPS: request.saves_steps or request.dense,
        Setting.HELD_BY_DT_MAX: mean_step > 0.7 * jnp.abs(request.dt_max),
        Setting.HAS_ROOT_EVENT: any(event.g is not None for event in problem.triggers),
        Setting.HAS_JUMP: any(event.jump is not None for event in problem.triggers),
        Setting.HAS_SWITCHES: problem.switches is not None,
        Setting.ENDLESS: span.is_endless,
        Setting.OUT_OF_TIME: span.ran_out(t),
        Setting.NEVER_ENDING: jnp.isinf(request.t1) & ~span.is_endless,
        Setting.SPAN_NOT_FINITE: ~jnp.isfinite(span.end - span.t0),
    }
    flags = [jnp.where(holds, np.int32(flag), np.int32(0)) for flag, holds in facts.items()]
    return functools.reduce(jnp.bitwise_or, flags)


def _solution(
    request: Request,
    problem: Problem,
    outcome: Outcome,
    setting: Array,
    layout: Layout,
    saved: Layout,
) -> Solution:
    smooth, dtype = outcome.smooth, layout.dtype
    ts, ys, errors, dense = None, smooth.ys, None, None
    if request.save_times is not None:
        ts = jnp.asarray(request.save_times, dtype)
        ys = jnp.zeros((0, saved.size), dtype) if ys is None else ys
    if outcome.errors is not None:
        start = problem.y0
        if problem.observe is not None:
            observe, t, y = jax.tree.map(
                lambda x: x[..., None], (problem.observe, problem.t0, start)
            )
            start = observe(t, y)[:, 0]
        ts, ys = map(_prepend, (problem.t0, start), smooth.logs.steps)
        errors = _prepend(jnp.zeros_like(problem.y0), outcome.errors)
    if problem.dense:
        ends, interpolants = smooth.logs.interpolants
        dense = Dense(problem.t0, problem.y0, ends, interpolants, layout, bool(problem.triggers))
    events = zip(smooth.logs.events, outcome.event_counts, strict=True)
    return Solution(
        t=smooth.t,
        y=layout.restore(smooth.y),
        ts=ts,
        ys=None if ys is None else saved.restore(ys),
        errors=None if errors is None else layout.restore_magnitudes(errors),
        events=tuple(EventRecord(ts, layout.restore(ys), count) for (ts, ys), count in events),
        status=outcome.status,
        num_steps=outcome.num_steps,
        num_rejected=outcome.num_rejected,
        last_y=layout.restore(smooth.last_y),
        _dense=dense,
        _setting=setting,
    )


def _prepend(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])
