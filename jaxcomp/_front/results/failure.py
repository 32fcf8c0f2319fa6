"""Raise when a solve has failed, under JAX transformations too."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backends.calls.modes import wants_alarms, without_debug_modes
from ..._system.status import Status
from ..._tracing.jaxprs import is_traced
from .messages import Report, describe
from .solution import Solution


class SolveError(RuntimeError):
    """A solve failed. `solution` holds what it computed, unless it ran under `jit` or `vmap`."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(f"{message} To get a status in place of this error, pass throw=False.")
        self.solution, self._cause = solution, message

    def __reduce__(self) -> tuple[type, tuple[str, Solution | None]]:
        return type(self), (self._cause, self.solution)


def checked(solution: Solution, throw: bool) -> Solution:
    """Return the solution, or with `throw` raise `SolveError` if it has failed.

    Under `jax.debug_nans`, a solve that met a NaN raises even without `throw`.
    """
    if throw:
        with without_debug_modes():
            return raise_on_failure(solution)
    is_readable = not is_traced(solution.status) and solution.status.is_fully_addressable
    if wants_alarms() and is_readable and (np.asarray(solution.status) == Status.NON_FINITE).any():
        with without_debug_modes():
            raise FloatingPointError(lax.stop_gradient(solution).message)
    return solution


def raise_on_failure(solution: Solution) -> Solution:
    """Raise `SolveError` if any member failed: now, or for a traced status when the code runs."""
    if is_traced(solution.status) or not solution.status.is_fully_addressable:
        return _checked_when_run(solution)
    if (np.asarray(solution.status) > Status.EVENT).any():
        values = lax.stop_gradient(solution)  # under a bare `grad`, this makes them concrete
        raise SolveError(values.message, values)
    return solution


@jax.jit
def _checked_when_run(solution: Solution) -> Solution:
    """Return the solution behind a compiled check, which calls the host only after a failure."""
    report, all_good = lax.stop_gradient(solution._report()), jnp.all(solution.success)

    def call_host() -> jax.Array:
        blank = jax.ShapeDtypeStruct(report.status.shape, bool)
        ok = jax.pure_callback(_check, blank, report, vmap_method="broadcast_all")
        return jnp.all(ok) | all_good  # under shard_map, this gives both branches one type

    passed = lax.cond(all_good, lambda: all_good, call_host)
    # Every result depends on the check, so that the compiler cannot drop it.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), solution)


def _check(report: Report) -> np.ndarray:
    if (np.asarray(report.status) > Status.EVENT).any():
        raise SolveError(describe(report))
    return np.ones(report.status.shape, bool)
