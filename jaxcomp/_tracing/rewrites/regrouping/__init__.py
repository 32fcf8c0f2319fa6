"""Turn thousands of scalar operations, as a generator writes them, into a few on arrays.

Packing values into arrays hides which leads to which. So this is the last rewrite of a field: every
other one, and every analysis, sees the program as the user wrote it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from ...cost import per_program
from ...jaxprs import Program, trace
from ...primitives import ELEMENTWISE
from .chains import with_merged_chains
from .graph import Graph
from .groups import in_groups, run_groups

_MIN_SCALAR_OPS = 100  # fewer compile quickly as they are
_MIN_LOOPED = 8  # groups; a loop is as much code as so many
_MIN_GAIN = 4  # operations in a group, on average


def regrouped(program: Program, is_looped: bool = False) -> Program:
    """Regroup a program of `(t, y, *rest)`, or return it as it is if that gains little.

    If it `is_looped`, deep formulas become a loop over a table, which compiles sooner. That suits
    real numbers on a CPU.
    """
    return _in_form(_MIN_LOOPED if is_looped else math.inf)(program) or program


@functools.cache
def _in_form(least_looped: float) -> Callable[[Program], Program | None]:
    return per_program(functools.partial(_regroup, least_looped))


def _regroup(least_looped: float, program: Program) -> Program | None:
    scalar_ops = sum(op.name in ELEMENTWISE and op.outputs[0].size == 1 for op in program.ops)
    if scalar_ops < _MIN_SCALAR_OPS:
        return None
    graph = Graph(program)
    groups = in_groups(with_merged_chains(graph), graph)
    if _MIN_GAIN * len(groups) > scalar_ops:
        return None
    return trace(functools.partial(run_groups, graph, groups, least_looped), *program.inputs)
