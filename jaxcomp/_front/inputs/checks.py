"""Check a request as far as its values are known, and the rest once they are traced."""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._composition.composed import Composed
from ..._plan.devices import require_warp
from ..._system.status import RUNNING, Status
from ..._types import AnyArray
from .arrays import known, working_dtype
from .request import Request
from .resolution import check_span, check_step, check_times, within_span

_ONLY_PADDING = "must not hold NaN, except as padding after the last time"


def check_request(request: Request) -> None:
    _check_backend(request.overrides.backend)
    _check_control(request)
    _check_steps(request)
    _check_times(request, working_dtype(request.y0))


def _check_backend(backend: str) -> None:
    if backend not in ("auto", "xla", "fused"):
        raise ValueError(f'backend must be "auto", "xla" or "fused", not {backend!r}.')
    if backend == "fused":
        require_warp()


def _check_control(request: Request) -> None:
    if request.controller not in ("adaptive", "paper"):
        raise ValueError(f'controller must be "adaptive" or "paper", not {request.controller!r}.')
    if request.controller == "paper" and not isinstance(request.method, Composed):
        raise ValueError('controller="paper" needs a composed method.')
    if request.dt is not None and not request.method.is_one_formula:
        raise ValueError(
            f"{request.method} chooses by adaptive steps, so it takes no fixed dt. Use dt_max, or "
            "name one method, such as jaxcomp.RadauIIA(3)."
        )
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
    is_forward = t0 is not None and t1 is not None and (t0 < t1).any()
    for name in ("dt", "dt0", "dt_max"):
        step = known(getattr(request, name))
        if step is not None and (not abs(step) > 0 or (step < 0 and is_forward)):
            raise ValueError(f"{name} must be a positive step length, not {step}.")


def _check_times(request: Request, dtype: np.dtype) -> None:
    groups = {"saveat": request.save_times, "stops": request.stops}
    groups |= {f"the times `at` of event {i}": event.at for i, event in enumerate(request.events)}
    values = {name: times for name, x in groups.items() if (times := known(x)) is not None}
    for name, times in values.items():
        _check_padding(name, times)
    t0, t1 = known(request.t0), known(request.t1)
    if t0 is None or t1 is None:
        return
    is_checked = np.isfinite(t0) & ~np.isnan(t1)  # the solve itself reports any other span
    # From here on, the last axis is that of the times, and any before it is that of the members.
    t0, t1 = (np.where(is_checked, t, np.nan)[..., None] for t in (t0, t1))
    if "saveat" in values:
        _check_within(values["saveat"], t0, t1, dtype)
    if dtype.itemsize < 8:
        check_span(t0, t1, dtype)
        span = np.concatenate([t0, t1], axis=-1, dtype=float)
        check_times(values, span, dtype)
        for name in ("dt", "dt_max"):
            if (step := known(getattr(request, name))) is not None:
                check_step(name, step, span, dtype)


def _check_padding(name: str, times: np.ndarray) -> None:
    if times.ndim > 1 and (gaps := _follows_nan(times, np)).any():
        member = np.argwhere(gaps)[0, 0]
        raise ValueError(f"{name} {_ONLY_PADDING}, but member {member} has {times[member]}.")


def _follows_nan(times: AnyArray, library: ModuleType) -> AnyArray:
    return library.isnan(times[..., :-1]) & ~library.isnan(times[..., 1:])


def _check_within(ts: np.ndarray, t0: np.ndarray, t1: np.ndarray, dtype: np.dtype) -> None:
    is_fine = within_span(ts, t0, t1, dtype, np) | np.isnan(ts) | np.isnan(t0)
    if not is_fine.all():
        place = tuple(np.argwhere(~is_fine)[0])
        time, start, end = (x[place] for x in np.broadcast_arrays(ts, t0, t1))
        whose = f" of member {place[0]}" if len(place) > 1 else ""
        raise ValueError(f"saveat holds {time}, which is outside the span ({start}, {end}){whose}.")


# What each of `_traced_checks` demands. Those of each event follow these.
_DEMANDS = (
    "rtol must not be negative or NaN",
    "atol must not be negative or NaN",
    "rtol and atol must not both be zero",
    "max_steps must be positive",
    "dt must be a positive step length",
    "dt0 must be a positive step length",
    "dt_max must be a positive step length",
    "saveat must hold only times within the span",
    f"saveat {_ONLY_PADDING}",
    f"stops {_ONLY_PADDING}",
    "period must be positive, and every event's times must lie from 0 up to but not including it",
)
_DEMANDS_OF_EVENT = (
    f"the times `at` of event {{}} {_ONLY_PADDING}",
    "the data of event {} must have one row for each time in `at`",
)


def _traced_checks(request: Request, t0: Array, t1: Array) -> list[Array | bool]:
    """Repeat the checks for the values that may have been traced, and return which hold."""
    rtol, *atols = (jnp.asarray(x, t0.dtype) for x in jax.tree.leaves((request.rtol, request.atol)))
    atol = jnp.concatenate([x.ravel() for x in atols]) if atols else rtol
    steps, saves = (request.dt, request.dt0, request.dt_max), request.save_times
    checks: list[Array | bool] = [
        rtol >= 0,
        jnp.all(atol >= 0),
        (rtol > 0) | jnp.all(atol > 0),
        jnp.asarray(request.max_steps > 0),
        *(step is None or jnp.asarray((step > 0) | ((step < 0) & (t1 <= t0))) for step in steps),
        saves is None
        or jnp.all(within_span(saves, request.t0, request.t1, t0.dtype, jnp) | jnp.isnan(saves)),
        not request.may_pad_saves or _has_no_gap(saves),
        _has_no_gap(request.stops),
        not request.is_period or _is_one_period(request),
    ]
    for event in request.events:
        checks += [_has_no_gap(event.at), event.has_all_rows is None or jnp.all(event.has_all_rows)]
    return checks


def _is_one_period(request: Request) -> Array:
    times = (jnp.asarray(event.at) for event in request.events if event.at is not None)
    faults = [jnp.any((x < 0) | (x >= request.t1)) for x in times]
    return ~jnp.any(jnp.stack([jnp.asarray(request.t1 <= 0), *faults]))


def _has_no_gap(times: AnyArray | None) -> Array | bool:
    return times is None or len(times) < 2 or ~jnp.any(_follows_nan(times, jnp))


def first_invalid(request: Request, t0: Array, t1: Array) -> Array:
    """Return the number of the first check that fails, or -1 if none does."""
    found = jnp.int32(-1)
    for number, holds in reversed(list(enumerate(_traced_checks(request, t0, t1)))):
        found = found if holds is True else jnp.where(holds, found, number)
    return found


def demand_of(check: int) -> str:
    event, kind = divmod(check - len(_DEMANDS), len(_DEMANDS_OF_EVENT))
    return _DEMANDS[check] if event < 0 else _DEMANDS_OF_EVENT[kind].format(event)


def first_status(request: Request, t0: Array, t1: Array) -> Array:
    status = jnp.where(first_invalid(request, t0, t1) < 0, RUNNING, Status.INVALID_INPUT.value)
    return jnp.where(jnp.isfinite(t1 - t0), status, Status.NON_FINITE.value).astype(jnp.int32)
