"""The stages of an explicit Runge-Kutta step."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import AnyArray, FlatState, Time
from .field import Field
from .method import Step
from .tableau import Tableau


def step(
    tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time, slope: FlatState | None
) -> Step:
    """Take a step. Given the field at `(t, y)` as `slope`, it returns the next one as memory."""
    find = _unrolled_stages if field.stepping.unrolls_step else _looped_stages
    stages = find(tableau, field, t, y, tau, slope)
    estimates = tuple(tau * weighted(weights, stages) for weights in tableau.errors)
    memory = None if slope is None else stages[-1]
    return Step(y + tau * weighted(tableau.b, stages), estimates, memory)


def stages_of(tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time) -> Array:
    """Return the slopes `(stages, size, lanes)` of a substep."""
    if field.stepping.unrolls_substeps:
        return jnp.stack(_unrolled_stages(tableau, field, t, y, tau, None))
    return _looped_stages(tableau, field, t, y, tau, None)


def _looped_stages(
    tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time, slope: FlatState | None
) -> Array:
    """Find the slopes by a loop, in which the field is compiled once."""

    def add_stage(stages: Array, row: tuple[AnyArray, ...]) -> tuple[Array, None]:
        index, a, c = row
        new = field(t + c * tau, y + tau * weighted(list(a), stages))
        return lax.dynamic_update_index_in_dim(stages, new, index, 0), None

    count, first = len(tableau.b), int(slope is not None)
    stages = jnp.zeros((count, *y.shape), y.dtype)
    if slope is not None:
        stages = lax.dynamic_update_index_in_dim(stages, slope, 0, 0)
    a = np.array(tableau.a, y.dtype)[:, : max(1, count - 1)]
    rows = (np.arange(count, dtype=np.uint32), a, tableau.c.astype(y.dtype))
    return lax.scan(add_stage, stages, tuple(column[first:] for column in rows))[0]


def _unrolled_stages(
    tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time, slope: FlatState | None
) -> list[Array]:
    stages = [field(t, y) if slope is None else slope]
    for a, c in zip(tableau.a[1:], tableau.c[1:], strict=True):
        stages.append(field(t + float(c) * tau, y + tau * weighted(a[: len(stages)], stages)))
    return stages


def weighted(weights: Sequence[float | Array], stages: Array | Sequence[Array]) -> FlatState:
    """Sum the first stages with weights, and leave out the terms known to vanish."""
    terms = [w * stages[i] for i, w in enumerate(weights) if not (isinstance(w, float) and w == 0)]
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(stages[0])
