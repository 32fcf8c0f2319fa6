"""The shapes of a task's results. Each array has members first, or one row if they share it."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from .._derivatives.tasks import Task
from .._loop.saving import FlatSolution, Trajectory, blank_solution
from .._system.system import System
from .._types import PyTree


def count_members(tree: PyTree) -> int:
    return max((len(x) for x in jax.tree.leaves(tree)), key=lambda count: count != 1)


def result_shapes(task: Task) -> PyTree:
    """Find the shapes without tracing a step."""
    members = count_members(task)
    if task.pulled:
        return task.system.parameters(task.pulled)

    def blank(system: System) -> FlatSolution | Trajectory:
        system = jax.tree.map(lambda x: jnp.moveaxis(x[:1], 0, -1), system)
        solution = blank_solution(system, task.plan)
        return solution.trajectory if task.directions else solution

    shapes = jax.eval_shape(blank, task.system)
    width = task.plan.layout.directions if task.plan.layout else 1
    first = (members, width) if width > 1 else (members,)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*first, *x.shape[:-1]), x.dtype), shapes)


def zero_results(task: Task) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), result_shapes(task))
