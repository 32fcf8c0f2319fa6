"""On an NVIDIA GPU: the fused kernel where it suits the problem, and else XLA's loop."""

from __future__ import annotations

import contextlib

from .._derivatives.tasks import Task
from .._tracing.jaxprs import Program
from .._types import PyTree
from .backend import Backend
from .fused import Untranslatable, is_installed, is_small, run_fused
from .xla import XLA


def suits_a_thread(field: Program) -> bool:
    return is_small(field) and is_installed()


def _run(task: Task) -> PyTree:
    if suits_a_thread(task.problem.field.program):
        with contextlib.suppress(Untranslatable):
            return run_fused(task)
    return XLA.run(task)


CUDA = Backend("cuda", _run)
