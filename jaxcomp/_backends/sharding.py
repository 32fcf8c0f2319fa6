"""Divide members among the devices of a sharded program, and type the values in `shard_map`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jax.typing import DTypeLike

from .._derivatives.tasks import Task
from .._types import PyTree
from .shapes import count_members, result_shapes


def divided(run: Callable[[Task], PyTree], task: Task, devices: int) -> PyTree:
    """Run an equal share of the members on each device, which XLA cannot arrange for a loop."""
    members, shapes, mesh = count_members(task), result_shapes(task), _mesh_of(devices)

    def spec(x: Array) -> PartitionSpec:
        return PartitionSpec(mesh.axis_names) if len(x) > 1 else PartitionSpec()

    def run_share(share: Task) -> PyTree:
        # The cotangent of a shared value is the sum over all members.
        def total(x: Array, whole: Array) -> Array:
            return lax.psum(x, mesh.axis_names) if len(whole) < members else x

        return jax.tree.map(total, run(share), shapes)

    with jax.sharding.use_abstract_mesh(mesh):
        task = _for_shares(task, devices) if members > 1 else task
        given, returned = jax.tree.map(spec, ((task,), shapes))
        found = jax.shard_map(run_share, in_specs=given, out_specs=returned, check_vma=False)(task)
        return jax.tree.map(lambda x: x[:members], found)


def _mesh_of(devices: int) -> AbstractMesh:
    """Return the user's mesh, if one is set, with the layout of arrays left to the compiler."""
    if (mesh := jax.sharding.get_abstract_mesh()).size <= 1:
        mesh = AbstractMesh((devices,), ("members",))
    return AbstractMesh(mesh.axis_sizes, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _for_shares(task: Task, count: int) -> Task:
    """Pad the members to a multiple of the count, with copies that add nothing to a gradient."""
    members, axes = count_members(task), task.axes
    is_even = bool(axes) and axes[0].size % count == 0
    axes = (axes[0]._replace(size=axes[0].size // count), *axes[1:]) if is_even else ()
    task = task.replace(axes=axes, plan=task.plan.replace(progress=None))
    if members % count == 0:
        return task

    def padded(x: Array, mode: str) -> Array:
        x = jnp.broadcast_to(x, (members, *x.shape[1:]))
        return jnp.pad(x, [(0, -members % count)] + [(0, 0)] * (x.ndim - 1), mode)

    cotangent = jax.tree.map(lambda x: padded(x, "constant"), task.cotangent)
    task = jax.tree.map(lambda x: padded(x, "edge") if len(x) > 1 else x, task)
    return task.replace(cotangent=cotangent)


def unsharded(values: list[Array]) -> tuple[list[Array], Callable[[Array], Array]]:
    """Take explicit mesh axes off the first axis of values, and return a way to put them back.

    A solve is typed as unsharded, and its cotangents must have the types of its operands.
    """
    shardings = (jax.typeof(x).sharding for x in values)
    first = next((x for x in shardings if x.spec and x.spec[0] is not None), None)
    if first is None:
        return values, lambda x: x
    whole, split = (first.update(spec=x) for x in (PartitionSpec(), PartitionSpec(first.spec[0])))
    return jax.reshard(values, whole), lambda x: jax.reshard(x, split)


def vary_alike(values: Sequence[Array]) -> list[Array]:
    """Mark every value as varying along each mesh axis along which any of them does."""
    axes = frozenset().union(*(jax.typeof(x).mat.varying for x in values))
    missing = [tuple(axes - jax.typeof(x).mat.varying) for x in values]
    pairs = zip(values, missing, strict=True)
    return [lax.pcast(x, names, to="varying") if names else x for x, names in pairs]


def type_like(model: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike) -> ShapedArray:
    """Return the type of an unsharded array that varies between devices as `model` does."""
    sharding = model.sharding.update(spec=PartitionSpec())
    return model.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)
