"""The error of the answer: its distance from a second solve, with steps about half as long.

A tighter tolerance alone would repeat the steps that stability, stops or `dt_max` had set, so the
second solve's steps are also held to half the first's mean.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._composition.composed import Composed
from .._control.tolerances import Tolerances
from .._loop.saving import FlatSolution
from .._system.status import Status
from .._system.system import System
from .._types import FlatState
from .inputs.request import Request

Solve = Callable[[Request], FlatSolution]

_TIGHTENING = 1e-4, 1e-2  # the bounds of the factor on the tolerances
_FINEST = 4  # the least precision that is asked for, in round-offs
_MORE_STEPS = 100, 10_000  # that the second solve may take: so many times as many, and so many more


def global_errors(
    solve: Solve, request: Request, system: System, first: FlatSolution, atol: Array
) -> tuple[FlatState, Array | None]:
    """Estimate the signed errors of the final state and of what was saved.

    They are infinite where the second solve fails.
    """
    request, system, first, atol = lax.stop_gradient((request, system, first, atol))
    ts, ys = _saved(request, first)
    second = solve(_refined(request, system, first, ts, atol))
    share = 1 if request.dt is None else _share_removed(request, first, second)

    def error(ours: Array, better: Array) -> Array:
        return jnp.where(jnp.isnan(better) & ~jnp.isnan(ours), jnp.inf, (ours - better) / share)

    at_end = error(first.trajectory.y, second.trajectory.y)
    if ts is None or ys is None:
        return at_end, None
    better = _at_same_moments(system, second, ts)
    return at_end, error(ys, _at_same_events(system, first, second, ts, better))


def _share_removed(request: Request, first: FlatSolution, second: FlatSolution) -> Array:
    """Return the part of the error that shorter fixed steps remove, by the method's order."""
    shortening = jnp.minimum(first.num_steps / jnp.maximum(second.num_steps, 1), 0.5)
    return 1 - shortening.astype(first.trajectory.t.dtype) ** request.method.order


def _saved(request: Request, first: FlatSolution) -> tuple[Array | None, Array | None]:
    """Return the saved times and values. Times not reached are moved back to the last that was."""
    ts, ys, end = request.save_times, first.trajectory.ys, first.trajectory.t
    if first.trajectory.logs.steps is not None:
        ts, ys = first.trajectory.logs.steps
    if ts is None or ys is None:
        return None, None
    ts = jnp.asarray(ts, end.dtype)
    return jnp.where(jnp.isnan(ts) | (_has_failed(first) & jnp.isnan(ys).all(1)), end, ts), ys


def _has_failed(solution: FlatSolution) -> Array:
    return solution.status > Status.EVENT.value


def _refined(
    request: Request, system: System, first: FlatSolution, ts: Array | None, atol: Array
) -> Request:
    end, steps, method = first.trajectory.t, first.num_steps, request.method
    most = _MORE_STEPS[0] * jnp.minimum(steps, 2**24) + _MORE_STEPS[1]
    second = dataclasses.replace(
        request,
        t1=jnp.where(_has_failed(first), end, jnp.asarray(request.t1, end.dtype)),
        method=dataclasses.replace(method, guard=True) if isinstance(method, Composed) else method,
        save_times=ts,
        max_steps=most.astype(jnp.int32),
        hand_over_steps=request.hand_over_steps if method.is_implicit else None,
        capacity=0,
        saves_steps=False,
        dense=False,
        controller="adaptive",
    )
    half_mean = jnp.abs(end - system.t0) / (2 * jnp.maximum(steps, 1))
    half_mean = jnp.where(half_mean > 0, half_mean, 1)  # a solve that went nowhere takes any step
    if request.dt is not None:
        return dataclasses.replace(second, dt=half_mean)
    rtol, factor = _tighter(request, system, first.trajectory.last_y, atol)
    tighter_atol = jax.tree.map(lambda x: x * factor, request.atol)
    return dataclasses.replace(second, rtol=rtol * factor, atol=tighter_atol, dt_max=half_mean)


def _tighter(request: Request, system: System, y: FlatState, atol: Array) -> tuple[Array, Array]:
    """Return the rtol that was in force, and a factor on it that halves the steps or more."""
    eps, order = jnp.finfo(y.dtype).eps, request.method.estimate_order or 0
    wanted = min(max(0.5**order, _TIGHTENING[0]), _TIGHTENING[1])
    tolerances = Tolerances(jnp.asarray(request.rtol, y.dtype), atol)
    if request.controller == "paper":  # which has only the least atol
        tolerances = Tolerances(jnp.min(atol), jnp.min(atol))
    sizes = jnp.maximum(jnp.abs(system.y0), jnp.abs(y))
    finest = _FINEST * eps * jnp.max(sizes / tolerances.scale(sizes), initial=0)
    factor = jnp.clip(finest, wanted, 1)
    # Between its ends the solution may be larger, which atol alone could not follow.
    return jnp.maximum(tolerances.rtol, _FINEST * eps / factor), factor


def _at_same_moments(system: System, second: FlatSolution, ts: Array) -> Array:
    """Return what the second solve saved, or its last state for a time after its last event."""
    end, ys = second.trajectory, second.trajectory.ys
    assert ys is not None
    is_late = (second.status == Status.EVENT.value) & (system.direction * (ts - end.t) > 0)
    return jnp.where(is_late[:, None], system.saving.observed_once(end.t, end.y), ys)


def _at_same_events(
    system: System, first: FlatSolution, second: FlatSolution, ts: Array, better: Array
) -> Array:
    """Compare a stored step that ends on a root with the same firing, wherever that fell."""
    if not system.saving.steps:
        return better
    for number in system.event_functions:
        (times, _), theirs = (x.trajectory.logs.events[number] for x in (first, second))
        rows = jnp.searchsorted(system.direction * ts, system.direction * times)
        rows = jnp.where(jnp.isnan(times) | jnp.isnan(theirs[0]), len(ts), rows)
        better = better.at[rows].set(jax.vmap(system.saving.observed_once)(*theirs), mode="drop")
    return better
