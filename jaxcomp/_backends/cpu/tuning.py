"""The interpreter that applies the CPU rules, places fences and forms kernels."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..._tracing.dataflow import reads
from ..._tracing.interpreter import CONTROL_FLOW, Interpreter, Results, Rule, as_list
from ..._tracing.jaxprs import Op, Program, Var, is_traced, trace
from . import functions, scatters
from .fences import fence, worth_keeping
from .kernels import MAX_REDUCED, as_kernel, fits_kernel, fits_kernel_whole, reduces_rows

_MAX_TERMS = 16  # of a reduction that is written out


def tuned_for_cpu(fn: Callable[..., Sequence[Array]], *args: Array) -> list[Array]:
    """Call `fn` in its tuned form. The result can no longer be differentiated."""
    program = trace(fn, *args)
    if fits_kernel_whole(program):  # XLA would wake its threads for the work around a loop
        return as_kernel(lambda *xs: _Tuner(in_kernel=True).run(program, xs), args)
    return [jnp.asarray(x) for x in _Tuner(in_kernel=False).run(program, args)]


class _Tuner(Interpreter[Array]):
    def __init__(self, in_kernel: bool) -> None:
        super().__init__(_RULES)
        self.in_kernel = in_kernel
        self.kept: set[Var] = set()
        self.modest: set[Var] = set()

    def enters(self, op: Op) -> bool:
        return True

    def run(self, program: Program, args: Sequence[Array]) -> list[Array]:
        self.kept |= worth_keeping(program)
        self.modest |= functions.modest_angles(program)
        return super().run(program, args)

    def apply(self, op: Op, args: list[Array]) -> list[Array]:
        if op.name == "custom_jvp_call":
            return self.run(op.bodies[0], args)
        if op.name == "custom_linear_solve":
            maps, right_side = op.linear_maps(args)
            return self.run(maps["solve"][0], [*maps["solve"][1], *right_side])
        if op.name in ("while", "scan") and not self.in_kernel and fits_kernel(op):
            return as_kernel(lambda *xs: CONTROL_FLOW[op.name](_Tuner(True), op, list(xs)), args)
        if op.name == "scatter-add" and self.in_kernel:
            return [scatters.add_rows(op, *args)]
        if op.name in functions.OF_MODEST_ANGLES and reads(op.inputs, self.modest):
            result = functions.OF_MODEST_ANGLES[op.name](op, *args)
        else:
            result = super().apply(op, args)
        results = as_list(result)
        return [fence(x) if v in self.kept else x for x, v in zip(results, op.outputs, strict=True)]


def _reduction(combine: Callable[[Array, Array], Array]) -> Rule[Array]:
    """Reduce over leading axes by work on whole rows, which vectorises and fits a kernel."""

    def rule(op: Op, x: Array) -> Results[Array]:
        if not reduces_rows(op) or not x.size:
            return op.bind(x)
        rows = jnp.reshape(x, (-1, *op.outputs[0].shape))
        while len(rows) > _MAX_TERMS and rows.size > MAX_REDUCED // 8:
            rows = _folded(combine, rows)
        if len(rows) > _MAX_TERMS or rows.ndim == 1:
            return op.bind(rows, axes=(0,))
        terms = [lax.index_in_dim(rows, i, keepdims=False) for i in range(len(rows))]
        return functools.reduce(combine, terms)

    return rule


def _folded(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Combine the rows eight at a time, and keep the few that are left over."""
    step = len(rows) // 8
    parts = [lax.slice_in_dim(rows, i * step, (i + 1) * step) for i in range(8)]
    return jnp.concatenate([fence(functools.reduce(combine, parts)), rows[8 * step :]])


def _gather(op: Op, table: Array, index: Array) -> list[Array]:
    """Store the table first, or XLA would compute an element anew each time that it is taken."""
    return op.bind(table if is_traced(index) else fence(table), index)


def _unchanged(op: Op, x: Array) -> Array:
    return x


_RULES: dict[str, Rule[Array]] = {
    **functions.RULES,
    "write_rows": scatters.write_rows,
    "gather": _gather,
    "optimization_barrier": lambda op, *xs: list(map(fence, xs)),
    "stop_gradient": _unchanged,
    "reduce_sum": _reduction(lax.add),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_or": _reduction(lax.bitwise_or),
}
