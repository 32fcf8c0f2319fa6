"""Give each *seed* an `atol` that follows it: a component that grows from below the tolerance.

Error control is blind to a seed, and yet all that follows may depend on it. The solve starts again
with a smaller `atol` whenever `growth.py` finds that it has lost one.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._control.generic import beside
from .._control.tolerances import Tolerances
from .._plan.plan import Plan
from .._system.status import LOST_SEED
from .._system.system import System
from .._types import FlatState
from . import interrupt
from .saving import FlatSolution, blank_solution

_LATER = 0.382  # a share of the span with nothing special about it
_ROUNDS = 4  # a tail loses one component in each, and is given up after so many
_SMALL, _SPARE = 300, 100  # times `atol`; and the least factor by which lowering it is worthwhile

_Attempt = tuple[FlatState, Array, FlatSolution]  # its atol, the steps of earlier ones, its result


def following_seeds(
    system: System, plan: Plan, run: Callable[[Plan], FlatSolution]
) -> FlatSolution:
    """Run the loop with an `atol` that suits y0, and again for as long as it loses a seed."""
    if not plan.is_adaptive or system.ending is not None:
        return run(plan)
    atol = _for_seeds_in_y0(lax.stop_gradient(system), plan)
    if not plan.stepping.watches_growth:
        return run(plan.with_atol(atol))

    def has_lost(attempt: _Attempt) -> Array:
        return jnp.any(attempt[2].status == LOST_SEED)

    def again(attempt: _Attempt) -> _Attempt:
        used, wasted, last = attempt
        assert last.atol is not None
        is_lost = last.status == LOST_SEED
        used = jnp.where(is_lost, _lowered(last.atol, used, atol), used)
        wasted += jnp.where(is_lost, last.num_steps + last.num_rejected, 0)
        return used, wasted, run(plan.with_atol(used))

    zero, blank = jnp.zeros_like(system.status), blank_solution(system, plan)
    start = atol, zero, blank._replace(status=zero + LOST_SEED, atol=atol)
    _, wasted, last = interrupt.while_loop(has_lost, again, start)
    return last._replace(num_rejected=last.num_rejected + wasted)


def _for_seeds_in_y0(system: System, plan: Plan) -> FlatState:
    """Lower `atol` for the components that start below it, and that nothing else drives.

    Those are seeds for any method. Round-off in y0 and the tail of a profile are driven.
    """
    y, tolerances = system.y0, plan.adaptive.tolerances
    precision, atol = tolerances.precision(y), jnp.broadcast_to(tolerances.atol, y.shape)

    def is_driven(group: Array) -> Array:
        rest = jnp.where(group, 0, beside(y, jnp.abs(y), precision))
        t = system.t0 + _LATER * jnp.where(jnp.isfinite(system.t1), system.t1 - system.t0, 0)
        return plan.field(system)(t, rest) != 0

    return jnp.where(undriven(is_small(y, tolerances), is_driven), atol_for(y, tolerances), atol)


def undriven(group: Array, is_driven: Callable[[Array], Array]) -> Array:
    """Return the largest part of a group of components that nothing outside that part drives.

    `is_driven` tells which components have a slope while those of a part are zero.
    """

    def without_driven(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        part, _, rounds = carry
        leaves = part & is_driven(part)
        return part & ~leaves, jnp.any(leaves, axis=0), rounds + 1

    def is_open(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.any(carry[0] & carry[1]) & (carry[2] < _ROUNDS)

    start = group, jnp.ones(group.shape[1:], bool), jnp.int32(0)
    part, is_shrinking, _ = lax.while_loop(is_open, without_driven, start)
    return part & ~is_shrinking


def _lowered(needed: FlatState, used: FlatState, first: FlatState) -> FlatState:
    """Go twice as many decades down, since the size of a lost seed is only an upper bound."""
    return jnp.where(needed < used, positive(needed * (needed / first)), used)


def is_small(y: FlatState, tolerances: Tolerances) -> Array:
    """Tell which components `atol` leaves with fewer than two or three digits, zeros aside."""
    is_hidden = _SPARE * atol_for(y, tolerances) < tolerances.atol
    return (y != 0) & (jnp.abs(y) < _SMALL * tolerances.atol) & is_hidden


def atol_for(y: FlatState, tolerances: Tolerances) -> FlatState:
    return positive(tolerances.precision(y) * jnp.abs(y))


def positive(x: Array) -> Array:
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)
