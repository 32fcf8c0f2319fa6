"""Run a task over many members, one block of lanes after another.

Outside, every array has a leading axis of members, of length 1 if they all share it.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.tasks import Operands, Task
from .._loop.problem import Problem, leaves_at
from .._loop.progress import report_blocks
from .._loop.saving import Outcome, Smooth, empty_stores

_CPU_LANE_BYTES = 256  # a few vector registers: the working set of a small field stays in L1
_CPU_BLOCK = 1 << 14  # components in a block of a field that works on whole arrays
_ACCELERATOR_BLOCK = 1 << 22


def count_members(tree: Any) -> int:
    return max((len(x) for x in jax.tree.leaves(tree)), key=lambda count: count != 1)


def result_shapes(task: Task, operands: Operands) -> Any:
    """What `run_in_blocks` returns, found without tracing a step."""
    members = count_members(operands)
    if task.pulled:
        return leaves_at(operands.problem, task.pulled)

    def blank(problem: Problem) -> Any:
        problem = jax.tree.map(lambda x: jnp.moveaxis(x[:1], 0, -1), problem)
        stores, t, y, count = empty_stores(problem), problem.t0, problem.y0, problem.status
        smooth = Smooth(t, y, y, stores.ys, stores.logs)
        counts = count, count, count, (count,) * len(problem.triggers)
        return smooth if operands.directions else Outcome(smooth, *counts, *stores[-2:])

    shapes = jax.eval_shape(blank, operands.problem)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((members, *x.shape[:-1]), x.dtype), shapes)


def run_in_blocks(task: Task, operands: Operands, on_cpu: bool) -> Any:
    members = count_members(operands)
    results = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), result_shapes(task, operands))
    if members == 0:
        return results
    blocks = -(-members // _most_lanes(operands.problem, on_cpu))
    lanes = min(members, _most_lanes(operands.problem, on_cpu)) if on_cpu else -(-members // blocks)

    report = None if task.probed is not None else operands.problem.progress
    if blocks > 1:  # the count of blocks then measures progress
        operands = operands._replace(problem=operands.problem.replace(progress=None))

    def run_block(results: Any, number: Any) -> tuple[Any, None]:
        # The last block overlaps the one before it. It goes first, and is then written over.
        start = jnp.minimum(number * lanes, members - lanes)
        block = jax.tree.map(lambda x: _take(x, start, lanes), operands)
        if block.cotangent is not None and members % lanes:
            is_own = start + jnp.arange(lanes) >= number * lanes
            cotangent = jax.tree.map(lambda x: jnp.where(is_own, x, 0), block.cotangent)
            block = block._replace(cotangent=cotangent)
        computed = task.run(block, lanes)
        if report is not None and blocks > 1:
            report_blocks(report, blocks - number, blocks, computed.status)
        return jax.tree.map(lambda whole, part: _put(whole, part, start), results, computed), None

    if blocks == 1:
        return run_block(results, 0)[0]
    return lax.scan(run_block, results, jnp.arange(blocks, dtype=jnp.int32), reverse=True)[0]


def _most_lanes(problem: Problem, on_cpu: bool) -> int:
    size = max(1, problem.y0.shape[-1])
    if not on_cpu:
        return max(1, _ACCELERATOR_BLOCK // size)
    if problem.field.is_scalar:
        return _CPU_LANE_BYTES // problem.y0.dtype.itemsize
    return min(256, max(1, _CPU_BLOCK // size))


def _take(x: Array, start: Array, lanes: int) -> Array:
    if len(x) > lanes:
        x = lax.dynamic_slice_in_dim(x, start, lanes, allow_negative_indices=False)
    return jnp.moveaxis(x, 0, -1)


def _put(whole: Array, part: Array, start: Array) -> Array:
    """The cotangent of a shared value is the sum over all members."""
    if len(whole) == 1:
        return whole + jnp.sum(part, axis=-1, dtype=whole.dtype)[None]
    part = jnp.moveaxis(part, -1, 0)
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)
