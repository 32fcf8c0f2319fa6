"""The loop as it stands, in blocks large enough to fill an accelerator."""

from __future__ import annotations

from .._derivatives.tasks import Task
from .._types import PyTree
from .backend import Backend, count_members
from .blocks import run_in_blocks

_BLOCK = 1 << 22  # components


def _run(task: Task) -> PyTree:
    members = max(1, count_members(task))
    most = max(1, _BLOCK // max(1, task.problem.y0.shape[-1]))
    blocks = -(-members // most)
    return run_in_blocks(task, lanes=-(-members // blocks))


XLA = Backend(None, _run)
