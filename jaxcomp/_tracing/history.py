"""Look up the step of a dense solution, by an operation that is not a switch.

A field that landed on every step of a solution that it reads would add those steps to its own, and
so they would pile up along a chain of solves. One that landed on none could pass over a narrow
pulse. So it lands on the ends of *cells*, each of which is a little longer than a step.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .jaxprs import Program


@jax.jit
def step_at(cell: Array, x: Array, grid: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Return the interval of a rising grid that holds x, and whether x is in its later half.

    Only those from `first` to `last` count. A program keeps this call whole, by its name.
    """
    first += 0 * cell  # so the lookup of the cell stays in a program, and only XLA drops it
    step = jnp.clip(jnp.searchsorted(grid, x) - 1, first, last)
    return step, x - grid[step] >= grid[step + 1] - x


def reads_solution(program: Program) -> bool:
    return any(op.name == "step_at" for op in program.walk())
