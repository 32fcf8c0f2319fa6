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
from .._control.adaptive import Adaptive
from .._control.tolerances import Tolerances
from .._loop.problem import Problem
from .._loop.saving import FlatSolution
from .._loop.status import Status
from .._types import FlatState
from .inputs.request import Request

Solve = Callable[[Request], FlatSolution]

_TIGHTENING = 1e-4, 1e-2  # the bounds of the factor on the tolerances
_FINEST = 4  # the least precision that is asked for, in round-offs
_MORE_STEPS = 100, 10_000  # that the second solve may take: so many times as many, and so many more


def global_errors(
    solve: Solve, request: Request, problem: Problem, first: FlatSolution
) -> tuple[FlatState, Array | None]:
    """Signed, of the final state and of what was saved. Infinite where the second solve fails."""
    request, problem, first = lax.stop_gradient((request, problem, first))
    ts, ys = _saved(request, problem, first)
    second = solve(_refined(request, problem, first, ts))
    share = 1 if request.dt is None else _share_removed(request, first, second)

    def error(ours: Array, better: Array) -> Array:
        return jnp.where(jnp.isnan(better) & ~jnp.isnan(ours), jnp.inf, (ours - better) / share)

    at_end = error(first.trajectory.y, second.trajectory.y)
    if ts is None or ys is None:
        return at_end, None
    better = _at_same_moments(problem, second, ts)
    return at_end, error(ys, _at_same_events(problem, first, second, ts, better))


def _share_removed(request: Request, first: FlatSolution, second: FlatSolution) -> Array:
    """Shorter fixed steps leave a known part of the error."""
    shortening = jnp.minimum(first.num_steps / jnp.maximum(second.num_steps, 1), 0.5)
    return 1 - shortening.astype(first.trajectory.t.dtype) ** request.method.order


def _saved(
    request: Request, problem: Problem, first: FlatSolution
) -> tuple[Array | None, Array | None]:
    """The times and the values. Times that were not reached are moved back to the last that was."""
    ts, ys, end = request.save_times, first.trajectory.ys, first.trajectory.t
    if first.trajectory.logs.steps is not None:
        ts, ys = first.trajectory.logs.steps
    if ts is None or ys is None:
        return None, None
    ts = jnp.asarray(ts, end.dtype)
    return jnp.where(jnp.isnan(ts) | (_has_failed(first) & jnp.isnan(ys).all(1)), end, ts), ys


def _has_failed(solution: FlatSolution) -> Array:
    return solution.status > Status.EVENT.value


def _refined(request: Request, problem: Problem, first: FlatSolution, ts: Array | None) -> Request:
    end, steps, method = first.trajectory.t, first.num_steps, request.method
    most = _MORE_STEPS[0] * jnp.minimum(steps, 2**24) + _MORE_STEPS[1]
    request = dataclasses.replace(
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
    half_mean = jnp.abs(end - problem.t0) / (2 * jnp.maximum(steps, 1))
    half_mean = jnp.where(half_mean > 0, half_mean, 1)  # a solve that went nowhere takes any step
    if request.dt is not None:
        return dataclasses.replace(request, dt=half_mean)
    rtol, factor = _tighter(request, problem, first.trajectory.last_y)
    return dataclasses.replace(
        request,
        rtol=rtol * factor,
        atol=jax.tree.map(lambda x: x * factor, request.atol),
        dt_max=half_mean,
    )


def _tighter(request: Request, problem: Problem, y: FlatState) -> tuple[Array, Array]:
    """The relative tolerance that was in force, and a factor that halves the steps or more."""
    eps, order = jnp.finfo(y.dtype).eps, request.method.estimate_order or 0
    wanted = min(max(0.5**order, _TIGHTENING[0]), _TIGHTENING[1])
    if isinstance(problem.control, Adaptive):
        tolerances = problem.control.tolerances
    else:  # the paper's controller has only the least atol
        least = jnp.min(jnp.array([jnp.min(x) for x in jax.tree.leaves(request.atol)], y.dtype))
        tolerances = Tolerances(least, least)
    sizes = jnp.maximum(jnp.abs(problem.y0), jnp.abs(y))
    finest = _FINEST * eps * jnp.max(sizes / tolerances.scale(sizes), initial=0)
    factor = jnp.clip(finest, wanted, 1)
    # Between its ends the solution may be larger, which atol alone could not follow.
    return jnp.maximum(tolerances.rtol, _FINEST * eps / factor), factor


def _at_same_moments(problem: Problem, second: FlatSolution, ts: Array) -> Array:
    """What the second solve saved. A time just after its terminal event gets the final state."""
    end, ys = second.trajectory, second.trajectory.ys
    assert ys is not None
    is_late = (second.status == Status.EVENT.value) & (problem.direction * (ts - end.t) > 0)
    return jnp.where(is_late[:, None], problem.observed_once(end.t, end.y), ys)


def _at_same_events(
    problem: Problem, first: FlatSolution, second: FlatSolution, ts: Array, better: Array
) -> Array:
    """A stored step that ends on a root is compared with the same firing, wherever that fell."""
    if not problem.saves_steps:
        return better
    for number in problem.roots:
        (times, _), theirs = (x.trajectory.logs.events[number] for x in (first, second))
        rows = jnp.searchsorted(problem.direction * ts, problem.direction * times)
        rows = jnp.where(jnp.isnan(times) | jnp.isnan(theirs[0]), len(ts), rows)
        better = better.at[rows].set(jax.vmap(problem.observed_once)(*theirs), mode="drop")
    return better
