"""A while loop that reports how far it has come."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import interrupt
from .problem import Problem
from .status import RUNNING

_WORK_BETWEEN_REPORTS = 20_000  # in components times iterations


def while_loop(
    problem: Problem, is_running: Callable[[Any], Array], advance: Callable[[Any], Any], carry: Any
) -> Any:
    """`lax.while_loop` over `(state, ...)`. Reports come between bursts, which keep their speed."""
    report = problem.progress
    if report is None or problem.derivative_order:
        return interrupt.while_loop(is_running, advance, carry)
    burst = max(10, _WORK_BETWEEN_REPORTS // max(1, problem.y0.size))

    def run_burst(carry: Any) -> Any:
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


def report_blocks(report: Callable[..., None], done: Array, blocks: int, status: Array) -> None:
    """About a hundred times in all. Using `status` puts the report after the block's work."""
    due = ((blocks - done) % -(-blocks // 100) == 0) & jnp.all(status != RUNNING)
    lax.cond(due, lambda: jax.debug.callback(report, done / blocks), lambda: None)
