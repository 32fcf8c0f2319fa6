"""Run the compiled program of a solve, and stay open to Ctrl-C meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax

from ..._front.code.traced import TracedCode
from ..._front.inputs.request import Request
from ..._front.results.solution import Solution
from .compiled import compiled
from .interrupt import waited, with_waiting_cotangents
from .modes import is_plain_cpu_call
from .workers import workers

Given = TypeVar("Given")


def run(
    fn: Callable[[Given], Solution], given: Given, request: Request, code: TracedCode
) -> Solution:
    """`fn(given)`, where `given` holds the request and the code."""
    program, leaves = compiled(fn, given, code.variant.is_shared)
    if request.stop_flag is None:
        return program(leaves)
    if (request.progress or code.variant.calls_host) and is_plain_cpu_call():
        # XLA runs such a program on the caller's thread, which would then see no signal.
        executable = program.executable(leaves)
        with workers(1) as submit:
            return submit(lambda: jax.block_until_ready(executable(*leaves)))()
    solution = program(with_waiting_cotangents(leaves))
    waited(solution.status)
    return solution
