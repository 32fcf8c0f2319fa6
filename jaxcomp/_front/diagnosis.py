"""Find the component at fault in a failed solve, by trying the field near its last state.

This runs on the host after a failure, so a solve that succeeds compiles and runs nothing for it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._backends.calls.compiled import compiled
from .._linalg.mass import Mass
from .._methods.runge_kutta import Tsit5
from .._plan.devices import default_platform
from .._system.status import Status
from .._tracing.function import numpy_promotion
from .._tracing.interpreter import evaluate
from .._tracing.jaxprs import is_traced
from .._tracing.rewrites.regrouping import regrouped
from .._types import Y
from .build import flat_atol
from .calling import of_member
from .code.flat import precision_of
from .code.traced import TracedCode
from .inputs.request import Request
from .results.components import NOT_FOUND, NOT_SOUGHT
from .results.messages import ABOUT_THE_SPAN, SINGULAR, Setting
from .results.solution import Solution

_TABLEAU = Tsit5().tableau
_REACH = 4**5  # how much longer than the solve's own steps a trial step may be
_SHARES = 4.0 ** np.arange(-8, 1)  # of that length, in the order of the trials


class _LastState(NamedTuple):
    """The point at which one member failed, in flat NumPy arrays."""

    field: Callable[[float, np.ndarray], np.ndarray]
    t: float
    y: np.ndarray
    scale: np.ndarray  # the error that each component may have
    t0: float
    y0: np.ndarray
    t1: float


def diagnosed(
    solution: Solution, request: Request, code: TracedCode, mapped: dict[int, Array], throw: bool
) -> Solution:
    """Return the solution with the component at fault in its first failed member, if it has one.

    A field that calls the host is not tried, since its user would see those calls.
    """
    status = solution.status
    if is_traced(status) or not status.is_fully_addressable or code.variant.calls_host:
        return solution
    if not throw and default_platform() != "cpu":  # only there has the call waited already
        return solution
    failed = np.asarray(status) > Status.EVENT.value
    if not failed.any():
        return solution
    member = tuple(np.argwhere(failed)[0])
    given = lax.stop_gradient((solution, request, code, mapped))
    faults, settings = np.array(solution._fault), np.array(solution._setting)
    if faults[member] != NOT_SOUGHT or any(map(is_traced, jax.tree.leaves(given))):
        return solution
    with precision_of(code), numpy_promotion(), np.errstate(all="ignore"):
        faults[member], settings[member] = _findings(member, *given)
    found = faults, settings
    fault, setting = jax.device_put(found, status.sharding if status.committed else None)
    return dataclasses.replace(solution, _fault=fault, _setting=setting)


def _findings(
    member: tuple[int, ...],
    solution: Solution,
    request: Request,
    code: TracedCode,
    mapped: dict[int, Array],
) -> tuple[int, int]:
    """Return the number of the component at fault in that member, and its new setting."""
    ends = solution.status, solution._setting, solution.num_steps, solution.t, solution.last_y
    own, (status, setting, steps, t, y) = jax.tree.map(
        lambda x: jax.device_get(x)[member], (mapped, ends)
    )
    status, setting = Status(int(status)), Setting(int(setting))
    if setting & ABOUT_THE_SPAN:
        return NOT_FOUND, setting
    last = _last_state(*of_member(own, request, code), float(t), y)
    if isinstance(request.mass, Mass) and status in (*SINGULAR, Status.MAX_STEPS):
        blame = ~np.isfinite(last.y)  # a trial step would need the slope
    elif status == Status.MAX_STEPS:
        blame = _limiting(last, setting, abs(last.t - last.t0) / max(1, int(steps)))
    else:
        blame = _failing(last, status, None if request.dt is None else abs(float(request.dt)))
    if blame is None or not blame.any():
        return NOT_FOUND, setting
    worst = int(np.argmax(blame))
    if status in SINGULAR and request.dt is None and _has_slipped_below_zero(last, worst):
        setting |= Setting.SLIPPED_BELOW_ZERO
    return code.variant.layout.element_at(worst), setting


def _last_state(request: Request, code: TracedCode, t: float, y: Y) -> _LastState:
    layout = code.variant.layout
    y0, last = (np.asarray(layout.flatten(x)) for x in (request.y0, y))
    slope, (_, _, *operands) = compiled(_slope, (t, last, code), code.variant.is_cached)
    operands = jax.device_put(operands)

    def field(t: float, y: np.ndarray) -> np.ndarray:
        point: list[Any] = [layout.dtype.type(t), y.astype(layout.dtype)]
        return np.asarray(slope([*point, *operands]))

    scale = np.asarray(flat_atol(request.atol, layout)) + float(request.rtol) * np.abs(last)
    scale += np.finfo(layout.dtype).tiny
    return _LastState(field, t, last, scale, float(request.t0), y0, float(request.t1))


def _slope(given: tuple[Any, Any, TracedCode]) -> Array:
    t, y, code = given
    return evaluate(regrouped(code.variant.programs["f", 0]), [t, y, *code.params(("f", 0))])[0]


def _limiting(last: _LastState, setting: Setting, mean_step: float) -> np.ndarray | None:
    """Return how much each component is to blame for short steps."""
    if setting & (Setting.FIXED_STEP | Setting.HELD_BY_DT_MAX):
        return None
    if Setting.IMPLICIT in setting:  # an explicit trial would blame a stiff component
        return np.nan_to_num(np.abs(last.field(last.t, last.y)) / last.scale)
    errors = _trials(last, _REACH * mean_step)
    return next((x for x in errors if np.isfinite(x).all() and x.max(initial=0) > 1), None)


def _failing(last: _LastState, status: Status, dt: float | None) -> np.ndarray | None:
    """Return how much each component is to blame that no further step could be taken."""
    if not np.isfinite(last.y).all():
        return ~np.isfinite(last.y)
    if status == Status.TOLERANCE_TOO_SMALL:
        return np.abs(last.y) / last.scale
    if status == Status.UNDERFLOW:
        return np.where(
            last.y == 0, 0, last.scale / np.maximum(np.abs(last.y), 1e-300 * last.scale)
        )
    if status not in SINGULAR:
        return None
    bound = np.inf if status == Status.NON_FINITE else 1
    errors = _trials(last, dt or _REACH * _shortest_step(last))
    return next((x for x in errors if (x >= bound).any()), None)


def _shortest_step(last: _LastState) -> float:
    eps = float(np.finfo(last.y.dtype).eps)
    return eps * abs(last.t) + eps**2 * min(abs(last.t1 - last.t0), max(1, abs(last.t)))


def _trials(last: _LastState, longest: float) -> Iterator[np.ndarray]:
    """Return the errors of ever longer steps, in tolerances."""
    tau = np.sign(last.t1 - last.t0) * min(longest, abs(last.t1 - last.t))
    return (_error(last, tau * share) for share in _SHARES)


def _error(last: _LastState, tau: float) -> np.ndarray:
    """Return the error of one step. It is infinite for the first slopes that are not finite."""
    slopes: list[np.ndarray] = []
    for row in _TABLEAU.a:
        change = sum(a * k for a, k in zip(row, slopes, strict=False))
        slopes.append(last.field(last.t + tau * sum(row), last.y + tau * change))
        if not np.isfinite(slopes[-1]).all():  # later stages would spread that to the others
            return np.where(np.isfinite(slopes[-1]), 0, np.inf)
    return np.abs(tau * (np.array(_TABLEAU.errors[0]) @ slopes)) / last.scale


def _has_slipped_below_zero(last: _LastState, i: int) -> bool:
    """Tell whether a component has turned negative, though at zero the field does not lower it."""
    if not last.y[i] < 0 <= last.y0[i]:
        return False
    early, late = last.y0.copy(), np.where(last.y0 >= 0, np.maximum(last.y, 0), last.y)
    early[i] = 0
    slopes = np.array([last.field(last.t0, early)[i], last.field(last.t, late)[i]])
    return bool((slopes * np.sign(last.t1 - last.t0) >= 0).all())
