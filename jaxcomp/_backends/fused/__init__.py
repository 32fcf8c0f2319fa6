"""The loop for one member, translated into C, so that each member's whole solve is one thread."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..._derivatives.tasks import Task, run_task
from ..._loop.problem import Target
from ..._tracing.cost import work_of
from ..._tracing.jaxprs import Program, trace
from ..._tracing.rewrites.scalars import MAX_STATE
from ..._types import PyTree
from ..backend import count_members, result_shapes
from .launch import is_installed, launch, require_warp
from .source import Source, source_of
from .text import Untranslatable

__all__ = ["Untranslatable", "is_installed", "is_small", "require_warp", "run_fused"]

_MAX_WORK = 2000


def is_small(field: Program) -> bool:
    """Whether one thread is enough for a member."""
    return sum(piece.size for piece in field.outputs) <= MAX_STATE and work_of(field) <= _MAX_WORK


def _translated(task: Task) -> Source:
    task = task.on(Target(unrolls=True, has_spare_memory=False)).replace(stop_flag=None)
    leaves, structure = jax.tree.flatten(task)

    def one_member(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run_task(jax.tree.unflatten(structure, leaves), lanes=1))

    lanes_last = [jax.ShapeDtypeStruct((*x.shape[1:], 1), x.dtype) for x in leaves]
    program, shared = trace(one_member, *lanes_last), [len(x) == 1 for x in leaves]
    if is_small(task.problem.field.program):
        return source_of(program, shared)
    return source_of(program, shared, small=MAX_STATE)  # loops compile far sooner


def run_fused(task: Task) -> PyTree:
    members, (shapes, structure) = count_members(task), jax.tree.flatten(result_shapes(task))
    if not members:
        return jax.tree.unflatten(structure, [jnp.zeros(x.shape, x.dtype) for x in shapes])
    leaves = jax.tree.leaves(task.replace(stop_flag=None))
    results = map(_shaped, launch(_translated(task), leaves, members), shapes)
    return jax.tree.unflatten(structure, list(results))


def _shaped(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    """The cotangent of a shared value is the sum over all members."""
    x = x.astype(like.dtype)
    return (x if len(x) == len(like) else x.sum(axis=0)).reshape(like.shape)
