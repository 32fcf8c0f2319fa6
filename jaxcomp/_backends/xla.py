"""XLA's loop, in blocks large enough to fill an accelerator."""

from __future__ import annotations

import functools

from jax import lax

from .._derivatives.tasks import Task
from .._loop.problem import Target
from .._types import PyTree
from .backend import Backend, count_members
from .blocks import run_in_blocks, run_rewritten
from .fused import is_small
from .unstacking import in_rows

_BLOCK = 1 << 22  # components


def _run(task: Task) -> PyTree:
    members, field = max(1, count_members(task)), task.problem.field
    most = max(1, _BLOCK // max(1, task.problem.y0.shape[-1]))
    blocks = -(-members // most)
    lanes = -(-members // blocks)
    # XLA would spend seconds on folding a constant y0, for every lane in turn.
    task = task.replace(problem=task.problem.replace(y0=lax.optimization_barrier(task.problem.y0)))
    if not (field.is_scalar and is_small(field.program)):
        return run_in_blocks(task, lanes)
    return run_rewritten(task.on(Target(unrolls=True)), lanes, functools.partial(in_rows, lanes))


XLA = Backend(None, _run)
