"""Events. The margin of one with a function g is g on its present side of zero."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._control.controller import Proposal, resolution
from ..._methods.constraints import true_slope
from ..._plan.plan import Plan
from ..._system.status import Status
from ..._system.system import FINAL_STOP, FlatEvent, System
from ..._tracing.function import Function
from ..._tracing.lanes import filled_from, select, where_needed
from ..._tracing.rewrites.switches import can_rest
from ..._tracing.rows import read_rows
from ..._types import FlatState, Mask, Time
from ..state import Crossing, Decision, EventState, RootState, Segment, State, Stop
from .roots import tie

_RESOLUTION_OF_G = 1e-3  # the error that a step may make in a terminal g, relative to g


def start(system: System, t: Time, y: FlatState, slope: FlatState) -> RootState | None:
    if not system.event_functions:
        return None
    # A solve that goes on from an event starts at that root, but only up to round-off.
    values, rates = _values(system, t, y), _rates(system, t, y, slope)
    rounding = abs(_values(system, t, y * (1 + 4 * jnp.finfo(y.dtype).eps)) - values)
    rounding = jnp.where(_can_rest(system) & (rates == 0), 0, jnp.nan_to_num(rounding, posinf=0))
    at_root = jnp.isfinite(values) & (abs(values) <= 32 * resolution(t) * abs(rates) + rounding)
    sides, offsets = jnp.sign(jnp.where(at_root, rates, values)), jnp.where(at_root, values, 0)
    return RootState(sides, offsets, jnp.broadcast_to(t, sides.shape), ~jnp.isnan(values))


def noise(system: System, plan: Plan, t: Time, y: FlatState) -> Array:
    """Return how far each g may stray from zero, within the tolerance, and still have no side."""
    t, y, system = lax.stop_gradient((t, y, system))
    if (scale := plan.control.scale(y)) is None:
        scale = jnp.finfo(y.dtype).eps ** 0.5 * (1 + abs(y))
    return _sensitivity(list(system.event_functions.values()), t, y, scale)


def margins(system: System, roots: RootState, noise: Array, t: Time, y: FlatState) -> Array:
    """Return each event's margin.

    An event with no side crosses as soon as it has one, so that its next root is not missed.
    """
    values = _values(system, t, y) - roots.offsets
    has_side = abs(roots.sides) == 1
    margin = jnp.where(has_side, roots.sides, 0) * values
    margin += jnp.where((margin == 0) & _can_rest(system), tie(y), 0)
    return jnp.where(has_side, margin, jnp.where(jnp.isnan(values), 1, noise - abs(values)))


def resolving_g(system: System, plan: Plan, state: State, proposal: Proposal) -> Proposal:
    """Count as too large an error that hides where a terminal event's g is going.

    Otherwise the solution hovers within the tolerance of a steady state, and never gets closer.
    """
    functions = [g for i, g in system.event_functions.items() if system.events[i].terminal]
    scale = plan.control.scale(proposal.y)
    if not functions or scale is None or proposal.error is None:
        return proposal
    functions, scale, (t_start, t, y_start, y) = lax.stop_gradient((functions, scale, proposal[:4]))
    info = jnp.finfo(y.dtype)
    changes = jnp.stack([proposal.error, 16 * info.eps * abs(y) + info.tiny**0.5])
    error, rounding = lax.map(functools.partial(_sensitivity, functions, t, y), changes)
    size = jnp.maximum(*(abs(_stacked(functions, *at)) for at in ((t_start, y_start), (t, y))))
    excess = jnp.max(jnp.nan_to_num(error / (_RESOLUTION_OF_G * size + rounding), posinf=0), 0)
    has_room = abs(t - t_start) > info.eps**0.5 * abs(t - system.t0) + 64 * resolution(t)
    hiding = jnp.where(has_room, excess * scale, 0)
    return proposal._replace(error=jnp.maximum(proposal.error, hiding))


def fired(
    system: System, event_state: EventState, decision: Decision, stop: Stop, t: Time, y: FlatState
) -> tuple[Array, ...]:
    """Tell which events fire where a segment ends, at `(t, y)`."""
    fires = [decision.reaches_stop & (stop.event == number) for number in range(len(system.events))]
    if event_state.roots is not None and decision.crossing is not None:
        heading = _heading(*lax.stop_gradient((system, event_state.roots, decision.crossing, t, y)))
        for row, number in enumerate(system.event_functions):
            wrong_way = heading[row] == -system.events[number].direction
            fires[number] = decision.accepted & (heading[row] != 0) & ~wrong_way
    return tuple(fires)


def _heading(system: System, roots: RootState, crossing: Crossing, t: Time, y: FlatState) -> Array:
    """Return 1 where g has a root and rises, -1 where it falls, and otherwise 0."""
    count = len(roots.sides)
    heading = jnp.where(abs(roots.sides) == 1, -roots.sides, 0)
    if _can_rest(system).any():  # an indicator that has rested at zero, and jumps away from it
        duration = abs(t) + system.time_scale(t, t - system.t0)
        has_rested = abs(t - roots.rests_since) > jnp.finfo(t.dtype).eps ** 0.6 * duration
        leaps = _can_rest(system) & (roots.sides == 0) & ~crossing.smooth[:count] & has_rested
        heading = jnp.where(leaps, jnp.nan_to_num(jnp.sign(_values(system, t, y))), heading)
    return jnp.where(crossing.crossed[:count], heading, 0)


def jump(
    system: System, event_state: EventState, fired: tuple[Array, ...], t: Time, y: FlatState
) -> Array:
    for event, fires, count in zip(system.events, fired, event_state.counts, strict=True):
        if event.jump is not None:
            y = where_needed(fires, functools.partial(jumped, event, fires, count, t, y), y)
    return y


def jumped(event: FlatEvent, fires: Mask, count: Array, t: Time, y: FlatState) -> FlatState:
    """Apply an event's jump, with the next row of its data if it has any."""
    function = event.jump
    assert function is not None
    if event.columns:
        numbered = enumerate(function.params)
        params = tuple(read_rows(x, count) if i in event.columns else x for i, x in numbered)
        # Other lanes may hold padding, and a NaN made from that would reach the gradients.
        params, t, y = filled_from(fires, (params, t, y))
        function = dataclasses.replace(function, params=params)
    return function(t, y)


def update(
    system: System,
    plan: Plan,
    event_state: EventState,
    crossing: Crossing,
    segment: Segment,
    changed: Mask,
) -> RootState:
    """Note the side of zero on which each g now is.

    A root must not fire again as the solution leaves it, whichever way a jump sends it.
    """
    roots = event_state.roots
    assert roots is not None
    t, y = segment.t, segment.y_after_jumps
    values, has_side = _values(system, t, y), abs(roots.sides) == 1
    crossed, smooth = crossing.crossed[: len(values)], crossing.smooth[: len(values)]
    # An offset is dropped as soon as g itself is on the right side.
    offsets = jnp.where(roots.sides * values > 0, 0, roots.offsets)
    sides = jnp.where(has_side, roots.sides, jnp.sign(values - offsets))

    def after_change() -> tuple[Array, Array]:
        before = _values(system, t, segment.y)
        has_left = roots.sides * before > 0  # its last root, perhaps within this very step
        is_near = (smooth & has_side) | ((offsets != 0) & ~crossed & ~has_left)
        # Making the state consistent again also removes the error of the step.
        slack = noise(system, plan, t, y) if system.mass.may_be_singular else 0
        at_root = (is_near & (abs(values) <= 2 * abs(before) + slack)) | (values == 0)
        slope = true_slope(plan.field(system, event_state.held_modes), t, y)
        leaving = jnp.sign(_rates(system, t, y, slope))
        new = jnp.where(at_root, leaving, jnp.sign(values)), jnp.where(at_root, values, 0)
        # An event that is just arriving at zero, untouched by the change, must still fire.
        is_untouched = (values == before) | (jnp.isnan(values) & jnp.isnan(before))
        return select(~crossed & is_untouched & has_side, (sides, offsets), new)

    sides, offsets = where_needed(changed, after_change, (sides, offsets))
    rests_since = jnp.where(roots.sides == 0, roots.rests_since, t)
    return RootState(sides, offsets, rests_since, roots.was_defined | ~jnp.isnan(values))


def endings(
    system: System, event_state: EventState, decision: Decision, stop: Stop, y: FlatState
) -> list[tuple[Array, Status]]:
    """List the ways in which events end a solve, the weightiest first."""
    found: list[tuple[Array, Status]] = []
    if system.has_jumps:
        found.append((~jnp.all(jnp.isfinite(y), axis=0), Status.NON_FINITE))
    for event, count in zip(system.events, event_state.counts, strict=True):
        if event.terminal:
            found.append((count >= event.terminal, Status.EVENT))
        elif event.jump is None:  # its record is all that it is for
            found.append((count > event.keep, Status.TOO_MANY_EVENTS))
    if event_state.roots is not None:  # a g that was NaN all the way never had a chance to fire
        is_over = decision.reaches_stop & (stop.event == FINAL_STOP) & (stop.time != system.t0)
        found.append((is_over & ~jnp.all(event_state.roots.was_defined, axis=0), Status.NON_FINITE))
    return found


def _can_rest(system: System) -> np.ndarray:
    return np.array([[can_rest(g.program)] for g in system.event_functions.values()])


def _values(system: System, t: Time, y: FlatState) -> Array:
    return _stacked(list(system.event_functions.values()), t, y)


def _stacked(functions: Sequence[Function], t: Time, y: FlatState) -> Array:
    return jnp.concatenate([jnp.broadcast_to(g(t, y), (1, *t.shape)) for g in functions])


def _rates(system: System, t: Time, y: FlatState, slope: FlatState) -> Array:
    """Return how fast each g changes as the solve proceeds."""
    rates = jax.jvp(lambda t, y: _values(system, t, y), (t, y), (jnp.ones_like(t), slope))[1]
    return jnp.nan_to_num(system.direction * rates, posinf=1, neginf=-1)


def _sensitivity(functions: Sequence[Function], t: Time, y: FlatState, sizes: Array) -> Array:
    """Estimate how much each g changes when each component of y changes by its size."""
    count = np.arange(1, len(y) + 1)[:, None]
    irregular = np.where(count**2 * 0.618034 % 1 < 0.5, -1, 1) * (0.5 + count * 0.414214 % 1)
    direction = jnp.broadcast_to(sizes * irregular.astype(y.dtype), y.shape)
    change = jax.jvp(lambda y: _stacked(functions, t, y), (y,), (direction,))[1]
    return jnp.nan_to_num(abs(change), posinf=0)
