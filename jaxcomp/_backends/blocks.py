"""Run a task over many members, one block of lanes after another."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.algorithms import run_task
from .._derivatives.tasks import Task
from .._loop.interrupt import polling
from .._system.status import RUNNING
from .._types import PyTree
from .shapes import count_members, result_shapes, zero_results


def run_in_blocks(
    task: Task, run: Callable[[Task, int], PyTree] = run_task, lanes: int = 0
) -> PyTree:
    """Call `run` for each block of so many lanes, which by default are the plan's."""
    members, results = count_members(task), zero_results(task)
    lanes = lanes or task.plan.layout.lanes
    blocks, flag, task = -(-members // lanes), task.stop_flag, task.replace(stop_flag=None)
    report = task.plan.progress
    if blocks > 1:  # the count of blocks then measures progress
        task = task.replace(plan=task.plan.replace(progress=None))

    def run_block(results: PyTree, number: Array | int) -> tuple[PyTree, None]:
        # The last block overlaps the one before it. It goes first, and is then written over.
        start = jnp.minimum(number * lanes, members - lanes)
        block = jax.tree.map(lambda x: _take(x, start, lanes), task)
        if block.cotangent is not None and members % lanes:
            is_own = start + jnp.arange(lanes) >= number * lanes
            cotangent = jax.tree.map(lambda x: jnp.where(is_own, x, 0), block.cotangent)
            block = block.replace(cotangent=cotangent)
        computed = run(block, lanes)
        if report is not None and blocks > 1:
            _report_blocks(report, blocks - number, blocks, computed.status)
        return jax.tree.map(lambda whole, part: _put(whole, part, start), results, computed), None

    with polling(flag):
        if blocks == 1:
            return run_block(results, 0)[0]
        return lax.scan(run_block, results, jnp.arange(blocks, dtype=jnp.int32), reverse=True)[0]


def run_rewritten(task: Task, rewrite: Callable[..., list[Array]]) -> PyTree:
    """Run the blocks through `rewrite(fn, *arrays)`, which calls `fn` in a form for some device."""
    leaves, structure = jax.tree.flatten(task)

    def run(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_in_blocks(jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(jax.tree.structure(result_shapes(task)), rewrite(run, *leaves))


def _report_blocks(
    report: Callable[[Array], None], done: Array | int, blocks: int, status: Array
) -> None:
    """Report about a hundred times in all. Using `status` puts that after the block's work."""
    due = ((blocks - done) % -(-blocks // 100) == 0) & jnp.all(status != RUNNING)
    lax.cond(due, lambda: jax.debug.callback(report, done / blocks), lambda: None)


def _take(x: Array, start: Array, lanes: int) -> Array:
    if len(x) > lanes:
        x = lax.dynamic_slice_in_dim(x, start, lanes, allow_negative_indices=False)
    return jnp.moveaxis(x, 0, -1)


def _put(whole: Array, part: Array, start: Array) -> Array:
    """Put a block's results in their place. The cotangent of a shared value is summed."""
    if len(whole) == 1:
        return whole + jnp.sum(part, axis=-1, dtype=whole.dtype)[None]
    part = jnp.moveaxis(part, -1, 0)
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)
