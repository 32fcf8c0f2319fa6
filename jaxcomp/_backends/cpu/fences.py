"""Stop XLA from recomputing shared work.

On CPU a fused loop has one output, and XLA copies cheap operations into every loop that uses their
result. Chains of cheap operations, such as the stages of a step, then get computed once for each
component and again for each use. A fence makes XLA store a value instead.
"""

from __future__ import annotations

from typing import TypeAlias

from jax import Array

from ..._tracing.jaxprs import Op, Program, Var, is_traced
from ..._tracing.primitives import ELEMENTWISE, Cost, names, names_where
from .kernels import opaque

_FREE = names("broadcast_in_dim reshape slice squeeze stop_gradient unstack")
_FUSED = ELEMENTWISE | _FREE
_COSTLY = names_where(lambda facts: facts.cost in (Cost.DIVISION, Cost.POLYNOMIAL))
_MIN_COST = 4  # storing and loading a value costs about as much as this many operations
_MIN_SCALAR_COST = 8  # LLVM merges repeated scalar work, so this only bounds the size of the code


def fence(x: Array) -> Array:
    return opaque([x])[0] if is_traced(x) and x.size else x


def worth_keeping(program: Program) -> set[Var]:
    """Return the values that several fused loops need and that take some work to compute."""
    shared, kept = _shared(program), set()
    work: dict[Var, set[Op]] = {}
    for op in filter(lambda op: op.name in _FUSED, program.ops):
        behind = {op}.union(*(work.get(x, ()) for x in op.inputs if isinstance(x, Var)))
        for var in op.outputs:
            least = _MIN_COST if var.size > 1 else _MIN_SCALAR_COST
            if var in shared and sum(map(_cost, behind)) >= least:
                kept.add(var)
            else:
                work[var] = behind
    return kept


def _cost(op: Op) -> int:
    return 0 if op.name in _FREE else _MIN_COST if op.name in _COSTLY else 1


# A fused loop, named by the value it stores, the operand it feeds, or the op that broadcasts it.
_Loop: TypeAlias = Var | tuple[Op, Var] | Op


def _shared(program: Program) -> set[Var]:
    """Return the values that XLA would compute in more than one fused loop."""
    loops: dict[Var, set[_Loop]] = {x: {x} for x in program.outputs if isinstance(x, Var)}
    shared = set()
    for op in reversed(program.ops):
        users: set[_Loop] = set()
        for var in op.outputs:
            if len(loops.get(var, ())) > 1:
                shared.add(var)
            users |= {var} if var in shared else loops.get(var, set())
        for var in (x for x in op.inputs if isinstance(x, Var)):
            if op.name not in _FUSED:
                loops.setdefault(var, set()).add((op, var))
                continue
            loops.setdefault(var, set()).update(users)
            if var.size < op.outputs[0].size:  # it is broadcast, and so needed once for each row
                loops[var].add(op)
    return shared
