"""The loop for one member, translated into C, so that each member's whole solve is one thread."""

from __future__ import annotations

import jax
from jax import Array

from ..._derivatives.algorithms import run_task
from ..._derivatives.tasks import Task
from ..._plan.backends import threads_in_launch
from ..._tracing.jaxprs import trace
from ..._types import PyTree
from ..blocks import run_in_blocks
from ..shapes import count_members, result_shapes
from .launch import launch, load
from .source import Source, source_of
from .text import Untranslatable

__all__ = ["Untranslatable", "run_fused"]


def _translated(task: Task) -> Source:
    leaves, structure = jax.tree.flatten(task)

    def one_member(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_task(jax.tree.unflatten(structure, leaves), lanes=1))

    lanes_last = [jax.ShapeDtypeStruct((*x.shape[1:], 1), x.dtype) for x in leaves]
    program, shared = trace(one_member, *lanes_last), [len(x) == 1 for x in leaves]
    return source_of(program, shared, task.plan.layout.max_scalars)


def run_fused(task: Task) -> PyTree:
    task, structure = task.replace(stop_flag=None), jax.tree.structure(result_shapes(task))
    source = _translated(task)
    if (lines := source.body.count("\n")) > (most := task.plan.layout.max_lines):
        raise Untranslatable(f"a program this long: {lines:,} lines of C, of {most:,}")
    load(source, task.plan.layout.platform)

    def run_block(block: Task, lanes: int) -> PyTree:
        return jax.tree.unflatten(structure, launch(source, jax.tree.leaves(block), lanes))

    return run_in_blocks(
        task, run_block, threads_in_launch(count_members(task), source.member_bytes)
    )
