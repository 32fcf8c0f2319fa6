"""A task over many members as one JAX primitive.

JAX cannot reverse a while loop, and under `vmap` it would run all members in step with the slowest.
As a primitive, a solve has its own rules for both. `rules.py` holds those for derivatives.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir
from jax.tree_util import PyTreeDef

from .._derivatives.tasks import Axis, Task
from .._plan.backends import divides_members
from .._tracing.function import functions_in, numpy_promotion, x64_if
from .._tracing.jaxprs import is_wide
from .._types import PyTree
from .running import run_on
from .shapes import count_members, result_shapes
from .sharding import divided, type_like, unsharded, vary_alike

MAX_STORED_BYTES = 8 << 30

# Its operands are the leaves of a task, and its one parameter is the task's `structure`.
solve_p = Primitive("jaxcomp_solve")
solve_p.multiple_results = True


def perform(task: Task) -> PyTree:
    """Return what `run_task` does, for all members."""
    leaves, structure = jax.tree.flatten(task)
    with _precision_of(task):
        shapes = _shapes(structure, leaves)
        refuse_oversize(shapes)
        results = solve_p.bind(*vary_alike(leaves), structure=structure)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _precision_of(task: Task) -> contextlib.AbstractContextManager[None]:
    needs = (x.program.needs_x64 for x in functions_in((task, task.plan.method)))
    return x64_if(any(needs) or any(is_wide(x.dtype) for x in jax.tree.leaves(task)))


def refuse_oversize(shapes: PyTree) -> None:
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > MAX_STORED_BYTES:
        raise ValueError(
            f"The results would take {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MAX_STORED_BYTES >> 30} GiB. Save fewer times or members, or a function of the "
            'state (save=...). With saveat="steps" or dense=True, lower max_steps; with events, '
            "lower keep."
        )


def _shapes(
    structure: PyTreeDef, leaves: Sequence[Array | ShapedArray | jax.ShapeDtypeStruct]
) -> PyTree:
    blanks = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    with _precision_of(task := structure.unflatten(blanks)):
        return result_shapes(task)


def _abstract(*types: ShapedArray, structure: PyTreeDef) -> list[ShapedArray]:
    shapes = jax.tree.leaves(_shapes(structure, types))
    return [type_like(types[0], x.shape, x.dtype) for x in shapes]


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *values: ir.Value, structure: PyTreeDef
) -> Sequence[ir.Value]:
    is_exported = context.module_context.lowering_parameters.for_export
    axes = context.module_context.axis_context  # of another kind inside `shard_map`
    devices = axes.num_devices if isinstance(axes, mlir.ShardingContext) else 1

    def run(*leaves: Array) -> list[Array]:
        task, here = structure.unflatten(leaves), functools.partial(run_on, platform, is_exported)
        divides = divides_members(task.system, count_members(task), devices)
        return jax.tree.leaves(divided(here, task, devices) if divides else here(task))

    # One device's program need not know which of its values differ on the others.
    types = cast(Sequence[ShapedArray], context.avals_in)
    plain = [ShapedArray(x.shape, x.dtype) for x in types]
    with numpy_promotion(), _precision_of(structure.unflatten(plain)):
        return mlir.lower_fun(run)(context.replace(avals_in=plain), *values)


def _run_eagerly(*leaves: Array, structure: PyTreeDef) -> list[Array]:
    # At a NaN in the results, `debug_nans` would run this again, and so on without end.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _jitted(structure)(*leaves)


@functools.lru_cache(8)
def _jitted(structure: PyTreeDef) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(solve_p.bind, structure=structure))


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, structure: PyTreeDef
) -> tuple[list[Array], list[int]]:
    """Apply `vmap`, whose axis only makes more members."""
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    if jax.export.is_symbolic_dim(size):
        raise ValueError(
            f"A solve cannot be mapped over the symbolic size {size}. Export it for a fixed number "
            "of members, or loop over them with jax.lax.map."
        )
    task, pairs = structure.unflatten(leaves), zip(leaves, axes, strict=True)
    leaves = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    leaves, sharded_again = unsharded(leaves)
    one_slice = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
    members, sliced = count_members(one_slice), structure.unflatten(leaves)

    def merged(x: Array) -> Array:
        rest = x.shape[2:]
        return jnp.broadcast_to(x, (size, members, *rest)).reshape(size * members, *rest)

    def split(x: Array, shape: jax.ShapeDtypeStruct) -> Array:
        x = x.reshape(size, members, *x.shape[1:])
        return x if len(shape) == members else x.sum(axis=1, keepdims=True)

    whole = jax.tree.map(lambda x: x[0] if x.shape[:2] == (1, 1) else merged(x), sliced)
    # Each slice needs its own cotangent of a pulled parameter, even of one that they share.
    own = jax.tree.map(merged, sliced.system.parameters(task.pulled))
    system = whole.system.with_parameters(own)
    is_mapped = structure.unflatten([axis is not None for axis in axes])
    shares_system = not any(jax.tree.leaves(is_mapped.replace(directions=(), cotangent=None)))
    whole = whole.replace(system=system, axes=(Axis(size, shares_system), *task.axes))
    results = perform(whole.replace(stop_flag=task.stop_flag))
    results = jax.tree.leaves(jax.tree.map(split, results, _shapes(structure, one_slice)))
    return list(map(sharded_again, results)), [0] * len(results)


solve_p.def_impl(_run_eagerly)
solve_p.def_abstract_eval(_abstract)
batching.primitive_batchers[solve_p] = _batch
for _platform in ("cpu", "cuda", None):  # None serves all others
    mlir.register_lowering(solve_p, functools.partial(_lower, _platform or "other"), _platform)
