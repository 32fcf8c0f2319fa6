"""Decide which operations to hold.

Every jump that moves with t or y is held, and every kink in time. A kink in the state is left to
error control, since a network has thousands, unless a jump depends on it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ...continuation.signs import reads_only_sign
from ...dataflow import internal_comparisons, is_among, reads
from ...interpreter import is_inexact
from ...jaxprs import Op, Program, Var
from ...layout import is_complex
from ...primitives import STEPWISE, names
from .continuity import is_continuous_across
from .dependencies import DataFlow
from .history import cell_lookups
from .kinds import JUMPS, KINDS, SORTS

# JAX functions whose switches choose between formulas for one smooth function.
_SMOOTH_FUNCTIONS = names("""
    _lstsq _std _var corrcoef det expm expm_frechet hypot i0 i1 isinf log_softmax logaddexp
    logaddexp2 logmeanexp logsumexp lu pinv polar slogdet softmax softplus solve_sylvester sqrtm
    standardize
""")
# JAX functions whose comparisons make only kinks.
_KINKED_FUNCTIONS = names("celu elu fmax fmin hard_tanh leaky_relu selu sparse_plus")
# Kinks beside which a value is constant, and so may equal another for a while.
_FLATTENING = names("clamp max min")
# Up to this many kinks cost little to land on, and may be the corners of a narrow pulse.
FEW = 8


class Switch(NamedTuple):
    """A switch describes the modes of one held operation."""

    shape: tuple[int, ...]  # the lengths of the loops around it, then the shape of its result
    on_state: bool  # whether it is watched as one that can move with y, and not only with t
    is_cell: bool = False  # it only keeps steps in pace with a dense solution, and makes no kink

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def find_switches(program: Program) -> dict[Op, Switch]:
    """Return the operations to hold in a program of `(t, y, *params)`."""
    flow = DataFlow(program)
    candidates = [op for op in flow.ops if is_switch(op, flow.programs[op])]
    if not candidates:
        return {}
    t, y = program.inputs[:2]
    on_time, on_state = moved_by([t], flow), moved_by([y], flow)
    moving = [op for op in candidates if reads(op.inputs, on_time) or reads(op.inputs, on_state)]
    jumps = {op for op in moving if _is_landed_on(op, flow)}
    held = jumps | _kinks_behind(jumps, flow, on_time | on_state)
    # An equality changes only past its kink. A step lands past a root only if that is on the state.
    tested = {op for op in _kinks_behind(set(), flow, on_time) if op.name in _FLATTENING}
    cells = cell_lookups(flow)
    return {
        op: Switch(flow.stacked_shape(op), reads(op.inputs, on_state) or op in tested, op in cells)
        for op in moving
        if op in held or not reads(op.inputs, on_state)
    }


def switches_on_state(program: Program, state: Sequence[Var]) -> dict[Op, Switch]:
    flow = DataFlow(program)
    moving = moved_by(state, flow)
    found = (op for op in flow.ops if is_switch(op, flow.programs[op]) and reads(op.inputs, moving))
    ours = internal_comparisons(program)
    return {op: Switch(flow.stacked_shape(op), True) for op in found if op not in ours}


def is_smooth(op: Op) -> bool:
    """Return whether an operation lies inside a JAX function that is smooth as a whole."""
    return not _SMOOTH_FUNCTIONS.isdisjoint(op.callers)


def is_switch(op: Op, program: Program) -> bool:
    if op.name not in KINDS or is_smooth(op):
        return False
    operand = op.inputs[-1 if op.name == "searchsorted" else 0]
    is_empty = not (op.inputs[0].size and op.outputs[0].size)
    if is_empty or not jnp.issubdtype(operand.dtype, jnp.floating):
        return False
    if op.name == "convert_element_type":
        return jnp.issubdtype(op.outputs[0].dtype, jnp.integer)
    if op.name == "bitcast_convert_type":
        return reads_only_sign(op, program)
    return op.name != "searchsorted" or op.inputs[0].ndim == 1


def moved_by(sources: Iterable[Var], flow: DataFlow) -> set[Var]:
    """Return the values that change with the sources while every switch is held."""

    def moves(var: Var) -> bool:
        maker = flow.makers.get(var)
        is_stepwise = maker is not None and maker.name in STEPWISE
        return is_inexact(var) and (is_complex(var.dtype) or not is_stepwise)

    return flow.downstream(sources, moves)


def may_jump(op: Op, flow: DataFlow) -> bool:
    if op.name in SORTS:
        return any(map(flow.is_used, op.outputs[1:]))
    return _compares(op) and not is_continuous_across(op, flow.programs[op])


def _compares(op: Op) -> bool:
    return op.name in JUMPS and _KINKED_FUNCTIONS.isdisjoint(op.callers)


def _is_landed_on(op: Op, flow: DataFlow) -> bool:
    is_few = math.prod(flow.stacked_shape(op)) <= FEW
    return (is_few and _compares(op)) or may_jump(op, flow)


def _kinks_behind(jumps: set[Op], flow: DataFlow, moving: set[Var]) -> set[Op]:
    """Return the operations that lead to a jump or to a test of equality, to hold their kinks.

    A kink can bring a value to rest right on a threshold, as in `maximum(h, 0) > 0`. It also makes
    a jump of an equality, as in `clip(x, 0, 1) == 1`.
    """
    plain = [op for op in flow.ops if not is_smooth(op)]
    tests = [*jumps, *filter(tests_equality, plain)]
    behind = flow.upstream((atom for op in tests for atom in op.inputs), moving.__contains__)
    found = {flow.makers[var] for var in behind if var in flow.makers}
    predicates = [op.inputs[0] for op in found if op.name == "select_n"]
    return found | {flow.makers[p] for p in predicates if is_among(p, flow.makers)}


def tests_equality(op: Op) -> bool:
    if op.name == "convert_element_type":
        return op.outputs[0].dtype == bool and is_inexact(op.inputs[0])
    return op.name in ("eq", "ne") and is_inexact(op.inputs[0]) and op.inputs[0] is not op.inputs[1]
