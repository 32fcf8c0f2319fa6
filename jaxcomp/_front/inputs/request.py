"""The arguments of a solve, checked as far as their values are known."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from ..._backends.calls.interrupt import stop_flag
from ..._composition.composed import Composed, compose
from ..._methods.method import Method, positive_integer
from ..._methods.runge_kutta import Dop853
from ..._tracing.jaxprs import is_traced
from ..code.functions import Code, Role, UserFunction, split_method
from .arrays import as_real, as_scalar, as_times, is_number_list, known, working_dtype
from .event import Event
from .resolution import check_span, check_step, check_times

Number: TypeAlias = np.ndarray | jax.Array
Times: TypeAlias = np.ndarray | jax.Array

DEFAULT_METHOD = compose(Dop853())
_DEFAULT_TOLERANCE = {8: 1e-8, 4: 1e-5}  # by the bytes in a float
_DEFAULT_MAX_STEPS = 1_000_000
_DEFAULT_STORED_STEPS = 10_000
_DEFAULT_STORED_NUMBERS = 1 << 25  # so that the default also suits a large state


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EventOptions:
    """An `Event` without its functions."""

    at: Times | None
    direction: int = dataclasses.field(metadata=_STATIC)
    terminal: int = dataclasses.field(metadata=_STATIC)
    keep: int = dataclasses.field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """All of a solve but the user's code. Every leaf is an array."""

    t0: Number
    t1: Number
    y0: Any
    method: Method
    rtol: Number
    atol: Any
    dt: Number | None
    dt0: Number | None
    dt_max: Number
    save_times: Times | None
    stops: Times
    events: tuple[EventOptions, ...]
    max_steps: Number
    stop_flag: jax.Array | None
    capacity: int = dataclasses.field(metadata=_STATIC)
    saves_steps: bool = dataclasses.field(metadata=_STATIC)
    dense: bool = dataclasses.field(metadata=_STATIC)
    controller: str = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)

    @property
    def has_terminal_event(self) -> bool:
        return any(event.terminal for event in self.events)


def make_request(
    f: Callable[..., Any],
    span: Any,
    y0: Any,
    args: Any,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    dt: Any = None,
    dt0: Any = None,
    dt_max: Any = None,
    saveat: Any = None,
    save: Callable[..., Any] | None = None,
    dense: bool = False,
    stops: Any = (),
    events: Any = (),
    max_steps: Any = None,
    controller: str = "adaptive",
    progress: bool = False,
) -> tuple[Request, Code]:
    """`y0` has been through `as_state`."""
    check_field(f)
    t0, t1 = _span(span)
    dtype, saves_steps = working_dtype(y0), isinstance(saveat, str)
    if saves_steps and saveat != "steps":
        raise ValueError(f'saveat must be times or "steps", not {saveat!r}.')
    if save is not None and (saveat is None or not callable(save)):
        raise ValueError("save must be a function of (t, y, args), and needs saveat.")
    stored = saves_steps or bool(dense)
    max_steps = _max_steps(max_steps, y0, stored)
    method, flow = split_method(checked_method(method))
    events = _events(events)
    request = Request(
        t0=t0,
        t1=t1,
        y0=y0,
        method=method,
        rtol=as_scalar(_DEFAULT_TOLERANCE[dtype.itemsize] if rtol is None else rtol, "rtol"),
        atol=_atol(_DEFAULT_TOLERANCE[dtype.itemsize] if atol is None else atol),
        dt=None if dt is None else as_scalar(dt, "dt"),
        dt0=None if dt0 is None else as_scalar(dt0, "dt0"),
        dt_max=as_scalar(np.inf if dt_max is None else dt_max, "dt_max"),
        save_times=None if saveat is None or saves_steps else as_times(saveat, "saveat"),
        stops=as_times(() if stops is None else stops, "stops"),
        events=tuple(EventOptions(e.at, e.direction, e.terminal, e.keep) for e in events),
        max_steps=max_steps
        if is_traced(max_steps)
        else np.array(min(max_steps, 2**31 - 1), np.int32),
        stop_flag=stop_flag(),
        capacity=max_steps if stored else 0,
        saves_steps=saves_steps,
        dense=bool(dense),
        controller=controller,
        progress=bool(progress),
    )
    _check_control(request)
    _check_steps(request)
    _check_times(request, dtype)
    return request, Code(args, _functions(f, save, events), flow)


def _functions(
    f: UserFunction, save: UserFunction | None, events: tuple[Event, ...]
) -> dict[Role, UserFunction]:
    found = {("f", 0): f, ("save", 0): save}
    for number, event in enumerate(events):
        found |= {("g", number): event.g, ("jump", number): event.jump}
    return {role: fn for role, fn in found.items() if fn is not None}


def check_field(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function f(t, y, args), not {f!r}.")


def checked_method(method: Any) -> Method:
    if method is None:
        return DEFAULT_METHOD
    if not isinstance(method, Method):
        raise TypeError(f"method must be a value such as jaxcomp.Tsit5(), not {method!r}.")
    return method


def _span(span: Any) -> tuple[Any, Any]:
    try:
        t0, t1 = span
    except (TypeError, ValueError) as error:
        raise ValueError(f"The span must be a pair (t0, t1), not {span!r}.") from error
    return as_scalar(t0, "t0"), as_scalar(t1, "t1")


def _atol(atol: Any) -> Any:
    return jax.tree.map(lambda x: as_real(x, "atol"), atol, is_leaf=is_number_list)


def _events(events: Any) -> tuple[Event, ...]:
    is_one = isinstance(events, Event) or callable(events)
    listed = (events,) if is_one else tuple(events or ())
    if not all(isinstance(event, Event) for event in listed):
        raise TypeError("events must be a sequence of jaxcomp.Event(g), with g(t, y, args).")
    return listed


def _max_steps(max_steps: Any, y0: Any, stored: bool) -> Any:
    if max_steps is None and not stored:
        return _DEFAULT_MAX_STEPS
    if max_steps is None:
        size = max(1, sum(x.size for x in jax.tree.leaves(y0)))
        return int(np.clip(_DEFAULT_STORED_NUMBERS // size, 100, _DEFAULT_STORED_STEPS))
    if is_traced(max_steps) and not stored:
        return max_steps
    if isinstance(max_steps, float | np.ndarray | jax.Array) and max_steps % 1 == 0:
        max_steps = int(max_steps)
    return positive_integer(max_steps, "max_steps")


def _check_control(request: Request) -> None:
    if request.controller not in ("adaptive", "paper"):
        raise ValueError(f'controller must be "adaptive" or "paper", not {request.controller!r}.')
    if request.controller == "paper" and not isinstance(request.method, Composed):
        raise ValueError('controller="paper" needs a composed method.')
    if request.dt is None and request.method.estimate_order is None:
        raise ValueError(
            f"{type(request.method).__name__} has no error estimate, so it cannot adapt. "
            "Use jaxcomp.compose(method), or give a fixed step dt."
        )
    rtol, atols = known(request.rtol), [known(x) for x in jax.tree.leaves(request.atol)]
    for name, value in [("rtol", rtol), *(("atol", atol) for atol in atols)]:
        if value is not None and not (value >= 0).all():
            raise ValueError(f"The tolerance {name} must not be negative or NaN, but is {value}.")
    if rtol == 0 and any(atol is not None and (atol == 0).any() for atol in atols):
        raise ValueError("The tolerances rtol and atol must not both be zero.")


def _check_steps(request: Request) -> None:
    t0, t1 = known(request.t0), known(request.t1)
    is_forward = t0 is not None and t1 is not None and t0 < t1
    for name in ("dt", "dt0", "dt_max"):
        step = known(getattr(request, name))
        if step is not None and (not abs(step) > 0 or (step < 0 and is_forward)):
            raise ValueError(f"{name} must be a positive step length, not {step}.")


def _check_times(request: Request, dtype: np.dtype) -> None:
    for name, times in [("stops", request.stops), *(("at", event.at) for event in request.events)]:
        if (values := known(times)) is not None and np.isnan(values).any():
            raise ValueError(f"{name} must not hold NaN.")
    t0, t1 = known(request.t0), known(request.t1)
    if t0 is None or t1 is None or not np.isfinite(t0) or np.isnan(t1):
        return  # the solve itself reports a span that is not finite
    check_span(t0, t1, dtype)
    if (ts := known(request.save_times)) is not None:
        outside = ts[~within_span(ts, t0, t1, dtype, np)]
        if outside.size:
            raise ValueError(f"saveat holds {outside[0]}, which is outside the span ({t0}, {t1}).")
    if dtype.itemsize < 8:
        _check_resolution(request, np.array([t0, t1], float), dtype)


def _check_resolution(request: Request, span: np.ndarray, dtype: np.dtype) -> None:
    groups = {"saveat": request.save_times, "stops": request.stops}
    groups |= {f"the times `at` of event {i}": event.at for i, event in enumerate(request.events)}
    check_times({k: v for k, x in groups.items() if (v := known(x)) is not None}, span, dtype)
    for name in ("dt", "dt_max"):
        if (step := known(getattr(request, name))) is not None:
            check_step(name, step, span, dtype)


def within_span(ts: Any, t0: Any, t1: Any, dtype: Any, library: Any) -> Any:
    """Up to round-off in the coarsest dtype involved, so that 0.1 + 0.2 is within (0, 0.3)."""
    floats = [x for x in (dtype, ts.dtype, t0.dtype, t1.dtype) if np.issubdtype(x, np.floating)]
    size = library.maximum(abs(t0), library.where(library.isinf(t1), 0, abs(t1)))
    slack = 4 * max(float(np.finfo(x).eps) for x in floats) * size
    return (ts >= library.minimum(t0, t1) - slack) & (ts <= library.maximum(t0, t1) + slack)
