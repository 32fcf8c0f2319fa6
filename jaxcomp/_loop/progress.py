"""A while loop that reports how far it has come."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._plan.plan import Plan
from .._system.status import RUNNING
from .._system.system import System
from . import interrupt
from .state import State

Carry = TypeVar("Carry", bound=tuple[State, object])

_WORK_BETWEEN_REPORTS = 20_000  # in components times iterations


def while_loop(
    system: System,
    plan: Plan,
    is_running: Callable[[Carry], Array],
    advance: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """Run a loop over `(state, ...)`, and report between bursts of it that keep their speed."""
    report = plan.progress
    if report is None:
        return interrupt.while_loop(is_running, advance, carry)
    burst = max(10, _WORK_BETWEEN_REPORTS // max(1, system.y0.size))

    def run_burst(carry: Carry) -> Carry:
        _, carry = interrupt.while_loop(
            lambda counted: (counted[0] < burst) & is_running(counted[1]),
            lambda counted: (counted[0] + 1, advance(counted[1])),
            (0, carry),
        )
        state = carry[0]
        fraction = (state.t - system.t0) / (system.t1 - system.t0)
        jax.debug.callback(report, jnp.mean(jnp.where(state.status == RUNNING, fraction, 1)))
        return carry

    return interrupt.while_loop(is_running, run_burst, carry)
