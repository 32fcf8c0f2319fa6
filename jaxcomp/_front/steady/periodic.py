"""The state that repeats after one period.

A solve over a period, with its Jacobian A, predicts where k periods would lead: if the first moves
the state by r, then all move it by (1 + A + ... + Aᵏ⁻¹) r. The search leaps as far as that
prediction holds. For a large k this is Newton's method, but it does not go to an unstable cycle.

The same sum magnifies the error of the solve, whose tolerances are tightened to make up for that.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backends.rules import solve_system
from ..._control.tolerances import Tolerances
from ..._loop.saving import FlatSolution
from ..._plan.plan import Plan
from ..._system.status import RUNNING, Status
from ..._system.system import Saving, System
from ..._tracing.lanes import select
from ..build import build
from ..code.traced import TracedCode
from ..inputs.request import Request
from ..inputs.span import Span
from ..results.assembly import assemble
from ..results.messages import Setting
from ..results.solution import Solution
from .breaches import with_breaches
from .conservation import Laws, by_fewest_laws
from .leaps import Leap, chosen_leap, forgets, most_doublings, size
from .matrices import inverse_of, product
from .root import as_steady, has_run_away, sizes_of, with_derivatives
from .samples import Region

_MAX_PERIODS = 300  # that are solved
_MISMATCH = 0.3  # of a leap; by so much it may turn out to have missed
_FINEST = 2  # round-offs, to which the tolerances may be tightened
_ROUGH = 10  # a solve whose tolerances were so much too loose is repeated
_CLOSE, _NOISY = 1, 100  # tolerances; the second will do once leaps have stopped shrinking

_Period = Callable[[System, Array, Array], FlatSolution]  # from y, with a share of the tolerances


class _Point(NamedTuple):
    """What one period from y shows."""

    y: Array
    change: Array
    matrix: Array  # A
    region: Region
    laws: Laws
    share: Array


class _Search(NamedTuple):
    point: _Point
    leap: Leap  # that is tried next
    share: Array  # for that
    periods: Array
    steps: Array  # accepted and rejected
    status: Array
    grows: Array


def periodic_state(request: Request, code: TracedCode, stop_flag: Array | None) -> Solution:
    layout = code.variant.layout
    span = Span.of(request, layout.dtype)
    system, plan = build(request, code, span, False)
    bare = system.replace(saving=Saving())

    def period(system: System, y: Array, share: Array) -> FlatSolution:
        return solve_system(system.replace(y0=y), _with_share(plan, share), stop_flag)

    found = _searched(lax.stop_gradient(bare), plan.adaptive.tolerances, period)
    root, _, matrix, region, laws, share = found.point
    weights = laws.differentiable(system, region)

    def residual(y: Array) -> Array:
        return _conserving(system, laws, weights, period(bare, y, share).trajectory.y) - y

    y = with_derivatives(residual, root, inverse_of(matrix - jnp.eye(len(root), dtype=root.dtype)))
    y += with_breaches(laws, system, region)
    cycle = period(system, y, share)
    steps, rejected = found.steps + jnp.stack([cycle.num_steps, cycle.num_rejected])
    cycle = cycle._replace(num_steps=steps, num_rejected=rejected)
    solution = assemble(request, system.replace(y0=y), cycle, span, layout, code.variant.saved)
    status = jnp.where(found.status == Status.SUCCESS.value, cycle.status, found.status)
    return as_steady(solution, layout, y, status, jnp.where(found.grows, Setting.GROWS.value, 0))


def _with_share(plan: Plan, share: Array) -> Plan:
    tolerances = dataclasses.replace(plan.adaptive.tolerances, share=share)
    return plan.replace(control=dataclasses.replace(plan.adaptive, tolerances=tolerances))


def _searched(system: System, tolerances: Tolerances, period: _Period) -> _Search:
    def goes_on(search: _Search) -> Array:
        return (search.status == RUNNING) & (search.periods < _MAX_PERIODS)

    def iterate(old: _Search) -> _Search:
        y = old.point.y + old.leap.change
        return _judged(tolerances, old, *_tried(system, tolerances, period, y, old.share))

    ones, zero = jnp.ones_like(system.y0), jnp.int32(0)
    shapes = jax.eval_shape(lambda: _tried(system, tolerances, period, system.y0, ones)[0])
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(y=system.y0)
    steps, leap = jnp.zeros(2, jnp.int32), Leap.single(blank.matrix, blank.change)
    found = lax.while_loop(
        goes_on, iterate, _Search(blank, leap, ones, zero, steps, zero + RUNNING, zero > 0)
    )
    grows = found.grows | has_run_away(system.y0, found.point.y, sizes_of(tolerances, system.y0)[1])
    is_restless = (found.status == RUNNING) | (grows & (found.status != Status.SUCCESS.value))
    status = jnp.where(is_restless, Status.NO_STEADY_STATE.value, found.status)
    return found._replace(status=status, grows=grows & is_restless)


def _tried(
    system: System, tolerances: Tolerances, period: _Period, y: Array, share: Array
) -> tuple[_Point, FlatSolution]:
    """Solve one period from y, with its Jacobian."""

    def end(y: Array) -> tuple[Array, FlatSolution]:
        return (flat := period(system, y, share)).trajectory.y, flat

    matrix, flat = jax.jacfwd(end, has_aux=True)(y)
    after = flat.trajectory.last_y
    (scale, typical), is_absent = sizes_of(tolerances, after), (system.y0 == 0) & (after == 0)

    def by_laws(is_held: Array) -> _Point:
        region = Region.between(system.y0, after, typical, system.t1, is_held)
        laws = Laws.of(system, region, system.t1, after).that_hold(after - y, _NOISY * scale)
        change = _conserving(system, laws, laws.weights, after) - y
        deflated = matrix - product(_onto_totals(laws, laws.weights), matrix)
        return _Point(y, change, deflated, region, laws, share)

    return by_fewest_laws(by_laws, lambda x, _: forgets(x.matrix, scale), is_absent), flat


def _judged(tolerances: Tolerances, old: _Search, new: _Point, flat: FlatSolution) -> _Search:
    """Accept or reject the leap to a new point, and choose the next."""
    scale = sizes_of(tolerances, jnp.maximum(jnp.abs(old.point.y), jnp.abs(new.y)))[0]
    last, most, failed = old.leap, most_doublings(scale), flat.status > Status.EVENT.value
    is_single = last.doublings == 0
    accepted = is_single | (~failed & _has_held(old.point, last, new, scale))
    here = select(accepted, new, old.point)
    limit = jnp.where(last.is_whole | is_single, most, last.doublings + 4)
    limit = jnp.where(accepted, limit, jnp.maximum(last.doublings - 2, 0))
    matrix = jnp.where(here.region.is_absent, 0, here.matrix)
    leap = chosen_leap(here.y, here.change, matrix, scale, limit)
    share, is_accurate = _share_for(tolerances, here, leap)
    leap = select(is_accurate, leap, Leap.single(matrix, jnp.zeros_like(scale)))
    length = size(leap.change, scale)
    has_stalled = last.is_whole & (2 * length > size(last.change, scale))
    is_found = accepted & leap.is_whole & (length <= jnp.where(has_stalled, _NOISY, _CLOSE))
    grows = accepted & (last.doublings == most) & ~last.is_whole
    status = jnp.where(grows, Status.NO_STEADY_STATE.value, jnp.where(is_found, 0, RUNNING))
    status = jnp.where(is_single & failed, flat.status, status).astype(jnp.int32)
    here = here._replace(y=here.y + jnp.where(is_found & ~here.region.is_absent, leap.change, 0))
    steps = old.steps + jnp.stack([flat.num_steps, flat.num_rejected])
    return _Search(here, leap, share, old.periods + 1, steps, status, grows)


def _has_held(old: _Point, leap: Leap, new: _Point, scale: Array) -> Array:
    """Tell whether both the change in a period and its Jacobian are about as predicted."""
    bend = product(new.matrix - old.matrix, leap.change) / 2
    misses = (size(product(leap.gain, x), scale) for x in (new.change - leap.following, bend))
    return jnp.maximum(*misses) <= _MISMATCH * size(leap.change, scale) + _NOISY


def _share_for(tolerances: Tolerances, here: _Point, leap: Leap) -> tuple[Array, Array]:
    """Return the share of the tolerances that a leap needs, and if its start had about that."""
    reach = jnp.maximum(jnp.abs(here.y), jnp.abs(here.y + leap.change))
    (used, _), (scale, _) = (sizes_of(tolerances, x) for x in (here.y, reach))
    gains = jnp.max(jnp.abs(leap.gain) * scale / scale[:, None], axis=0)
    digits = jnp.where(tolerances.rtol > 0, 1 / tolerances.rtol, reach / scale)
    share = jnp.minimum(jnp.maximum(1 / gains, _FINEST * jnp.finfo(scale.dtype).eps * digits), 1)
    return share, jnp.all(here.share * used <= _ROUGH * share * scale)


def _conserving(system: System, laws: Laws, weights: Array, y: Array) -> Array:
    """Restore the totals of y0, by a change in the components that the laws imply."""
    return y - product(_onto_totals(laws, weights), y - system.y0)


def _onto_totals(laws: Laws, weights: Array) -> Array:
    square = jnp.where(laws.is_implied, weights, jnp.eye(len(weights), dtype=weights.dtype))
    return jnp.linalg.solve(square, weights)
