"""Compile a whole loop into one native function.

XLA's CPU runtime dispatches each fused operation separately, which costs more than a small field
does. A call marked `xla_cpu_small_call` is compiled whole instead. XLA marks tiny loops so itself;
it cannot do so for every operation, so only those known to work are let in.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from ..._plan.backends import MAX_NATIVE_ELEMENTS
from ..._tracing.custom import Operation
from ..._tracing.jaxprs import Atom, Op, Program, Var, is_traced
from ..._tracing.primitives import ELEMENTWISE, MOVEMENT, names

_REDUCTIONS = names("reduce_and reduce_max reduce_min reduce_or reduce_sum")
_ARITHMETIC = ELEMENTWISE | _REDUCTIONS
_STRUCTURE = names("""
    cond custom_jvp_call empty empty2 iota le_to lt_to optimization_barrier scan searchsorted
    step_at while write_rows
""")
_ALLOWED = (_ARITHMETIC | MOVEMENT | _STRUCTURE) - {"scatter"}
_MAX_SLIGHT = 64
# From 4096 elements XLA hands a reduction to a library, which a kernel cannot call.
MAX_REDUCED = 2048
# The type of the operand that the host may write to while a kernel runs. It must not be copied.
STOP_FLAG = jax.ShapeDtypeStruct((1, 1, 64), np.uint8)


def fits_kernel(op: Op) -> bool:
    if op.name == "custom_linear_solve":
        return all(map(fits_kernel, op.linear_maps(op.inputs)[0]["solve"][0].ops))
    if op.name == "scatter-add":
        return adds_rows(op) and _is_plain(op.outputs[0])
    if op.name not in _ALLOWED or op.has_effects or not all(map(_is_plain, op.outputs)):
        return False
    if op.name in _ARITHMETIC:
        may_call_library = op.name in _REDUCTIONS and not reduces_rows(op)
        limit = MAX_REDUCED if may_call_library else MAX_NATIVE_ELEMENTS
        return all(atom.size <= limit for atom in (*op.inputs, *op.outputs))
    inner = (inner for body in op.bodies for inner in body.ops)
    return op.name == "write_rows" or all(map(fits_kernel, inner))


def in_parts(program: Program) -> Iterator[tuple[Program, bool]]:
    """Cut a program into parts, and tell which are kernels: a loop with the slight work around it.

    In a kernel that work compiles sooner, and wakes no threads. But XLA splits large work outside a
    loop among threads, which a kernel cannot call on.
    """
    runs = itertools.groupby(program.ops, lambda op: fits_kernel(op) and _is_slight(op))
    parts = [(tuple(ops), fits) for fits, ops in runs]
    for i, (ops, fits) in enumerate(parts):
        made = [x for op in ops for x in op.outputs]
        later = _variables(program.outputs, *(op.inputs for x, _ in parts[i + 1 :] for op in x))
        inputs = _variables(*(op.inputs for op in ops))
        given, results = inputs.keys() - set(made), tuple(x for x in made if x in later)
        part = Program(tuple(x for x in inputs if x in given), ops, results)
        yield part, fits and any(op.name in ("while", "scan") for op in ops)


def _variables(*groups: Sequence[Atom]) -> dict[Var, None]:
    return dict.fromkeys(x for atoms in groups for x in atoms if isinstance(x, Var))


def _is_slight(op: Op) -> bool:
    if op.name in ("while", "scan"):
        return True
    limit = _MAX_SLIGHT if op.name in _ARITHMETIC else MAX_NATIVE_ELEMENTS // 2
    inner = (inner for body in op.bodies for inner in body.ops)
    return all(x.size <= limit for x in (*op.inputs, *op.outputs)) and all(map(_is_slight, inner))


def adds_rows(op: Op) -> bool:
    """Tell whether a scatter-add is of whole rows along one axis, all within the table."""
    (table, index, updates), layout = op.inputs, op.params["dimension_numbers"]
    axes = tuple(layout.inserted_window_dims)
    if len(axes) != 1 or axes != tuple(layout.scatter_dims_to_operand_dims) or not updates.size:
        return False
    is_whole = updates.size * table.shape[axes[0]] == index.size * table.size
    is_inside = op.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    is_plain = not layout.operand_batching_dims and index.size <= MAX_NATIVE_ELEMENTS
    return is_whole and is_inside and is_plain


def reduces_rows(op: Op) -> bool:
    """Tell whether a reduction is over leading axes, which the rules write out, however large."""
    return tuple(op.params["axes"]) == tuple(range(len(op.params["axes"])))


def _is_plain(var: Var) -> bool:
    return isinstance(var.dtype, np.dtype) and var.dtype.kind in "biuf"


def as_kernel(fn: Operation, args: Sequence[Array]) -> list[Array]:
    """Call `fn` as one kernel.

    XLA aborts on a kernel that ignores an operand, so nothing may simplify a use away. The operands
    are used by an inner call. They come out of another, which hides those that are constant, and
    empty ones are left out.
    """
    passed = [i for i, x in enumerate(args) if is_traced(x) and x.size]

    def loop(*operands: Array) -> list[Array]:
        values = [x if x.size else np.zeros(x.shape, x.dtype) for x in args]
        for i, operand in zip(passed, operands, strict=True):
            values[i] = operand
        return fn(*values)

    def kernel(*operands: Array) -> list[Array]:
        return tagged_call(loop, operands)

    hidden = [i for i in passed if (args[i].shape, args[i].dtype) != (STOP_FLAG.shape, np.uint8)]
    copies = dict(zip(hidden, opaque([args[i] for i in hidden]), strict=True))
    return tagged_call(kernel, [copies.get(i, args[i]) for i in passed], xla_cpu_small_call="true")


def opaque(values: Sequence[Array]) -> list[Array]:
    """Return the same values, beyond the sight of XLA's simplifier and fusion."""
    # A bare barrier would do, but jax 0.10 removes it too early.
    return tagged_call(_barrier, values)


def _barrier(*values: Array) -> list[Array]:
    return list(jax.lax.optimization_barrier(values))


def tagged_call(fn: Operation, args: Sequence[Array], **attributes: str) -> list[Array]:
    """Make a call that XLA keeps as a call. The attributes go to whatever made its results."""
    results = jax.jit(fn)(*map(jnp.asarray, args))
    return set_xla_metadata(results, inlineable="false", **attributes)
