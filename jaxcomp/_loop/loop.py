"""The main loop."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from . import progress, saving
from .attempt import attempt
from .crossings import events
from .crossings.landing import land
from .moves import aim, arrive, cut_short, interpolant_where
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
    needs_interpolant = saving.needs_interpolant(problem, next_save, t_end)
    interpolant, crossing, on_tangent = None, None, None
    if problem.has_roots:
        tried, interpolant, crossing, on_tangent = land(
            problem, state, stop, t_end, tried, needs_interpolant
        )
    accepted = (state.status == RUNNING) & tried.verdict.accepted
    if interpolant is None and (problem.dense or problem.save_times is not None):
        interpolant = interpolant_where(
            accepted & needs_interpolant, problem, state, t_end, tried.step.y
        )

    move = Move(accepted, lax.stop_gradient(t_end), at_stop, crossing, on_tangent, fired=())
    t, y = cut_short(problem, state, move, t_end, tried.step.y, interpolant)
    move = move._replace(fired=events.fired(problem, state.watch, move, stop, t, y))
    arrival = arrive(problem, move, t, y, interpolant)
    return next_state(problem, state, stop, tried, move, arrival), move, arrival, tried.trial.error
