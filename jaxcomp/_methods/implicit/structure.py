"""Choose between a dense and a sparse Jacobian, and compute the sparse one."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.field import Field
from ..._tracing.jaxprs import Program
from ..._tracing.rewrites.regrouping import regrouped
from ..._tracing.rows import take_known
from ..._tracing.sparsity import Pattern, jacobian_pattern
from ..._types import FlatState
from .elimination import Plan, colours_of, plan_for

MAX_SMALL = 16  # so few unknowns are always dense
MAX_DENSE = 10_000  # the factors of three stages then take 5 GB
_MAX_UPDATES = 100_000_000  # the plan lists each, in 4 bytes
# Entry by entry, a multiplication takes about as long as this many of LAPACK's.
_SLOWDOWN = 8
_ALWAYS_CHEAP = 20_000  # updates; calling LAPACK costs more
_MAX_DENSE_WITH_SLOW_LOOPS = 2000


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


_structures: weakref.WeakKeyDictionary[Program, Structure | None] = weakref.WeakKeyDictionary()


def structure_of(field: Field) -> Structure | None:
    """None where a dense matrix serves better."""
    program, size = field.function.program, field.function.size
    if size <= (MAX_SMALL if field.has_fast_loops else _MAX_DENSE_WITH_SLOW_LOOPS):
        return None
    if program not in _structures:
        pattern = jacobian_pattern(regrouped(program))
        _structures[program] = None if pattern is None else _structure(pattern)
    if _structures[program] is None and size > MAX_DENSE:
        raise ValueError(
            f"An implicit method cannot take these {size:,} unknowns. Their Jacobian is dense or "
            f"its factors would be, and the limit for that is {MAX_DENSE:,}. An FFT, a mean over "
            "all components, a long loop, or a matrix or indices passed in args make it dense; "
            "close over those that are constant. Otherwise use an explicit method such as "
            "jaxcomp.Tsit5(), a coarser grid, or `ensemble` for independent systems."
        )
    return _structures[program]


def _structure(pattern: Pattern) -> Structure | None:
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
