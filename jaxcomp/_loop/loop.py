"""The main loop."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .._types import FlatState
from . import progress, saving
from .crossings import events
from .crossings.landing import land
from .probe import Probe
from .problem import Problem
from .proposing import judge, propose
from .state import Decision, Segment, State
from .status import RUNNING
from .stepping import aim, cut_short, segment_to, with_interpolant
from .update import first_state, next_state

Carry = tuple[State, saving.Stores]


def integrate(problem: Problem, probe: Probe | None = None) -> saving.FlatSolution:
    def is_running(carry: Carry) -> Array:
        return jnp.any(carry[0].status == RUNNING)

    def advance(carry: Carry) -> Carry:
        state, stores = carry
        after, decision, segment, error = iterate(problem, state, probe, stores.next_save)
        return after, saving.store(problem, stores, state, decision, segment, error)

    carry = first_state(problem, probe), saving.empty_stores(problem)
    return saving.flat_solution(problem, *progress.while_loop(problem, is_running, advance, carry))


def iterate(
    problem: Problem, state: State, probe: Probe | None, next_save: Array | None = None
) -> tuple[State, Decision, Segment, FlatState | None]:
    """Propose one step in every lane. Lanes that have finished stay as they are."""
    stop, t_end, at_stop = aim(problem, state)
    proposal = propose(problem, state, t_end, probe)
    y_next, error = proposal.y_next, proposal.error
    needed = saving.needs_interpolant(problem, next_save, t_end)
    interpolant, crossing, on_tangent = None, None, None
    if problem.has_roots:
        proposal, interpolant, crossing, on_tangent = land(problem, state, stop, proposal, needed)
    elif problem.dense or problem.save_times is not None:
        proposal, interpolant = with_interpolant(problem, state, proposal, needed)
    accepted, control = judge(problem, state, proposal)
    accepted &= state.status == RUNNING

    crossing = None if crossing is None else crossing.only_where(accepted)
    aimed, memory = lax.stop_gradient((t_end, proposal.memory))
    decision = Decision(accepted, aimed, at_stop, crossing, on_tangent, fired=(), memory=memory)
    t, y = cut_short(problem, state, decision, t_end, y_next, interpolant)
    decision = decision._replace(fired=events.fired(problem, state.events, decision, stop, t, y))
    segment = segment_to(problem, decision, t, y, interpolant)
    after = next_state(problem, state, stop, proposal, control, decision, segment)
    return after, decision, segment, error
