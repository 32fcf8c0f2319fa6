"""A task over many members as one JAX primitive.

JAX cannot reverse a while loop, and under `vmap` it would run all members in step with the slowest.
As a primitive, a solve has its own rules for both. `derivatives.py` holds those for derivatives.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._derivatives.tasks import Operands, Task
from .._loop.interrupt import flag_of, polling, with_offered_flag
from .._tracing.function import Function, numpy_promotion, x64_if
from .._tracing.jaxprs import is_wide
from .blocks import count_members, result_shapes, run_in_blocks
from .cpu import tuned_for_cpu
from .sharding import type_like, vary_alike

MAX_STORED_BYTES = 8 << 30

solve_p = Primitive("jaxcomp_solve")
solve_p.multiple_results = True


def perform(task: Task, operands: Operands) -> Any:
    operands = operands._replace(problem=with_offered_flag(operands.problem))
    leaves, structure = jax.tree.flatten(operands)
    with _precision_of(operands):
        shapes = _shapes(task, structure, leaves)
        refuse_oversize(shapes)
        results = solve_p.bind(*vary_alike(leaves), task=task, structure=structure)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _precision_of(operands: Operands) -> contextlib.AbstractContextManager[None]:
    parts = jax.tree.leaves(operands, lambda x: isinstance(x, Function))
    return x64_if(
        any(x.program.needs_x64 if isinstance(x, Function) else is_wide(x.dtype) for x in parts)
    )


def refuse_oversize(shapes: Any) -> None:
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > MAX_STORED_BYTES:
        raise ValueError(
            f"The results would take {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MAX_STORED_BYTES >> 30} GiB. Save fewer times or members, or a function of the "
            'state (save=...). With saveat="steps" or dense=True, lower max_steps; with events, '
            "lower keep."
        )


def _shapes(task: Task, structure: Any, leaves: Any) -> Any:
    blanks = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    with _precision_of(operands := structure.unflatten(blanks)):
        return result_shapes(task, operands)


def _abstract(*avals: Any, task: Task, structure: Any) -> list[Any]:
    shapes = jax.tree.leaves(_shapes(task, structure, avals))
    return [type_like(avals[0], x.shape, x.dtype) for x in shapes]


def _lower(context: Any, *values: Any, task: Task, structure: Any, on_cpu: bool) -> Any:
    def run(*leaves: Array) -> list[Array]:
        operands = structure.unflatten(leaves)
        with polling(operands.problem) as problem:
            return jax.tree.leaves(run_in_blocks(task, operands._replace(problem=problem), on_cpu))

    # One device's program need not know which of its values differ on the others.
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    lower = mlir.lower_fun(functools.partial(tuned_for_cpu, run) if on_cpu else run)
    with numpy_promotion(), _precision_of(structure.unflatten(plain)):
        return lower(context.replace(avals_in=plain), *values)


def _run_eagerly(*leaves: Array, **params: Any) -> list[Array]:
    # At a NaN in the results, `debug_nans` would run this again, and so on without end.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _jitted(**params)(*leaves)


@functools.lru_cache(8)
def _jitted(task: Task, structure: Any) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(solve_p.bind, task=task, structure=structure))


def _batch(leaves: Any, axes: Any, *, task: Task, structure: Any) -> tuple[list[Array], list[int]]:
    """A mapped axis only makes more members."""
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    if jax.export.is_symbolic_dim(size):
        raise ValueError(
            f"A solve cannot be mapped over the symbolic size {size}. Export it for a fixed number "
            "of members, or loop over them with jax.lax.map."
        )
    flag, pairs = flag_of(structure.unflatten(leaves).problem), zip(leaves, axes, strict=True)
    leaves = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    one_slice = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
    members = count_members(one_slice)

    def merged(position: int, x: Array) -> Array:
        # The problem's leaves come first. Each slice needs its own cotangent of a pulled one.
        if x.shape[:2] == (1, 1) and position not in task.pulled:
            return x[0]
        return jnp.broadcast_to(x, (size, members, *x.shape[2:])).reshape(
            size * members, *x.shape[2:]
        )

    def split(x: Array, shape: Any) -> Array:
        x = x.reshape(size, members, *x.shape[1:])
        return x if len(shape) == members else x.sum(axis=1, keepdims=True)

    operands = structure.unflatten([merged(*pair) for pair in enumerate(leaves)])
    if flag is not None:
        operands = operands._replace(problem=operands.problem.replace(flag=flag))
    results = perform(task, operands)
    results = jax.tree.leaves(jax.tree.map(split, results, _shapes(task, structure, one_slice)))
    return results, [0] * len(results)


solve_p.def_impl(_run_eagerly)
solve_p.def_abstract_eval(_abstract)
batching.primitive_batchers[solve_p] = _batch
mlir.register_lowering(solve_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(solve_p, functools.partial(_lower, on_cpu=True), platform="cpu")
