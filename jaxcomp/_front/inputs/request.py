"""The arguments of a solve, as arrays of the right kinds."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg.mass import Identity
from ..._methods.implicit import RadauIIA
from ..._methods.method import Method, positive_integer
from ..._methods.rosenbrock import Rodas5P
from ..._plan.methods import DEFAULT_METHOD, RADAU, Auto
from ..._plan.overrides import overrides_for
from ..._plan.plan import Overrides
from ..._tracing.jaxprs import is_traced
from ..._types import AnyArray, Args, PyTree, RealLike, SpanLike, VectorField, Y
from ..code.functions import Code, Role, UserFunction, split_method
from .arrays import as_real, as_scalar, is_number_list, working_dtype
from .each import Each, as_time_or_each, as_times_or_each, is_each, refuse_each
from .event import Event
from .mass import as_mass
from .options import (
    DEFAULT_MAX_STEPS,
    DEFAULT_STORED_NUMBERS,
    DEFAULT_STORED_STEPS,
    DEFAULT_TOLERANCE,
    Options,
    with_defaults,
)

SpanOrEach: TypeAlias = SpanLike | Sequence[RealLike | Each]

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EventOptions:
    """An `Event` without its functions."""

    at: AnyArray | None
    columns: tuple[AnyArray, ...]  # the leaves of its data
    has_all_rows: AnyArray | None
    direction: int = dataclasses.field(metadata=_STATIC)
    terminal: int = dataclasses.field(metadata=_STATIC)
    keep: int = dataclasses.field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """All of a solve but the user's code. Every leaf is an array.

    Until `split_schedule`, what came from `each` has a first axis of members.
    """

    t0: AnyArray
    t1: AnyArray
    y0: Y
    mass: Identity
    method: Method
    rtol: AnyArray
    atol: PyTree
    dt: AnyArray | None
    dt0: AnyArray | None
    dt_max: AnyArray
    save_times: AnyArray | None
    stops: AnyArray
    events: tuple[EventOptions, ...]
    max_steps: AnyArray
    hand_over_steps: AnyArray | None  # see `_plan/hand_over.py`
    stiff_method: Method | None = dataclasses.field(metadata=_STATIC)  # that `Auto` is to use
    is_method_open: bool = dataclasses.field(metadata=_STATIC)
    capacity: int = dataclasses.field(metadata=_STATIC)
    may_pad_saves: bool = dataclasses.field(metadata=_STATIC)  # with NaN in `save_times`
    saves_steps: bool = dataclasses.field(metadata=_STATIC)
    dense: bool = dataclasses.field(metadata=_STATIC)
    controller: str = dataclasses.field(metadata=_STATIC)
    overrides: Overrides = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)
    global_error: bool = dataclasses.field(metadata=_STATIC)
    is_period: bool = dataclasses.field(default=False, metadata=_STATIC)  # of a periodic state

    @property
    def has_terminal_event(self) -> bool:
        return any(event.terminal for event in self.events)


def make_request(
    f: VectorField, span: SpanOrEach, y0: Y, args: Args, options: Options
) -> tuple[Request, Code]:
    """Part a call into its arrays and the user's code. `y0` has been through `as_state`."""
    for name, value in options.items():
        if name not in ("saveat", "stops") and (name == "atol" or is_each(value)):
            refuse_each(value, name)
    options = with_defaults(options)
    check_field(f)
    t0, t1 = _span(span)
    dtype, saveat, save = working_dtype(y0), options["saveat"], options["save"]
    saves_steps, dense = isinstance(saveat, str), bool(options["dense"])
    if saves_steps and saveat != "steps":
        raise ValueError(f'saveat must be times or "steps", not {saveat!r}.')
    if save is not None and (saveat is None or not callable(save)):
        raise ValueError("save must be a function of (t, y, args), and needs saveat.")
    max_steps = _max_steps(options["max_steps"], y0, saves_steps or dense)
    method, flow = split_method(_method(options))
    events, tolerance = _events(options["events"]), DEFAULT_TOLERANCE[dtype.itemsize]
    is_adaptive = options["dt"] is None and options["controller"] == "adaptive"
    times = None if saveat is None or saves_steps else as_times_or_each(saveat, "saveat")
    request = Request(
        t0=t0,
        t1=t1,
        y0=y0,
        mass=as_mass(options["mass"], y0),
        method=method,
        rtol=as_scalar(_unless_none(options["rtol"], tolerance), "rtol"),
        atol=_atol(_unless_none(options["atol"], tolerance)),
        dt=None if options["dt"] is None else as_scalar(options["dt"], "dt"),
        dt0=None if options["dt0"] is None else as_scalar(options["dt0"], "dt0"),
        dt_max=as_scalar(_unless_none(options["dt_max"], np.inf), "dt_max"),
        save_times=times,
        stops=as_times_or_each(_unless_none(options["stops"], ()), "stops"),
        events=tuple(map(_event_options, events)),
        max_steps=_as_count(max_steps),
        hand_over_steps=None,
        stiff_method=None,
        is_method_open=is_adaptive and _leaves_choice(options),
        capacity=int(max_steps) if saves_steps or dense else 0,
        may_pad_saves=times is not None and (times.ndim > 1 or is_traced(times)),
        saves_steps=saves_steps,
        dense=dense,
        controller=options["controller"],
        overrides=overrides_for(options["backend"]),
        progress=bool(options["progress"]),
        global_error=bool(options["global_error"]),
    )
    return request, Code(args, _functions(f, save, events), flow, _blank_rows(events))


def _event_options(event: Event) -> EventOptions:
    table = event.at, tuple(jax.tree.leaves(event.data)), event._has_all_rows
    return EventOptions(*table, event.direction, event.terminal, event.keep)


def _blank_rows(events: tuple[Event, ...]) -> dict[Role, PyTree]:
    """Return a row of zeros for each event with data, on which to trace its jump."""

    def blank(times: AnyArray, column: AnyArray) -> AnyArray:
        library = np if isinstance(column.dtype, np.dtype) else jnp  # for random keys
        return library.zeros(column.shape[times.ndim :], column.dtype)

    return {
        ("jump", number): jax.tree.map(functools.partial(blank, event.at), event.data)
        for number, event in enumerate(events)
        if event.at is not None and event.data is not None
    }


def _unless_none(value: object, default: object) -> object:
    return default if value is None else value


def _as_count(steps: int | Array) -> AnyArray:
    return np.array(min(steps, 2**31 - 1), np.int32) if isinstance(steps, int) else steps


def _functions(
    f: UserFunction, save: UserFunction | None, events: tuple[Event, ...]
) -> dict[Role, UserFunction]:
    found = {("f", 0): f, ("save", 0): save}
    for number, event in enumerate(events):
        # An empty table may lack the columns that its jump reads.
        has_no_rows = event.data is not None and event.at is not None and not event.at.shape[-1]
        found |= {("g", number): event.g, ("jump", number): None if has_no_rows else event.jump}
    return {role: fn for role, fn in found.items() if fn is not None}


def check_field(f: object) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function f(t, y, args), not {f!r}.")


def checked_method(method: object) -> Method:
    if method is None:
        return DEFAULT_METHOD
    if not isinstance(method, Method):
        advice = " Call the class to make one." if isinstance(method, type) else ""
        raise TypeError(f"method must be a value such as jaxcomp.Tsit5(), not {method!r}.{advice}")
    return method


def _leaves_choice(options: Options) -> bool:
    method = options["method"]
    return method is None or (options["mass"] is not None and isinstance(method, Auto))


def _method(options: Options) -> Method:
    """Return the method that was named, or else the default, which the plan may still replace."""
    method = checked_method(options["method"])
    if options["mass"] is None:
        return method
    if _leaves_choice(options):
        return RADAU
    if not isinstance(getattr(method, "base", method), Rodas5P | RadauIIA):
        raise ValueError(
            f"{method} cannot take a mass matrix, which needs an implicit method that is stiffly "
            "accurate. Name no method, or use Rodas5P(), RadauIIA() or a composition of them."
        )
    return method


def _span(span: SpanOrEach) -> tuple[AnyArray, AnyArray]:
    if is_each(span):
        raise TypeError("each goes inside the span, as in (0, each(ends)).")
    try:
        t0, t1 = span
    except (TypeError, ValueError) as error:
        raise ValueError(f"The span must be a pair (t0, t1), not {span!r}.") from error
    return as_time_or_each(t0, "t0"), as_time_or_each(t1, "t1")


def _atol(atol: PyTree) -> PyTree:
    return jax.tree.map(lambda x: as_real(x, "atol"), atol, is_leaf=is_number_list)


def _events(events: Event | Sequence[Event] | None) -> tuple[Event, ...]:
    listed = (events,) if isinstance(events, Event) or callable(events) else tuple(events or ())
    if not all(isinstance(event, Event) for event in listed):
        raise TypeError("events must be a sequence of jaxcomp.Event(g), with g(t, y, args).")
    return listed


def _max_steps(max_steps: RealLike | None, y0: Y, stored: bool) -> int | Array:
    if max_steps is None and not stored:
        return DEFAULT_MAX_STEPS
    if max_steps is None:
        size = max(1, sum(x.size for x in jax.tree.leaves(y0)))
        return int(np.clip(DEFAULT_STORED_NUMBERS // size, 100, DEFAULT_STORED_STEPS))
    if isinstance(max_steps, Array) and is_traced(max_steps) and not stored:
        return max_steps
    if isinstance(max_steps, float | np.floating | np.ndarray | Array) and max_steps % 1 == 0:
        max_steps = int(max_steps)
    return positive_integer(max_steps, "max_steps")
