"""Take a step, for the controller to judge."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import ControllerState, Proposal, Tangent
from .._methods.method import Method, Step
from .._types import FlatState, Mask, Time
from .probe import Probe
from .problem import Problem, leaves_at, with_leaves
from .state import State


def propose(problem: Problem, state: State, t_end: Time, probe: Probe | None) -> Proposal:
    if probe is None or state.probe is None:
        step, tangent = step_to(problem, state, t_end), None
    else:
        step, y_next, estimates = _probed_step(problem, state, t_end, probe)
        tangent = Tangent(state.probe, y_next, problem.method.error(estimates))
    diverged = jnp.asarray(step.diverged)
    usable = jnp.all(jnp.isfinite(step.y), axis=0) & ~diverged
    error = problem.method.error(lax.stop_gradient(step.estimates)) if step.estimates else None
    ends = state.t, t_end, state.y, step.y
    return Proposal(*ends, error, usable, diverged, step.memory, tangent, step.estimate_order)


def judge(problem: Problem, state: State, proposal: Proposal) -> tuple[Mask, ControllerState]:
    """No derivative passes through a controller."""
    return problem.control.judge(state.control, lax.stop_gradient(proposal._replace(memory=None)))


def step_to(problem: Problem, state: State, t_end: Time) -> Step:
    field = problem.field_in(state.events.held_modes)
    scale = lax.stop_gradient(problem.control.scale(state.y))
    method = method_at(problem, state)
    return method.step(field, state.t, state.y, t_end - state.t, state.memory, scale)


def method_at(problem: Problem, state: State) -> Method:
    regime = state.regime
    return problem.method if regime is None else problem.method.in_regime(regime.is_stiff)


def _probed_step(
    problem: Problem, state: State, t_end: Time, probe: Probe
) -> tuple[Step, FlatState, tuple[FlatState, ...]]:
    """The step, and the tangents of its result and of its estimates."""

    def smooth_parts(y: FlatState, values: list[Array]) -> tuple[list[FlatState], Step]:
        step = step_to(with_leaves(problem, probe.positions, values), state._replace(y=y), t_end)
        return [step.y, *step.estimates], step._replace(diverged=jnp.asarray(step.diverged))

    values = zip(leaves_at(problem, probe.positions), probe.directions, strict=True)
    pairs = [jnp.broadcast_arrays(value, direction) for value, direction in values]
    point, changes = (state.y, [x for x, _ in pairs]), [v for _, v in pairs]

    def first(y: FlatState, values: list[Array], tangent: FlatState) -> tuple[list[Array], Step]:
        return jax.jvp(smooth_parts, (y, values), (tangent, changes), has_aux=True)[1:]

    assert state.probe is not None
    if len(state.probe) == 1:
        *orders, step = first(*point, state.probe[0])
    else:
        once, twice = state.probe
        *orders, step = jax.jvp(first, (*point, once), (once, changes, twice), has_aux=True)
    tangent, *estimates = lax.stop_gradient([jnp.stack(x) for x in zip(*orders, strict=True)])
    return step, jnp.where(jnp.isfinite(tangent), tangent, 0), tuple(estimates)
