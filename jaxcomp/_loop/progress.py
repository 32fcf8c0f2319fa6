"""A while loop that reports how far it has come."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import interrupt
from .problem import Problem
from .state import State
from .status import RUNNING

Carry = TypeVar("Carry", bound=tuple[State, object])

_WORK_BETWEEN_REPORTS = 20_000  # in components times iterations


def while_loop(
    problem: Problem,
    is_running: Callable[[Carry], Array],
    advance: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """`lax.while_loop` over `(state, ...)`. Reports come between bursts, which keep their speed."""
    report = problem.progress
    if report is None or problem.derivative_order:
        return interrupt.while_loop(is_running, advance, carry)
    burst = max(10, _WORK_BETWEEN_REPORTS // max(1, problem.y0.size))

    def run_burst(carry: Carry) -> Carry:
        _, carry = interrupt.while_loop(
            lambda counted: (counted[0] < burst) & is_running(counted[1]),
            lambda counted: (counted[0] + 1, advance(counted[1])),
            (0, carry),
        )
        state = carry[0]
        fraction = (state.t - problem.t0) / (problem.stop_times[-1] - problem.t0)
        jax.debug.callback(report, jnp.mean(jnp.where(state.status == RUNNING, fraction, 1)))
        return carry

    return interrupt.while_loop(is_running, run_burst, carry)
