"""The main loop."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from . import events, progress, saving
from .attempt import attempt
from .landing import land
from .moves import aim, arrive, curve_where, cut_short
from .probe import Probe
from .problem import Problem
from .state import Arrival, Move, State
from .status import RUNNING
from .update import first_state, next_state

Carry = tuple[State, saving.Stores]


def integrate(problem: Problem, probe: Probe | None = None) -> saving.Outcome:
    def is_running(carry: Carry) -> Array:
        return jnp.any(carry[0].status == RUNNING)

    def advance(carry: Carry) -> Carry:
        state, stores = carry
        after, move, arrival, error = iterate(problem, state, probe, stores.next_save)
        return after, saving.store(problem, stores, state, move, arrival, error)

    carry = first_state(problem, probe), saving.empty_stores(problem)
    return saving.outcome(problem, *progress.while_loop(problem, is_running, advance, carry))


def iterate(
    problem: Problem, state: State, probe: Probe | None, next_save: Array | None = None
) -> tuple[State, Move, Arrival, Array | None]:
    """Attempt one step in every lane. Lanes that have finished stay as they are."""
    stop, t_end, at_stop = aim(problem, state)
    tried = attempt(problem, state, t_end, probe)
    needs_curve = saving.needs_curve(problem, next_save, t_end)
    curve, crossing, on_tangent = None, None, None
    if problem.has_roots:
        tried, curve, crossing, on_tangent = land(problem, state, stop, t_end, tried, needs_curve)
    accepted = (state.status == RUNNING) & tried.verdict.accepted
    if curve is None and (problem.dense or problem.save_times is not None):
        curve = curve_where(accepted & needs_curve, problem, state, t_end, tried.step.y)

    move = Move(accepted, lax.stop_gradient(t_end), at_stop, crossing, on_tangent, fired=())
    t, y = cut_short(problem, state, move, t_end, tried.step.y, curve)
    move = move._replace(fired=events.fired(problem, state.watch, move, stop, t, y))
    arrival = arrive(problem, move, t, y, curve)
    return next_state(problem, state, stop, tried, move, arrival), move, arrival, tried.trial.error
