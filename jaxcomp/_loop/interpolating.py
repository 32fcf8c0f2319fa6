"""The solution inside a step.

A method that may outrun polynomials reaches a save time by a step of its own. Where a polynomial is
needed all the same, the error of that polynomial counts as an error of the step.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.adaptive import Adaptive
from .._methods.interpolant import Interpolant
from .._methods.method import Memory
from .._types import FlatState, Mask, Time
from .problem import Problem
from .state import State


def checks_interpolants(problem: Problem) -> bool:
    is_adaptive = isinstance(problem.control, Adaptive)
    return is_adaptive and problem.method.may_outrun_polynomials and _needs_polynomials(problem)


def _steps_to_saves(problem: Problem) -> bool:
    return problem.method.may_outrun_polynomials and not _needs_polynomials(problem)


def _needs_polynomials(problem: Problem) -> bool:
    return problem.has_roots or problem.dense


def interpolant_where(
    needed: Mask, problem: Problem, state: State, t_end: Time, y: FlatState, memory: Memory = None
) -> Interpolant:
    """The interpolant across a step to `(t_end, y)`; only its chord if no lane needs it."""
    method, field = problem.method_in(state.regime), problem.field_in(state.events.held_modes)
    tau, scale = t_end - state.t, lax.stop_gradient(problem.control.scale(state.y))
    if _steps_to_saves(problem):
        return Interpolant(state.t, tau, state.y, y, jnp.zeros_like(y)[None])

    def terms() -> Array:
        step = state.t, state.y, tau, y
        found = method.interpolant(field, *step, scale, method.order, memory).terms
        if not problem.derivative_order or problem.save_times is None:
            return found
        return jnp.where(tau == 0, _taylor_terms(problem, state, len(found)), found)

    flat = jnp.zeros((method.interpolant_terms(method.order), *y.shape), y.dtype)
    return Interpolant(state.t, tau, state.y, y, lax.cond(jnp.any(needed), terms, lambda: flat))


def _taylor_terms(problem: Problem, state: State, count: int) -> Array:
    """Of the solution, as far as the derivatives need them, and zeros after that."""
    field, point = problem.field_in(state.events.held_modes), (state.t, state.y)
    terms = [field(*point)]
    if min(problem.derivative_order, count) > 1:
        terms.append(jax.jvp(field, point, (jnp.ones_like(state.t), terms[0]))[1] / 2)
    return jnp.stack(terms + [jnp.zeros_like(state.y)] * (count - len(terms)))


def state_at(problem: Problem, state: State, interpolant: Interpolant, t: Time) -> FlatState:
    """At a save time in the step from `state`."""
    if not _steps_to_saves(problem):
        return interpolant(t)
    field, tau = problem.field_in(state.events.held_modes), t - interpolant.t
    y = problem.method.advance(field, None, interpolant.t, interpolant.y, tau)
    # The step's own end, and not one that differs by round-off.
    return y + lax.stop_gradient(jnp.where(tau == interpolant.tau, interpolant.y_next - y, 0))
