"""Say so where a derivative would miss a jump that cannot be landed on."""

from __future__ import annotations

import warnings

import jax

from .._tracing.switches import unheld_jumps
from .problem import Problem


def warn_of_unheld_jumps(problem: Problem, differentiated: tuple[int, ...]) -> None:
    """A jump at a fixed time matters only if a parameter that is differentiated can move it."""
    leaves, structure = jax.tree.flatten(problem)
    marked = jax.tree.unflatten(structure, [i in differentiated for i in range(len(leaves))])
    for function in (marked.field, *marked.roots.values()):
        others = len(function.program.inputs) - len(function.params) - 1
        for jump in unheld_jumps(function.program, [False, *[True] * others, *function.params]):
            warnings.warn(
                f"`{jump.name}` at {jump.line} may make a jump inside a while_loop of unknown "
                "length, or in a function with a custom derivative. The solver cannot land on it "
                "there, so derivatives leave out how the time of that jump moves. If it does jump, "
                "move the test out of that loop or function, or use a loop of fixed length.",
                RuntimeWarning,
                stacklevel=2,
            )
