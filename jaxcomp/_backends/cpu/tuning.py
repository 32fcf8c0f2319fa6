"""The interpreter that applies the CPU rules, places fences and forms kernels."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..._tracing.dataflow import reads
from ..._tracing.interpreter import CONTROL_FLOW, Interpreter, Results, Rule, as_list
from ..._tracing.jaxprs import Op, Program, Var, is_traced, trace
from . import functions, scatters
from .fences import fence, worth_keeping
from .kernels import MAX_REDUCED, as_kernel, fits_kernel, in_parts, reduces_rows

_MAX_TERMS = 16  # of a reduction that is written out


def tuned_for_cpu(
    fn: Callable[..., Sequence[Array]], *args: Array, hoists: bool = True
) -> list[Array]:
    """Call `fn` in its tuned form. The result can no longer be differentiated.

    Unless it `hoists`, XLA leaves in a while loop the work that is the same in each iteration.
    """
    program = trace(fn, *args)
    values: dict[Var, Array] = dict(zip(program.inputs, args, strict=True))
    for part, is_kernel in in_parts(program):
        run = functools.partial(_Tuner(is_kernel, hoists).run, part)
        given = [values[x] for x in part.inputs]
        results = as_kernel(lambda *xs, run=run: run(xs), given) if is_kernel else run(given)
        values.update(zip(part.outputs, results, strict=True))  # type: ignore[arg-type]
    return [jnp.asarray(values[x] if isinstance(x, Var) else x) for x in program.outputs]


class _Tuner(Interpreter[Array]):
    def __init__(self, in_kernel: bool, hoists: bool) -> None:
        super().__init__(_RULES)
        self.in_kernel, self.hoists = in_kernel, hoists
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
            return as_kernel(lambda *xs: _Tuner(True, self.hoists).apply(op, list(xs)), args)
        if op.name == "while" and not self.hoists:
            results = CONTROL_FLOW[op.name](self, op, args)
            return set_xla_metadata(results, _xla_disable_loop_instr_hoisting="true")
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
