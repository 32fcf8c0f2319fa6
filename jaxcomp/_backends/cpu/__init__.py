"""The loop in small blocks, rewritten into the form that XLA runs fastest on a CPU.

Nothing here changes what is computed, beyond the last bits of some elementary functions.
"""

from __future__ import annotations

from ..._derivatives.tasks import Task
from ..._loop.problem import Problem, Target
from ..._types import PyTree
from ..backend import Backend
from ..blocks import run_rewritten
from .kernels import ENABLED
from .tuning import tuned_for_cpu

_LANE_BYTES = 256  # a few vector registers: the working set of a small field stays in L1
_BLOCK = 1 << 14  # components in a block of a field that works on whole arrays


def _run(task: Task) -> PyTree:
    task = task.on(Target(has_fast_loops=ENABLED))
    return run_rewritten(task, _lanes(task.problem), tuned_for_cpu)


def _lanes(problem: Problem) -> int:
    if problem.field.is_scalar:
        return _LANE_BYTES // problem.y0.dtype.itemsize
    return min(256, max(1, _BLOCK // max(1, problem.y0.shape[-1])))


CPU = Backend("cpu", _run)
