"""Take a step, for the controller to judge."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import ControllerState, Proposal, Tangent
from .._methods.interpolant import Interpolant
from .._methods.method import Start, Step
from .._plan.plan import Interpolation, Plan, Steering
from .._system.status import RUNNING
from .._system.system import Parameters, System
from .._tracing.rewrites.poles import has_poles, passes_pole
from .._tracing.rewrites.switches import has_kinks, has_roots_of_state
from .._types import FlatState, Mask, Time
from . import constraints, cusps, growth, kinks, pulses, tangents
from .interpolating import interpolant_where
from .probe import Probe
from .state import State

_Checked = tuple[Step, Interpolant | None]


def propose(system: System, plan: Plan, state: State, t_end: Time, probe: Probe | None) -> Proposal:
    if probe is None:
        step, interpolant = _checked_step(system, plan, state, t_end)
        is_judged = plan.steering is Steering.TANGENTS
        tangent = tangents.judged(system, plan, state, t_end, step) if is_judged else None
    else:
        (step, interpolant), tangent = _probed_step(system, plan, state, t_end, probe)
    diverged = jnp.asarray(step.diverged)
    usable = jnp.all(jnp.isfinite(step.y), axis=0) & ~diverged
    if (
        plan.is_adaptive
        and plan.derivative_order > cusps.highest_order(system)
        and has_roots_of_state(system.field.program)
    ):
        usable &= ~cusps.runs_out(plan, state.t, state.y, t_end, step.y)
    if plan.is_adaptive and has_poles(system.field):
        usable &= ~_passes_pole(system, plan, state, t_end, step.y)
    error = plan.method.error(lax.stop_gradient(step.estimates)) if step.estimates else None
    error = error if error is None else constraints.excused(system, plan, state, t_end, error, 0.01)
    proposal = Proposal(state.t, t_end, state.y, step.y, error, usable, diverged, step.memory)
    proposal = proposal._replace(
        tangent=tangent,
        estimate_order=step.estimate_order,
        interpolant=interpolant,
        stability=step.stability,
        approach=pulses.approach(system, plan, state, t_end, step.y),
    )
    return proposal._replace(amplification=growth.measured(plan, state.growth, proposal))


def judge(plan: Plan, state: State, proposal: Proposal) -> tuple[Mask, ControllerState]:
    """Have the controller judge a step. No derivative passes through that."""
    return plan.control.judge(state.control, lax.stop_gradient(proposal._replace(memory=None)))


def step_to(system: System, plan: Plan, state: State, t_end: Time) -> Step:
    field = plan.field(system, state.events.held_modes).looped_if(plan.stepping.loops_stages)
    scale = lax.stop_gradient(plan.control.scale(state.y))
    method = plan.method_for(system, state.is_stiff)
    step = method.step(field, Start(state.t, state.y, state.memory, scale), t_end - state.t)
    ends = state.t, state.y, t_end
    if plan.derivative_order > 1 and plan.is_adaptive and has_kinks(system.field):
        return step._replace(y=kinks.with_second_order(system, plan, field, *ends, step.y))
    return cusps.with_shifted_tangent(plan, field, *ends, step) if plan.passes_cusps else step


def _passes_pole(system: System, plan: Plan, state: State, t_end: Time, y_next: FlatState) -> Mask:
    """Tell which steps pass over a pole, and could be shortened."""
    field = plan.field(system, state.events.held_modes)
    passes = passes_pole(*lax.stop_gradient((field, state.t, state.y, t_end, y_next)))
    return passes & (jnp.abs(t_end - state.t) > 16 * plan.adaptive.shortest(state.t))


def _checked_step(system: System, plan: Plan, state: State, t_end: Time) -> _Checked:
    step = step_to(system, plan, state, t_end)
    if plan.interpolation is not Interpolation.CHECKED:
        return step, None
    interpolant = interpolant_where(state.status == RUNNING, system, plan, state, t_end, step.y)
    return step._replace(estimates=(*step.estimates, *interpolant.tail)), interpolant


def _probed_step(
    system: System, plan: Plan, state: State, t_end: Time, probe: Probe
) -> tuple[_Checked, Tangent]:
    """Take the step, and carry the probe's tangents across it."""

    def smooth_parts(y: FlatState, values: Parameters) -> tuple[list[FlatState], _Checked]:
        varied = system.with_parameters(values)
        y = constraints.differentiable(varied, plan, state.events.held_modes, state.t, y, y)
        step, interpolant = _checked_step(varied, plan, state._replace(y=y), t_end)
        step = step._replace(diverged=jnp.asarray(step.diverged))
        return [step.y, *step.estimates], (step, interpolant)

    values, changes = system.along(probe.of_params)
    point = state.y, values

    def first(y: FlatState, values: Parameters, tangent: FlatState) -> tuple[list[Array], _Checked]:
        return jax.jvp(smooth_parts, (y, values), (tangent, changes), has_aux=True)[1:]

    assert isinstance(before := state.tangent, Array)
    if len(before) == 1:
        *orders, step = first(*point, before[0])
    else:
        once, twice = before
        *orders, step = jax.jvp(first, (*point, once), (once, changes, twice), has_aux=True)
    tangent, *estimates = lax.stop_gradient([jnp.stack(x) for x in zip(*orders, strict=True)])
    after, error = jnp.where(jnp.isfinite(tangent), tangent, 0), plan.method.error(tuple(estimates))
    error = constraints.excused(system, plan, state, t_end, error)
    size, y = jnp.maximum(jnp.abs(before), jnp.abs(after)), lax.stop_gradient(state.y)
    return step, Tangent(before, after, plan.adaptive.tolerances.measure_derivative(error, y, size))
