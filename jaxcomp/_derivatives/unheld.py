"""Say so where a derivative would miss a jump that cannot be landed on."""

from __future__ import annotations

import warnings

import jax

from .._loop.problem import Problem
from .._tracing.rewrites.switches import unheld_jumps


def warn_of_unheld_jumps(problem: Problem, differentiated: tuple[int, ...]) -> None:
    """A jump at a fixed time matters only if a parameter that is differentiated can move it."""
    leaves, structure = jax.tree.flatten(problem)
    marked = jax.tree.unflatten(structure, [i in differentiated for i in range(len(leaves))])
    for function in (marked.field, *marked.roots.values()):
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
