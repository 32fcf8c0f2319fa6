"""Try one backward step, and choose the length of the next."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._control.controller import resolution
from ..._loop.state import State
from ..._methods.runge_kutta import ExplicitRungeKutta
from ..._system.system import Parameters
from ..._tracing.lanes import select
from ..._tracing.rewrites.switches import crosses_kink, has_kinks
from ..._types import FlatState, Mask, Time
from ..cotangents import Cotangents, Pullback, accumulate, masked
from .judging import Judge, Sizes, in_any_lane
from .step import BackStep, step_back

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.85, 0.1, 6.0
_LENIENCE = 8.0  # towards a step that goes all the way: splitting it would double its cost


class Adjoint(NamedTuple):
    """What the reverse pass carries."""

    found: Cotangents
    sizes: Sizes
    length: Array  # of the next backward step: infinite until one has been rejected
    attempts: Array


Point = tuple[Time, FlatState, Adjoint]


class Stretch(NamedTuple):
    """A forward step, in the lanes that are `live`."""

    start: State
    t_end: Time
    y_end: FlatState
    live: Mask


def attempt(
    pullback: Pullback,
    stretch: Stretch,
    lanes: Mask,
    t: Time,
    y: FlatState,
    goal: Time,
    adjoint: Adjoint,
) -> Point:
    """Try the first of as many equal steps as it takes to reach the goal.

    Return the point that is reached, which is the same again where the step is rejected.
    """
    (system, plan, *_), (found, sizes, length, attempts) = pullback, adjoint
    order, distance = plan.adaptive.estimate_order, jnp.abs(goal - t)
    is_whole = distance <= length * _LENIENCE ** (1 / order)
    t_next = jnp.where(is_whole, goal, t + (goal - t) / jnp.ceil(distance / length))
    tau = jnp.where(lanes, t_next - t, 0)
    sizes = sizes._replace(peaks=jnp.maximum(sizes.peaks, jnp.abs(found.y)))
    step, error, is_hopeless = _judged(pullback, stretch, lanes, t, y, tau, adjoint, sizes)

    # Times allow no shorter step. That suffices at a kink, and otherwise there is no gradient.
    shortest = 2 * resolution(jnp.maximum(jnp.abs(t), 1e-3 * system.time_scale(t, tau)))
    passes = (error <= jnp.where(is_whole, _LENIENCE, 1)) | (length <= shortest)
    wanted = jnp.maximum(_next_length(length, jnp.abs(tau), error, passes, order), shortest)
    if any(x.shape[-1] < len(t) for x in found.params.values()):  # their sum cannot be taken apart
        passes &= jnp.all(passes | ~lanes)
    found, sizes = _with_step(found, sizes, step, lanes & passes)
    found = found._replace(spoiled=found.spoiled | (lanes & passes & is_hopeless))
    after = Adjoint(found, sizes, jnp.where(lanes, wanted, length), attempts + lanes)
    return *select(lanes & passes, (t_next, y + step.y.total), (t, y)), after


def _judged(
    pullback: Pullback,
    stretch: Stretch,
    lanes: Mask,
    t: Time,
    y: FlatState,
    tau: Time,
    adjoint: Adjoint,
    sizes: Sizes,
) -> tuple[BackStep, Array, Mask]:
    """Take a backward step, and return it with the judge's verdict."""
    system, plan, *_ = pullback
    method, control, modes = plan.method, plan.adaptive, stretch.start.events.held_modes
    assert isinstance(method, ExplicitRungeKutta)
    field = plan.field(system, modes)

    def pull(t: Time, y: FlatState, weights: FlatState) -> tuple[Array, Array, Parameters]:
        def slope_at(y: FlatState, params: Parameters) -> FlatState:
            return plan.field(system.with_parameters(params), modes)(t, y)

        slope, pull = jax.vjp(slope_at, y, pullback.params)
        of_y, params = pull(weights)
        return slope, of_y, params

    cotangent, peaks = masked(lanes, (adjoint.found.y, sizes.peaks))
    motion = stretch.y_end - stretch.start.y
    judge = Judge(method, control.tolerances, y, cotangent, sizes._replace(peaks=peaks), motion)
    # The sample only loosens the judgement, so it is spared while whole steps pass without it.
    is_needed = jnp.any(lanes & (jnp.isfinite(adjoint.length) | (adjoint.attempts == 0)))
    point, sample = jnp.vstack([y, cotangent]), (judge.sample(), is_needed)
    step = step_back(method.tableau, pull, t, point, tau, sample, sizes.params)
    is_blind = has_kinks(field.function) and method.unblended(step.y.estimates)
    kinked = crosses_kink(field, t, y, tau, y + step.y.total) if is_blind else None
    return step, *judge.verdict(step, kinked)


def _with_step(
    found: Cotangents, sizes: Sizes, step: BackStep, lanes: Mask
) -> tuple[Cotangents, Sizes]:
    added = {n: jnp.where(in_any_lane(lanes, x.total), x.total, 0) for n, x in step.params.items()}
    params = jax.tree.map(jnp.add, found.params, added)
    peaks = jax.tree.map(lambda x, new: jnp.maximum(x, jnp.abs(new)), sizes.params, params)
    y = accumulate(lanes, found.y, step.cotangent.total)
    return found._replace(y=y, params=params), sizes._replace(params=peaks)


def _next_length(planned: Array, taken: Array, error: Array, passes: Mask, order: int) -> Array:
    """Choose the next length. A short step that passed easily says nothing against a longer."""
    log_error = jnp.log(jnp.clip(error.astype(jnp.float32), 1e-30, 1e30))
    factor = _SAFETY * jnp.exp(log_error * (-1 / order)).astype(taken.dtype)
    wanted = taken * jnp.clip(factor, _MIN_FACTOR, _MAX_FACTOR)
    is_kept = passes & ((factor >= 1) | jnp.isinf(planned))
    return jnp.where(is_kept, jnp.maximum(wanted, planned), wanted)
