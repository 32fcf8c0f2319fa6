"""Derivatives across a *cusp*, where a slope of the field is infinite, as that of a^0.1 is at 0.

Much of the change in a tangent then falls within the last few spacings of t, which no step can
resolve. But a change of the parameters only moves so brief a passage in time. If the field changes
by Δf during it, and a tangent amounts to a shift of δf / f' in time, it gains Δf δf / f'.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._methods.field import Field
from .._methods.method import Step
from .._plan.plan import Plan
from .._tracing.lanes import where_needed
from .._types import FlatState, Mask, Time

_BRIEF = 1e3  # times the shortest step
_LEAST_POWER = 0.01  # Δf / f' is at most the step over the power; more than that is round-off


def is_brief(plan: Plan, t: Time, t_end: Time) -> Mask:
    return (t_end != t) & (jnp.abs(t_end - t) < _BRIEF * plan.adaptive.shortest(t))


def with_shifted_tangent(
    plan: Plan, field: Field, t: Time, y: FlatState, t_end: Time, step: Step
) -> Step:
    """Replace the derivative of a brief step, which then has no error."""
    brief, (y_next, estimates) = is_brief(plan, t, t_end), lax.stop_gradient(step[:2])

    def shifted() -> FlatState:
        return y_next + change_in(_passage(field, t, y, t_end, y_next))

    estimates = jax.tree.map(lambda x, y: jnp.where(brief, x, y), estimates, step.estimates)
    return step._replace(y=where_needed(brief, shifted, step.y), estimates=estimates)


def _passage(field: Field, t: Time, y: FlatState, t_end: Time, y_next: FlatState) -> FlatState:
    """Return a function of the start and the field that has the derivative of the step."""
    frozen, ends = lax.stop_gradient((field, (jnp.stack([t, t_end]), jnp.stack([y, y_next]))))
    first, last = lax.map(lambda end: frozen(*end), ends)
    at_fixed_time, tau = y - first * change_in(t), lax.stop_gradient(t_end - t)

    def at_end(end: tuple[Time, FlatState]) -> tuple[Array, Array]:
        rate = jax.jvp(frozen, end, (jnp.ones_like(t), first))[1]
        return rate, field(end[0], end[1] + change_in(at_fixed_time))

    rates, slopes = lax.map(at_end, ends)
    # On one side of a cusp the field may be flat.
    is_first = jnp.abs(rates[0]) >= jnp.abs(rates[1])
    rate, slope = (jnp.where(is_first, *x) for x in (lax.stop_gradient(rates), slopes))
    share = jnp.where(rate == 0, 1, jnp.clip((last - first) / (tau * rate), 0, 1 / _LEAST_POWER))
    return at_fixed_time + share * tau * slope + last * t_end


def change_in(x: Array) -> Array:
    """Return zero, with the derivatives of x."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return x - lax.stop_gradient(x)
