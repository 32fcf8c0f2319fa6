"""The state in which a solution comes to rest.

Ever longer solves from y0 are tried, until Newton's method would move the end by no more than the
tolerance. Its correction then removes the error of the solve, and its matrix gives the derivatives.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backends.rules import solve_system
from ..._control.tolerances import Tolerances
from ..._loop.saving import FlatSolution
from ..._system.status import Status
from ..._system.system import System
from ..._tracing.dataflow import reads
from ..build import build
from ..code.traced import TracedCode
from ..inputs.request import Request
from ..inputs.span import Span
from ..results.assembly import assemble
from ..results.messages import Setting
from ..results.solution import Solution
from .breaches import with_breaches
from .conservation import Laws, by_fewest_laws
from .matrices import inverse_of, least_singular_value, least_squares, product
from .root import as_steady, has_run_away, sizes_of, with_derivatives, without_derivatives_if
from .samples import Region, mass_of, slopes

# By the bytes in a float: the first span in fastest time scales, and the factor to the next.
_FIRST, _LONGER = {8: 1e6, 4: 1e3}, {8: 1e3, 4: 30.0}
_MAX_SOLVES = 8
_CLOSE = 10  # tolerances
_FOLDS = 1000  # a mode that has had so many has shown whether it grows, from however little
_NOISE, _DECAYED = 4, 30  # round-offs in each equation; e-folds


class _Verdict(NamedTuple):
    """What Newton's method makes of the end of a solve."""

    y: Array  # after its correction
    is_settled: Array
    is_isolated: Array  # no other steady state with the same totals is near
    may_be_invaded: Array  # an absent component would grow
    leaks: Array  # a total changes, by too little for the Jacobian or the samples to show
    rate: Array  # the fastest
    inverse: Array  # of the Jacobian
    region: Region
    laws: Laws


class _Newton(NamedTuple):
    """One step of Newton's method, in which each law replaces the equation that it implies."""

    correction: Array  # the shortest, if there are many
    inverse: Array  # of the Jacobian
    terms: Array  # the size of those in each equation
    is_solvable: Array
    is_isolated: Array
    leaks: Array  # in a direction in which the Jacobian is singular


class _Attempt(NamedTuple):
    solves: Array
    horizon: Array
    flat: FlatSolution
    verdict: _Verdict
    has_leaked: Array  # in this attempt or an earlier one


def resting_state(request: Request, code: TracedCode, stop_flag: Array | None) -> Solution:
    layout, field = code.variant.layout, code.variant.programs["f", 0]
    has_time = any(reads(op.inputs, field.inputs[:1]) for op in field.ops)

    @jax.jit  # to trace it once for its shapes and for the loop
    def attempt(horizon: Array) -> tuple[FlatSolution, _Verdict]:
        longer = dataclasses.replace(lax.stop_gradient(request), t1=horizon)
        system, plan = build(longer, lax.stop_gradient(code), Span.of(longer, layout.dtype), False)
        flat = solve_system(system, plan, stop_flag)
        return flat, _judged(system, plan.adaptive.tolerances, flat.trajectory.last_y, horizon)

    def again(last: _Attempt) -> _Attempt:
        # The first solve has no length. Under `vmap`, neither has that of a finished member.
        horizon = jnp.where(_goes_on(last), _next_horizon(last, has_time), 0)
        flat, verdict = attempt(horizon)
        leaks = (horizon > 0) & verdict.leaks
        return _Attempt(last.solves + 1, horizon, flat, verdict, last.has_leaked | leaks)

    zero = jnp.zeros((), layout.dtype)
    flat, verdict = jax.tree.map(jnp.zeros_like, attempt.eval_shape(zero))
    last = lax.while_loop(_goes_on, again, _Attempt(jnp.int32(0), zero, flat, verdict, zero > 0))
    span = Span.of(dataclasses.replace(request, t1=last.horizon), layout.dtype)
    system, plan = build(request, code, span, False)
    solution = assemble(request, system, last.flat, span, layout, code.variant.saved)
    status, cause = _status(lax.stop_gradient(system), plan.adaptive.tolerances, last)
    y = _differentiable(system, last.verdict, _late(last.horizon))
    return as_steady(solution, layout, y, status, cause)


def _goes_on(last: _Attempt) -> Array:
    is_open = (last.solves < 2) | (~last.verdict.is_settled & (last.solves <= _MAX_SOLVES))
    return is_open & (last.flat.status == Status.SUCCESS.value)


def _next_horizon(last: _Attempt, has_time: bool) -> Array:
    width, rate = last.horizon.dtype.itemsize, last.verdict.rate
    # The time scales of a field that reads t are not known.
    first = _FIRST[width] * jnp.maximum(1 / jnp.where(rate > 0, rate, 1), has_time)
    return jnp.where(last.solves == 1, first, _LONGER[width] * last.horizon)


def _status(system: System, tolerances: Tolerances, last: _Attempt) -> tuple[Array, Array]:
    status, y = last.flat.status, last.flat.trajectory.last_y
    has_moved = last.flat.trajectory.t != 0
    drifts = (status == Status.SUCCESS.value) & ~last.verdict.is_settled
    # A span may be too long for the first steps, which the solves before it had taken.
    drifts |= (status == Status.STEP_UNDERFLOW.value) & ~has_moved & (last.solves > 2)
    runs_away = has_run_away(system.y0, y, sizes_of(tolerances, system.y0)[1]) & has_moved
    grows = drifts | ((status > Status.EVENT.value) & runs_away)
    is_unresolved = last.has_leaked & (drifts | (status > Status.EVENT.value))
    is_restless = grows | is_unresolved | (status == Status.MAX_STEPS.value)
    cause = jnp.where(is_unresolved, Setting.LEAKS.value, jnp.where(grows, Setting.GROWS.value, 0))
    return jnp.where(is_restless, Status.NO_STEADY_STATE.value, status), cause


def _late(horizon: Array) -> Array:
    """Return the time at which the field counts as final."""
    return jnp.maximum(horizon, float(jnp.finfo(horizon.dtype).max) ** 0.1)


def _residual(system: System, is_implied: Array, weights: Array, t: Array, y: Array) -> Array:
    totals = product(weights, y - system.y0)
    return jnp.where(is_implied, totals, slopes(system, t[None], y[:, None])[:, 0])


def _judged(system: System, tolerances: Tolerances, y: Array, horizon: Array) -> _Verdict:
    is_absent = (system.y0 == 0) & (y == 0)
    judge = functools.partial(_judged_by_laws, system, tolerances, y, horizon)

    def suffice(always: _Verdict, held: _Verdict) -> Array:
        # A component that came and went looks absent, but the laws that this gives fail.
        return (always.is_isolated & ~always.may_be_invaded) | held.leaks

    verdict = by_fewest_laws(judge, suffice, is_absent)
    return verdict._replace(y=jnp.where(is_absent, 0, verdict.y))


def _newton(system: System, laws: Laws, t: Array, y: Array, typical: Array) -> _Newton:
    residual = functools.partial(_residual, system, laws.is_implied, laws.weights, t)
    jacobian, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
    terms = product(jnp.abs(jacobian), typical) + jnp.abs(value)
    sizes = jnp.where(terms > 0, terms, 1)
    scaled = jacobian * typical / sizes[:, None]
    shortest, null = least_squares(scaled, value / sizes)
    is_solvable = jnp.all(jnp.abs(product(null, value / sizes)) <= least_singular_value(y))
    inverse, is_isolated = typical[:, None] * inverse_of(scaled) / sizes, jnp.all(null == 0)
    sums = jnp.where(laws.is_implied, 0, null / sizes)
    leaks = is_solvable & jnp.any(laws.leaks(sums) | laws.nearly_hold(sums))
    correction = jnp.where(is_isolated, product(inverse, value), shortest * typical)
    return _Newton(correction, inverse, terms, is_solvable, is_isolated, leaks)


def _judged_by_laws(
    system: System, tolerances: Tolerances, y: Array, horizon: Array, is_held: Array
) -> _Verdict:
    scale, typical = sizes_of(tolerances, y)
    reach = sizes_of(tolerances, jnp.maximum(jnp.abs(y), jnp.abs(system.y0)))[0]
    region = Region.between(system.y0, y, typical, horizon, is_held)
    laws = Laws.of(system, region, _late(horizon), y)
    newton = _newton(system, laws, _late(horizon), y, typical)
    leaks = newton.leaks | jnp.any(laws.fail(y - system.y0, _CLOSE * reach))
    mass = jnp.where(laws.is_implied[:, None], 0, mass_of(system))
    rate = jnp.max(jnp.where(mass != 0, (newton.terms / typical)[:, None], 0))
    is_absent = (system.y0 == 0) & (y == 0)
    changes = jnp.stack([newton.correction, is_absent * typical], axis=1)
    # On a mode of rate λ, each of these is 1 / λ.
    times, of_invasion = (product(newton.inverse, mass, changes) / changes).T
    may_be_invaded = jnp.any(is_absent & ~laws.is_implied & (of_invasion > 0))
    correction, is_settled = _settled(newton, y, scale, times / horizon, is_absent)
    is_settled, is_isolated = is_settled & ~leaks, newton.is_isolated
    y = jnp.where(is_settled & is_isolated, y - correction, y)
    found = is_settled, is_isolated, may_be_invaded, leaks, rate, newton.inverse
    return _Verdict(y, *found, region, laws)


def _settled(
    newton: _Newton, y: Array, scale: Array, times: Array, is_absent: Array
) -> tuple[Array, Array]:
    """Return the correction that can be believed, and whether it ends the search.

    `times` are the time scales of that correction, as shares of the span: negative if it decays.
    """
    correction, eps = newton.correction, jnp.finfo(y.dtype).eps
    # A seed may be within the tolerance of a state that it is leaving. And a mode that is younger
    # than its time scale has not shown that it stops, however near that seems.
    is_young = (_FOLDS * times > 1) | (times < -1)
    leaves = (jnp.abs(correction) > 1e3 * eps * jnp.abs(y)) & is_young & ~is_absent
    # Beside fast rates, round-off hides how far a slow mode is from rest, but not its age.
    is_noise = jnp.abs(correction) < _NOISE * eps * product(jnp.abs(newton.inverse), newton.terms)
    is_over = newton.is_isolated & is_noise & (_DECAYED * jnp.abs(times) < 1)
    correction = jnp.where(is_over & (jnp.abs(correction) > scale), 0, correction)
    is_close = newton.is_solvable & jnp.all(jnp.abs(correction) <= _CLOSE * scale)
    return correction, is_close & ~(newton.is_isolated & jnp.any(leaves))


def _differentiable(system: System, verdict: _Verdict, t: Array) -> Array:
    laws, region = verdict.laws, verdict.region
    weights = laws.differentiable(system, region)
    residual = functools.partial(_residual, system, laws.is_implied, weights, t)
    y = with_derivatives(residual, verdict.y, verdict.inverse)
    return without_derivatives_if(~verdict.is_isolated, y + with_breaches(laws, system, region))
