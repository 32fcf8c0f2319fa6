"""From a checked request and traced code to the loop's problem."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.calls.progress import show_progress
from .._composition.auto import Alternating
from .._composition.composed import Composed
from .._composition.stability import stability_limit
from .._control.adaptive import Adaptive
from .._control.controller import Controller
from .._control.paper import Paper
from .._control.prescribed import Fixed
from .._control.tolerances import Tolerances
from .._loop.problem import FINAL_STOP, PLAIN_STOP, FlatEvent, HandOver, Problem, SaveTimes
from .._tracing.function import numpy_promotion
from .._tracing.layout import Layout, is_complex
from .._types import AnyArray, PyTree
from .code.flat import flat_field, flat_function, switches_of_g
from .code.traced import TracedCode
from .inputs.checks import first_status
from .inputs.request import EventOptions, Request
from .inputs.span import Span

_LEAST_STEPS_OF_AUTO = 30


def build_problem(request: Request, code: TracedCode, span: Span, progress: bool) -> Problem:
    """For one member."""
    t0, t1, direction, layout = span.t0, span.end, span.direction, code.variant.layout
    field, switches, method = flat_field(code, request.method, find_switches=True)
    events = tuple(_flat_event(code, *entry) for entry in enumerate(request.events))
    observe = flat_function(code, ("save", 0))
    with numpy_promotion():
        rtol, atol = jnp.asarray(request.rtol, layout.dtype), _flat_atol(request.atol, layout)
        tolerances = Tolerances(rtol, atol)
        stop_times, stop_events = _stops(request, t0, t1, direction)
        control = lax.stop_gradient(_controller(request, tolerances, span))
        return Problem(
            field=field,
            switches=switches,
            method=method.for_error_control() if isinstance(control, Adaptive) else method,
            y0=layout.flatten(request.y0),
            t0=t0,
            direction=direction,
            stop_times=stop_times,
            stop_events=stop_events,
            events=events,
            save_times=_save_times(request.save_times, t0, t1, direction),
            observe=observe,
            max_steps=jnp.asarray(request.max_steps, jnp.int32),
            status=first_status(request, tolerances, t0, t1),
            hand_over=_hand_over(request),
            control=control,
            saves_steps=request.saves_steps,
            dense=request.dense,
            capacity=request.capacity,
            backend=request.backend,
            progress=show_progress if progress else None,
        )


def _flat_event(code: TracedCode, number: int, event: EventOptions) -> FlatEvent:
    g, jump = flat_function(code, ("g", number)), flat_function(code, ("jump", number))
    switches = None if g is None else switches_of_g(code, number)
    return FlatEvent(g, jump, event.direction, event.terminal, event.keep, switches)


def _flat_atol(atol: PyTree, layout: Layout) -> Array:
    """One number stays one number; a pytree like y, or a prefix of it, gives one per component."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(atol)) and jnp.ndim(atol) == 0:
        return jnp.asarray(atol, layout.dtype).reshape(1)
    try:
        leaves = layout.spread(atol)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "atol must be a number, or have the structure and shapes of y0."
        ) from error
    both = [
        x * (1 + 1j) if is_complex(d) else x for x, d in zip(leaves, layout.dtypes, strict=True)
    ]
    return layout.flatten(layout.structure.unflatten(both))


def _controller(request: Request, tolerances: Tolerances, span: Span) -> Controller:
    def length(step: AnyArray) -> Array:
        return jnp.abs(jnp.asarray(step, span.t0.dtype))

    dt0, dt_max = None if request.dt0 is None else length(request.dt0), length(request.dt_max)
    if request.dt is not None:
        return Fixed(span.t0, span.direction * length(request.dt))
    if request.controller == "paper":
        assert isinstance(request.method, Composed)
        first = jnp.where(span.length > 0, span.length / 100, 1) if dt0 is None else dt0
        return Paper(jnp.min(tolerances.atol), first, dt_max, request.method.base.order)
    assert request.method.estimate_order is not None
    return Adaptive(tolerances, span.length, dt0, dt_max, request.method.estimate_order)


def _hand_over(request: Request) -> HandOver | None:
    method, steps = request.method, request.hand_over_steps
    if isinstance(method, Alternating):
        least = np.array(_LEAST_STEPS_OF_AUTO, np.float32) if steps is None else steps
        return HandOver(jnp.asarray(least), stability_limit(method.explicit))
    if steps is None or method.is_implicit:
        return None
    return HandOver(jnp.asarray(steps), stability_limit(method))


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


def _save_times(ts: AnyArray | None, t0: Array, t1: Array, direction: Array) -> SaveTimes | None:
    if ts is None or not len(ts):
        return None
    ts = jnp.asarray(ts, t0.dtype)
    # Round-off past either end is removed, but not the derivative.
    clipped = lax.stop_gradient(jnp.clip(ts, jnp.minimum(t0, t1), jnp.maximum(t0, t1)))
    finite = jnp.where(jnp.isinf(ts), 0, ts)
    ts = clipped + (finite - lax.stop_gradient(finite))
    order = jnp.argsort(direction * ts).astype(jnp.int32)
    return SaveTimes(ts[order], order)
