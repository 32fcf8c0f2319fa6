"""The loop in small blocks, rewritten into the form that XLA runs fastest on a CPU.

Nothing here changes what is computed, beyond the last bits of some elementary functions.
"""

from __future__ import annotations

import jax
from jax import Array

from ..._derivatives.tasks import Task
from ..._loop.problem import Problem
from ..._types import PyTree
from ..backend import Backend, result_shapes
from ..blocks import run_in_blocks
from .kernels import ENABLED
from .tuning import tuned_for_cpu

_LANE_BYTES = 256  # a few vector registers: the working set of a small field stays in L1
_BLOCK = 1 << 14  # components in a block of a field that works on whole arrays


def _run(task: Task) -> PyTree:
    task = task.replace(problem=task.problem.replace(has_fast_loops=ENABLED))
    (leaves, structure), lanes = jax.tree.flatten(task), _lanes(task.problem)

    def run(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_in_blocks(jax.tree.unflatten(structure, leaves), lanes))

    return jax.tree.unflatten(jax.tree.structure(result_shapes(task)), tuned_for_cpu(run, *leaves))


def _lanes(problem: Problem) -> int:
    if problem.field.is_scalar:
        return _LANE_BYTES // problem.y0.dtype.itemsize
    return min(256, max(1, _BLOCK // max(1, problem.y0.shape[-1])))


CPU = Backend("cpu", _run)
