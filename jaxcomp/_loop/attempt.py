"""Try a step, and have the controller judge it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import Trial, Verdict
from .._methods.method import Step
from .probe import Probe
from .problem import Problem, leaves_at, with_leaves
from .state import State


class Attempt(NamedTuple):
    step: Step
    trial: Trial
    verdict: Verdict
    probe: Array | None  # at the end of the step


def attempt(problem: Problem, state: State, t_end: Array, probe: Probe | None) -> Attempt:
    if probe is None or state.probe is None:
        step, tangent = step_to(problem, state, t_end), None
        trial = _trial(problem, state, t_end, step)
    else:
        step, tangent, estimates = _probed_step(problem, state, t_end, probe)
        size = jnp.maximum(jnp.abs(tangent), jnp.abs(state.probe))
        trial = _trial(problem, state, t_end, step)
        trial = trial._replace(tangent=(size, problem.method.error(estimates)))
    return Attempt(step, trial, problem.control.judge(state.pace, trial), tangent)


def step_to(problem: Problem, state: State, t_end: Array) -> Step:
    field = problem.field_in(state.watch.held_modes)
    scale = lax.stop_gradient(problem.control.scale(state.y))
    return problem.method.step(field, state.t, state.y, t_end - state.t, state.memory, scale)


def _probed_step(
    problem: Problem, state: State, t_end: Array, probe: Probe
) -> tuple[Step, Array, tuple[Array, ...]]:
    """The step, and the tangents of its result and of its estimates."""

    def smooth_parts(y: Array, values: list[Array]) -> tuple[Any, Step]:
        step = step_to(with_leaves(problem, probe.positions, values), state._replace(y=y), t_end)
        return (step.y, step.estimates), step._replace(diverged=jnp.asarray(step.diverged))

    values = zip(leaves_at(problem, probe.positions), probe.directions, strict=True)
    pairs = [jnp.broadcast_arrays(value, direction) for value, direction in values]
    point, direction = (state.y, [x for x, _ in pairs]), (state.probe, [v for _, v in pairs])
    _, tangents, step = jax.jvp(smooth_parts, point, direction, has_aux=True)
    tangent, estimates = lax.stop_gradient(tangents)
    return step, jnp.where(jnp.isfinite(tangent), tangent, 0), estimates


def _trial(problem: Problem, state: State, t_end: Array, step: Step) -> Trial:
    t, t_end, y = lax.stop_gradient((state.t, t_end, state.y))
    y_next, estimates = lax.stop_gradient((step.y, step.estimates))
    usable = jnp.all(jnp.isfinite(y_next), axis=0) & ~jnp.asarray(step.diverged)
    error = problem.method.error(estimates) if estimates else None
    return Trial(t, t_end, y, y_next, error, usable)
