"""Choose between a dense and a sparse Jacobian, and compute the sparse one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.cost import per_program, work_of
from ..._tracing.field import Field
from ..._tracing.jaxprs import Program
from ..._tracing.rewrites.regrouping import regrouped
from ..._tracing.rows import take_known
from ..._tracing.sparsity import jacobian_pattern
from ..._types import FlatState
from .elimination import Plan, colours_of, plan_for

MAX_SMALL = 16  # so few unknowns are always dense
MAX_DENSE = 10_000  # the factors of three stages then take 5 GB
_MAX_UPDATES = 100_000_000  # the plan lists each, in 4 bytes
# Entry by entry, a multiplication takes about as long as this many of LAPACK's.
_SLOWDOWN = 8
_ALWAYS_CHEAP = 20_000  # updates; calling LAPACK costs more
_MAX_DENSE_WITH_SLOW_LOOPS = 2000
_MAX_UNANALYSED = 100  # unknowns; a dense estimate of their work will do
_WORK_OF_UPDATE = 30


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    plan: Plan
    colours: np.ndarray  # of each component
    places: np.ndarray  # of each slot's entry among the derivatives by colour, or -1 for fill

    def jacobian(self, fn: Callable[[FlatState], FlatState], y: FlatState) -> Array:
        """Its value in each slot: `(slots, lanes)`."""

        def along(colour: Array) -> FlatState:
            direction = (self.colours.astype(np.int32) == colour).astype(y.dtype)
            return jax.jvp(fn, (y,), (jnp.broadcast_to(direction[:, None], y.shape),))[1]

        slopes = jax.vmap(along)(jnp.arange(self.colours.max() + 1, dtype=jnp.int32))
        entries = take_known(slopes.reshape(-1, y.shape[-1]), np.maximum(self.places, 0))
        return jnp.where(self.places[:, None] < 0, 0, entries)


def structure_of(field: Field) -> Structure | None:
    """None where a dense matrix serves better."""
    size = field.function.size
    if size <= (MAX_SMALL if field.has_fast_loops else _MAX_DENSE_WITH_SLOW_LOOPS):
        return None
    structure = _structure_of(field.function.program)
    if structure is None and size > MAX_DENSE:
        raise ValueError(
            f"An implicit method cannot take these {size:,} unknowns. Their Jacobian is dense or "
            f"its factors would be, and the limit for that is {MAX_DENSE:,}. An FFT, a mean over "
            "all components, a long loop, or a matrix or indices passed in args make it dense; "
            "close over those that are constant. Otherwise use an explicit method such as "
            "jaxcomp.Tsit5(), a coarser grid, or `ensemble` for independent systems."
        )
    return structure


def work_of_matrix(program: Program, has_fast_loops: bool) -> float:
    """Of a Jacobian and its factors for three stages, in the units of `work_of`."""
    size = program.outputs[0].size
    is_tried = has_fast_loops or size > _MAX_DENSE_WITH_SLOW_LOOPS
    if size > _MAX_UNANALYSED and is_tried and (structure := _structure_of(program)):
        derivatives = 2 * (structure.colours.max() + 1) * work_of(program)
        return derivatives + _WORK_OF_UPDATE * (structure.plan.num_updates + len(structure.places))
    dense = 2 * size * work_of(program) + _WORK_OF_UPDATE * size**3 / (3 * _SLOWDOWN)
    return dense if size <= MAX_DENSE else math.inf


@per_program
def _structure_of(program: Program) -> Structure | None:
    if (pattern := jacobian_pattern(regrouped(program))) is None:
        return None
    size = pattern.shape[0]
    budget = min(max(size**3 // (3 * _SLOWDOWN), _ALWAYS_CHEAP), _MAX_UPDATES)
    is_crowded = pattern.nnz**2 > 4 * budget * size  # it needs more than that even with no fill
    if is_crowded or (plan := plan_for(pattern, budget)) is None:
        return None
    colours = colours_of(pattern)
    if colours.max() * size > MAX_DENSE**2:
        return None
    (rows, columns), rank = pattern.nonzero(), np.argsort(plan.order)
    places = np.full(len(plan.rows), -1)
    places[plan.slots(rank[rows], rank[columns])] = colours[columns] * size + rows
    return Structure(plan, colours, places)
