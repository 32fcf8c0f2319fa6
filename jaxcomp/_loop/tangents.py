"""Step control for a first derivative in forward mode, by the tangents that are asked for.

Each entry of each tangent is judged by its own size so far, so units do not matter. That size may
be zero or mere round-off. So a *sample* gives a floor: what the step would add to the tangent a
little beside the solution, and at some time ahead.
"""

from __future__ import annotations

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.controller import Tangent
from .._control.tolerances import DERIVATIVE_SLACK
from .._methods.method import Step
from .._plan.plan import Plan
from .._system.system import System
from .._tracing.generic import beside, change_in, generic, magnitude_if_finite, offset
from .._tracing.interpreter import is_inexact
from .._tracing.lanes import largest
from .._tracing.rewrites.switches import has_infinite_slope_at_zero
from .._tracing.widening import largest_of_directions
from .._types import FlatState, Mask, Time
from .constraints import excused
from .state import Peaks, State

_TRACE = 1e-2  # of the whole tangent; an entry that has never been more is not followed closely
# The error of a step whose estimate alone shows that a tangent sets in, as a series does at a kink.
_UNSEEN = 1e4
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, modulo 1

_Tree = TypeVar("_Tree")


def first_peaks(y: FlatState) -> Peaks:
    zero = jnp.zeros_like(y)
    return Peaks(zero, zero, zero, jnp.zeros(y.shape[1:], bool))


def judged(system: System, plan: Plan, state: State, t_end: Time, step: Step) -> Tangent:
    """Measure the error of a step's tangents. This must run under `jax.jvp`."""
    before, tolerances = state.tangent, plan.adaptive.tolerances
    assert isinstance(before, Peaks)
    y, y_next = lax.stop_gradient((state.y, step.y))
    start, end, estimates = _tangents_of((state.y, step.y, step.estimates))
    size = jnp.maximum(magnitude_if_finite(start), magnitude_if_finite(end))
    reach = jnp.maximum(jnp.abs(y), jnp.abs(y_next))
    precision = tolerances.precision(y)
    typical = tolerances.typical(reach, precision)
    if system.mass.mixes_components:
        # A state that is all round-off may pass for a seed, and its components are then one noise.
        is_noise = largest(reach) < jnp.finfo(y.dtype).eps ** 0.25 * largest(tolerances.atol)
        typical = jnp.maximum(typical, jnp.where(is_noise, largest(reach), 0))
    sample = _sample(system, plan, state, t_end, y_next - y, typical, precision)
    peaks = jax.tree.map(jnp.maximum, before, Peaks(reach, size, sample, before.is_singular))

    highest = jnp.maximum(peaks.of_tangent, peaks.of_sample) / tolerances.typical(
        peaks.of_y, precision
    )
    floor = jnp.maximum(highest, _TRACE * largest(highest)) * typical
    # Nothing else keeps steps fit for a resting component, whose tangent may grow again.
    faded = jnp.maximum(size / peaks.of_tangent, float(jnp.finfo(y.dtype).tiny) ** 0.5)
    # One that round-off holds in place does not rest, and only longer steps can free it.
    rests = (y == y_next) & (plan.method.error(lax.stop_gradient(step.estimates)) == 0)
    floor *= jnp.where(rests & (faded < 1), faded, 1)
    allowed = DERIVATIVE_SLACK * precision * (size + sample + floor)
    error = magnitude_if_finite(plan.method.error(estimates))
    error = jnp.where(allowed > 0, magnitude_if_finite(error / allowed), _UNSEEN * jnp.sign(error))
    error = excused(system, plan, state, t_end, error)
    if has_infinite_slope_at_zero(system.field.program):
        is_singular = _is_singular(system, plan, state, t_end, step.y, peaks.of_y == 0)
        peaks = peaks._replace(is_singular=peaks.is_singular | is_singular)
    return Tangent(before, peaks, largest_of_directions(largest(error), plan.layout.directions))


def _sample(
    system: System,
    plan: Plan,
    state: State,
    t_end: Time,
    motion: FlatState,
    size: FlatState,
    precision: Array,
) -> Array:
    """Return the size of what a step of Euler's method would add to the tangent."""
    tau = t_end - state.t
    y, attempts = lax.stop_gradient(state.y), state.num_steps + state.num_rejected
    left = jnp.minimum(jnp.abs(system.t1 - state.t), system.time_scale(state.t, tau))
    ahead = system.direction * left * jnp.square(_GOLDEN * attempts.astype(y.dtype) % 1)
    near = beside(y, size, precision) + generic(y, 0) * (state.y - y)
    # A factor that M and f share has no effect, but its round-off does.
    mass = jax.tree.map(lambda x: x - _GOLDEN * change_in(x) if is_inexact(x) else x, system.mass)
    slope = plan.field(system.replace(mass=mass))(state.t + lax.stop_gradient(ahead), near)
    change, unit = mass.lengths(tau) * slope, offset(precision) * size
    # A stiff component responds far less than its slope does, and an algebraic one is the limit.
    stiffness = jnp.abs(lax.stop_gradient(change) - mass.unconstrained(motion)) / unit
    stiffness = mass.unconstrained(jnp.maximum(stiffness, 1), stiffness / _TRACE)
    return magnitude_if_finite(_tangents_of(change) / stiffness)


def _is_singular(
    system: System, plan: Plan, state: State, t_end: Time, y_next: FlatState, rests: Array
) -> Mask:
    """Tell whether the tangent moves a zero at which a slope is infinite for a whole step.

    That is a parameter, or a component that `rests` at zero from the start. The steps take such a
    slope as zero, which is right only if the solution passes the point. It shows as a slope that
    goes on growing towards the zero.
    """
    t, y = state.t + _GOLDEN * (t_end - state.t), state.y + _GOLDEN * (y_next - state.y)

    def slope_near_zero(gap: Array) -> Array:
        def nudged(x: Array, is_zero: Array) -> Array:
            is_float = jnp.issubdtype(x.dtype, jnp.floating)
            return x + jnp.where(is_zero, gap.astype(x.dtype), 0) if is_float else x

        field = jax.tree.map(lambda x: nudged(x, x == 0), system.field)
        held = plan.field(system.replace(field=field), state.events.held_modes)
        return held(t, nudged(y, rests))

    gaps = jnp.array([float(jnp.finfo(y.dtype).tiny) ** x for x in (0.8, 0.6)], y.dtype)
    nearer, near = _tangents_of(lax.map(slope_near_zero, gaps))
    return jnp.any(steepens(nearer, near), axis=0) & (t_end != state.t)


def steepens(nearer: Array, near: Array) -> Array:
    """Tell whether a slope grows towards a zero, by more than the gaps themselves can add."""
    return jnp.abs(nearer) > 1.01 * jnp.abs(near) + float(jnp.finfo(near.dtype).tiny) ** 0.45


def _tangents_of(values: _Tree) -> _Tree:
    """Return the tangents that `jax.jvp` is carrying beside these values."""
    return lax.stop_gradient(_peek(values))


@jax.custom_jvp
def _peek(values: _Tree) -> _Tree:
    return jax.tree.map(jnp.zeros_like, values)


@_peek.defjvp
def _peek_jvp(values: tuple[_Tree], tangents: tuple[_Tree]) -> tuple[_Tree, _Tree]:
    return tangents[0], _peek(*values)
