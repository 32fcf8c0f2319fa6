"""Take a step, for the controller to judge."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import ControllerState, Proposal, Tangent
from .._methods.interpolant import Interpolant
from .._methods.method import Step
from .._types import FlatState, Mask, Time
from .interpolating import checks_interpolants, interpolant_where
from .probe import Probe
from .problem import Problem, leaves_at, with_leaves
from .state import State
from .status import RUNNING

_Checked = tuple[Step, Interpolant | None]


def propose(problem: Problem, state: State, t_end: Time, probe: Probe | None) -> Proposal:
    if probe is None or state.probe is None:
        (step, interpolant), tangent = _checked_step(problem, state, t_end), None
    else:
        (step, interpolant), y_next, estimates = _probed_step(problem, state, t_end, probe)
        tangent = Tangent(state.probe, y_next, problem.method.error(estimates))
    diverged = jnp.asarray(step.diverged)
    usable = jnp.all(jnp.isfinite(step.y), axis=0) & ~diverged
    error = problem.method.error(lax.stop_gradient(step.estimates)) if step.estimates else None
    ends = state.t, t_end, state.y, step.y
    extras = step.memory, tangent, step.estimate_order, interpolant
    return Proposal(*ends, error, usable, diverged, *extras)


def judge(problem: Problem, state: State, proposal: Proposal) -> tuple[Mask, ControllerState]:
    """No derivative passes through a controller."""
    return problem.control.judge(state.control, lax.stop_gradient(proposal._replace(memory=None)))


def step_to(problem: Problem, state: State, t_end: Time) -> Step:
    field = problem.field_in(state.events.held_modes)
    scale = lax.stop_gradient(problem.control.scale(state.y))
    method = problem.method_in(state.regime)
    return method.step(field, state.t, state.y, t_end - state.t, state.memory, scale)


def _checked_step(problem: Problem, state: State, t_end: Time) -> _Checked:
    step = step_to(problem, state, t_end)
    if not checks_interpolants(problem):
        return step, None
    interpolant = interpolant_where(state.status == RUNNING, problem, state, t_end, step.y)
    return step._replace(estimates=(*step.estimates, *interpolant.tail)), interpolant


def _probed_step(
    problem: Problem, state: State, t_end: Time, probe: Probe
) -> tuple[_Checked, FlatState, tuple[FlatState, ...]]:
    """The step, and the tangents of its result and of its estimates."""

    def smooth_parts(y: FlatState, values: list[Array]) -> tuple[list[FlatState], _Checked]:
        varied = with_leaves(problem, probe.positions, values)
        step, interpolant = _checked_step(varied, state._replace(y=y), t_end)
        step = step._replace(diverged=jnp.asarray(step.diverged))
        return [step.y, *step.estimates], (step, interpolant)

    values = zip(leaves_at(problem, probe.positions), probe.directions, strict=True)
    pairs = [jnp.broadcast_arrays(value, direction) for value, direction in values]
    point, changes = (state.y, [x for x, _ in pairs]), [v for _, v in pairs]

    def first(
        y: FlatState, values: list[Array], tangent: FlatState
    ) -> tuple[list[Array], _Checked]:
        return jax.jvp(smooth_parts, (y, values), (tangent, changes), has_aux=True)[1:]

    assert state.probe is not None
    if len(state.probe) == 1:
        *orders, step = first(*point, state.probe[0])
    else:
        once, twice = state.probe
        *orders, step = jax.jvp(first, (*point, once), (once, changes, twice), has_aux=True)
    tangent, *estimates = lax.stop_gradient([jnp.stack(x) for x in zip(*orders, strict=True)])
    return step, jnp.where(jnp.isfinite(tangent), tangent, 0), tuple(estimates)
