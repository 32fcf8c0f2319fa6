"""The loop for one member, translated into C, so that each member's whole solve is one thread."""

from __future__ import annotations

import jax
from jax import Array

from ..._derivatives.algorithms import run_task
from ..._derivatives.tasks import Task
from ..._tracing.jaxprs import trace
from ..._types import PyTree
from ..shapes import count_members, result_shapes
from .launch import launch, require_warp
from .source import Source, source_of
from .text import Untranslatable

__all__ = ["Untranslatable", "require_warp", "run_fused"]


def _translated(task: Task) -> Source:
    leaves, structure = jax.tree.flatten(task)

    def one_member(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_task(jax.tree.unflatten(structure, leaves), lanes=1))

    lanes_last = [jax.ShapeDtypeStruct((*x.shape[1:], 1), x.dtype) for x in leaves]
    program, shared = trace(one_member, *lanes_last), [len(x) == 1 for x in leaves]
    return source_of(program, shared, task.plan.layout.max_scalars)


def run_fused(task: Task) -> PyTree:
    task, (shapes, structure) = task.replace(stop_flag=None), jax.tree.flatten(result_shapes(task))
    results = launch(_translated(task), jax.tree.leaves(task), count_members(task))
    return jax.tree.unflatten(structure, list(map(_shaped, results, shapes)))


def _shaped(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    """Give a flat result its shape. The cotangent of a shared value is the sum over members."""
    x = x.astype(like.dtype)
    return (x if len(x) == len(like) else x.sum(axis=0)).reshape(like.shape)
