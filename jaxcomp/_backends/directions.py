"""Gather the members that differ only in the direction of a derivative, to run them in one pass.

`jacfwd` maps over directions, and `vmap` makes each a member. Gathered, they become a second axis
of the direction and of the results, and share the steps and the factorisations. The same pass
serves a gradient by few parameters, as the product of their Jacobian with the cotangent.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._derivatives.tasks import Axis, Task
from .._loop.saving import Trajectory
from .._system.status import Status
from .._system.system import Parameters
from .._types import PyTree
from .shapes import count_members


class Groups(NamedTuple):
    """The members of a task, in groups that share one system."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, task: Task) -> Groups:
        members = count_members(task)
        is_mapped = members == math.prod(axis.size for axis in task.axes)
        return cls(task.axes if is_mapped else (Axis(members, False),))

    @property
    def systems(self) -> int:
        return math.prod(axis.size for axis in self.axes if not axis.shares_system)

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes if axis.shares_system)

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.axes)), key=lambda i: self.axes[i].shares_system)

    def gathered(self, x: Array) -> Array:
        """Split the axis of members into one of groups, and one within each."""
        rest, order = x.shape[1:], self._order
        x = jnp.broadcast_to(x, (self.systems * self.size, *rest))
        x = jnp.moveaxis(x.reshape(*(x.size for x in self.axes), *rest), order, range(len(order)))
        return x.reshape(self.systems, self.size, *rest)

    def scattered(self, x: Array) -> Array:
        """Undo `gathered`."""
        rest, order = x.shape[2:], self._order
        x = x.reshape(*(self.axes[i].size for i in order), *rest)
        return jnp.moveaxis(x, range(len(order)), order).reshape(self.systems * self.size, *rest)

    def repeated(self, tree: PyTree, times: int) -> PyTree:
        """Give each group so many members, for arrays that are the same within a group."""

        def of_array(x: Array) -> Array:
            if len(x) == 1 or self.systems == 1:
                return x[:1]
            return jnp.repeat(self.gathered(x)[:, 0], times, axis=0)

        return jax.tree.map(of_array, tree)


def count_directions(task: Task) -> int:
    """Count the members that share each system, in a first derivative in forward mode."""
    return Groups.of(task).size if len(task.directions) == 1 and task.cotangent is None else 1


def in_passes(run: Callable[[Task], PyTree], task: Task, width: int) -> PyTree:
    """Run the task with so many directions to a member. The last of them is padded with zeros."""
    groups = Groups.of(task)
    passes = -(-groups.size // width)

    def of_direction(x: Array) -> Array:
        padding = [(0, 0), (0, passes * width - groups.size), *[(0, 0)] * (x.ndim - 1)]
        padded = jnp.pad(groups.gathered(x), padding)
        return padded.reshape(groups.systems * passes, width, *x.shape[1:])

    def by_member(x: Array) -> Array:
        x = x.reshape(groups.systems, passes * width, *x.shape[2:])
        return groups.scattered(x[:, : groups.size])

    gathered = groups.repeated(task.replace(directions=()), passes)
    directions = jax.tree.map(of_direction, task.directions)
    return jax.tree.map(by_member, run(gathered.replace(directions=directions)))


def pull_forward(run: Callable[[Task], Trajectory], task: Task) -> Parameters:
    """Return the cotangents of the pulled parameters, by a forward run along each entry."""
    groups, values = Groups.of(task), task.system.parameters(task.pulled)
    ends = np.cumsum([math.prod(x.shape[1:]) for x in values.values()])
    entries = int(ends[-1])

    def by_name(columns: Array) -> Parameters:
        parts = zip(values.items(), jnp.split(columns, ends[:-1], axis=1), strict=True)
        return {n: y.reshape(len(y), *x.shape[1:]).astype(x.dtype) for (n, x), y in parts}

    units = by_name(jnp.tile(jnp.eye(entries, dtype=bool), (groups.systems, 1)))
    forward = groups.repeated(task.replace(cotangent=None, tape=None, pulled=()), entries)
    axes = Axis(groups.systems, False), Axis(entries, True)
    jacobian = run(forward.replace(directions=(units,), axes=axes))
    assert task.system.ending is not None and task.cotangent is not None
    failed = groups.gathered(task.system.ending.status > Status.EVENT)
    given = [groups.gathered(x) for x in jax.tree.leaves(task.cotangent)]
    products = map(functools.partial(_product, failed, entries), given, jax.tree.leaves(jacobian))
    found = by_name(groups.scattered(functools.reduce(jnp.add, products)))
    return {n: x if len(x) == len(values[n]) else x.sum(axis=0)[None] for n, x in found.items()}


def _product(failed: Array, entries: int, cotangent: Array, jacobian: Array) -> Array:
    """Multiply by a Jacobian, but leave out the results that the loss does not use.

    Masking one that was not reached leaves a cotangent of 0 or NaN.
    """
    size = math.prod(cotangent.shape[2:])
    weights = cotangent.reshape(*failed.shape, 1, size)
    slopes = jacobian.reshape(len(failed), 1, entries, size)
    is_unused = (weights == 0) | (slopes == 0) | (failed[..., None, None] & ~jnp.isfinite(weights))
    return jnp.sum(jnp.where(is_unused, 0, weights * slopes), axis=-1)
