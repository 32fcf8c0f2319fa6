"""Check a request as far as its values are known, and the rest once they are traced."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backends.fused import require_warp
from ..._composition.composed import Composed
from ..._system.status import RUNNING, Status
from .arrays import known, working_dtype
from .request import Request
from .resolution import check_span, check_step, check_times, within_span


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


# What each of `_traced_checks` demands. One check for the times of each event follows these.
_DEMANDS = (
    "rtol must not be negative or NaN",
    "atol must not be negative or NaN",
    "rtol and atol must not both be zero",
    "max_steps must be positive",
    "dt must be a positive step length",
    "dt0 must be a positive step length",
    "dt_max must be a positive step length",
    "saveat must hold only times within the span",
    "stops must not hold NaN",
)


def _traced_checks(request: Request, t0: Array, t1: Array) -> list[Array | bool]:
    """Repeat the checks for the values that may have been traced, and return which hold."""
    rtol, *atols = (jnp.asarray(x, t0.dtype) for x in jax.tree.leaves((request.rtol, request.atol)))
    atol = jnp.concatenate([x.ravel() for x in atols]) if atols else rtol
    steps, saves = (request.dt, request.dt0, request.dt_max), request.save_times
    landings = request.stops, *(event.at for event in request.events)
    return [
        rtol >= 0,
        jnp.all(atol >= 0),
        (rtol > 0) | jnp.all(atol > 0),
        jnp.asarray(request.max_steps > 0),
        *(step is None or jnp.asarray((step > 0) | ((step < 0) & (t1 <= t0))) for step in steps),
        saves is None or jnp.all(within_span(saves, request.t0, request.t1, t0.dtype, jnp)),
        *(times is None or ~jnp.any(jnp.isnan(times)) for times in landings),
    ]


def first_invalid(request: Request, t0: Array, t1: Array) -> Array:
    """Return the number of the first check that fails, or -1 if none does."""
    found = jnp.int32(-1)
    for number, holds in reversed(list(enumerate(_traced_checks(request, t0, t1)))):
        found = found if holds is True else jnp.where(holds, found, number)
    return found


def demand_of(check: int) -> str:
    event = check - len(_DEMANDS)
    return _DEMANDS[check] if event < 0 else f"the times `at` of event {event} must not hold NaN"


def first_status(request: Request, t0: Array, t1: Array) -> Array:
    status = jnp.where(first_invalid(request, t0, t1) < 0, RUNNING, Status.INVALID_INPUT.value)
    return jnp.where(jnp.isfinite(t1 - t0), status, Status.NON_FINITE.value).astype(jnp.int32)
