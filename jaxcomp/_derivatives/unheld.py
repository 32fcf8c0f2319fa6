"""Say so where a derivative would miss a jump that cannot be landed on."""

from __future__ import annotations

import warnings

from .._system.system import Parameters, System
from .._tracing.rewrites.switches import unheld_jumps
from .._types import PyTree


def warn_of_unheld_jumps(system: System, differentiated: Parameters) -> None:
    """Warn of each such jump that the state, or a parameter being differentiated, can move."""
    flags: PyTree = {name: name in differentiated for name in system.parameters()}
    marked: PyTree = system.with_parameters(flags)
    for function in (marked.field, *marked.event_functions.values()):
        others = len(function.program.inputs) - len(function.params) - 1
        for jump in unheld_jumps(function.program, [False, *[True] * others, *function.params]):
            warnings.warn(
                f"`{jump.name}` at {jump.line} may make a jump that the solver cannot land on: in "
                "a while_loop of unknown length, in a function with a custom derivative, or at a "
                "NaN. Derivatives leave out how the time of such a jump moves. If it does jump, "
                "write it with `where` and a comparison, outside that loop or function.",
                RuntimeWarning,
                stacklevel=2,
            )
