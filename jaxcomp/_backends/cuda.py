"""On an NVIDIA GPU: the fused kernel where it suits the problem, and else XLA's loop."""

from __future__ import annotations

import contextlib

from .._derivatives.tasks import Task
from .._tracing.cost import work_of
from .._tracing.jaxprs import Program
from .._tracing.rewrites.scalars import MAX_STATE
from .._types import PyTree
from .backend import Backend
from .fused import Untranslatable, is_installed, run_fused
from .xla import XLA

_MAX_WORK = 2000  # of a field; beyond this one thread is too little for a member


def suits_a_thread(field: Program) -> bool:
    size = sum(piece.size for piece in field.outputs)
    return size <= MAX_STATE and work_of(field) <= _MAX_WORK and is_installed()


def _run(task: Task) -> PyTree:
    if suits_a_thread(task.problem.field.program):
        with contextlib.suppress(Untranslatable):
            return run_fused(task)
    return XLA.run(task)


CUDA = Backend("cuda", _run)
