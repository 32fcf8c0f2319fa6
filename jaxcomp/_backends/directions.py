"""Gather the members that differ only in the direction of a derivative, to run them in one pass.

`jacfwd` maps over directions, and `vmap` makes each a member. Gathered, they become a second axis
of the direction and of the results, and share the steps and the factorisations.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives.tasks import Task
from .._types import PyTree
from .shapes import count_members


def count_directions(task: Task) -> int:
    """Count the members that share each system, in a first derivative in forward mode."""
    is_forward = len(task.directions) == 1 and task.cotangent is None
    if not is_forward or count_members(task) != math.prod(axis.size for axis in task.axes):
        return 1
    return math.prod(axis.size for axis in task.axes if axis.shares_system)


def in_passes(run: Callable[[Task], PyTree], task: Task, width: int) -> PyTree:
    """Run the task with so many directions to a member. The last of them is padded with zeros."""
    count, sizes = count_directions(task), [axis.size for axis in task.axes]
    passes, systems = -(-count // width), count_members(task) // count
    order = sorted(range(len(sizes)), key=lambda i: task.axes[i].shares_system)

    def by_system(x: Array) -> Array:
        rest = x.shape[1:]
        x = jnp.broadcast_to(x, (systems * count, *rest)).reshape(*sizes, *rest)
        return jnp.moveaxis(x, order, range(len(order))).reshape(systems, count, *rest)

    def of_system(x: Array) -> Array:
        return x if len(x) == 1 else jnp.repeat(by_system(x)[:, 0], passes, axis=0)

    def of_direction(x: Array) -> Array:
        padding = [(0, 0), (0, passes * width - count), *[(0, 0)] * (x.ndim - 1)]
        return jnp.pad(by_system(x), padding).reshape(systems * passes, width, *x.shape[1:])

    def by_member(x: Array) -> Array:
        rest = x.shape[2:]
        x = x.reshape(systems, passes * width, *rest)[:, :count]
        x = jnp.moveaxis(x.reshape(*(sizes[i] for i in order), *rest), range(len(order)), order)
        return x.reshape(systems * count, *rest)

    gathered = jax.tree.map(of_system, task.replace(directions=()))
    directions = jax.tree.map(of_direction, task.directions)
    return jax.tree.map(by_member, run(gathered.replace(directions=directions)))
