"""What a back end provides. To add one, write it beside `xla.py` and list it in `primitive.py`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._derivatives.tasks import Task
from .._loop.problem import Problem, leaves_at
from .._loop.saving import FlatSolution, Trajectory, empty_stores
from .._types import PyTree


class Backend(NamedTuple):
    """A way to carry out `run_task` for all members. It holds no numerics of its own.

    `run` is traced when a solve is lowered, and is never differentiated. Each array of its task has
    a leading axis of members, of length 1 if they all share it. It returns `result_shapes(task)`.
    """

    platform: str | None  # as JAX names it. None serves every platform that has no back end
    run: Callable[[Task], PyTree]


def count_members(tree: PyTree) -> int:
    return max((len(x) for x in jax.tree.leaves(tree)), key=lambda count: count != 1)


def result_shapes(task: Task) -> PyTree:
    """Found without tracing a step."""
    members = count_members(task)
    if task.pulled:
        return leaves_at(task.problem, task.pulled)

    def blank(problem: Problem) -> FlatSolution | Trajectory:
        problem = jax.tree.map(lambda x: jnp.moveaxis(x[:1], 0, -1), problem)
        stores, t, y, count = empty_stores(problem), problem.t0, problem.y0, problem.status
        trajectory = Trajectory(t, y, y, stores.ys, stores.logs)
        counts = count, count, count, (count,) * len(problem.events)
        return trajectory if task.directions else FlatSolution(trajectory, *counts, *stores[-3:])

    shapes = jax.eval_shape(blank, task.problem)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((members, *x.shape[:-1]), x.dtype), shapes)
