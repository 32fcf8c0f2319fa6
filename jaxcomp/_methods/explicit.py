"""The stages of an explicit Runge-Kutta step."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.field import Field
from .._types import AnyArray, FlatState, Time
from .method import Step
from .tableau import Tableau

# Stages are written out, which runs a little faster, while that takes fewer operations than this.
_MAX_UNROLLED_OPS = 200


def step(
    tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time, slope: FlatState | None
) -> Step:
    """`slope`, if known, is the field at `(t, y)`; the step then returns the next one as memory."""
    is_short = len(tableau.b) * len(field.function.program.ops) <= _MAX_UNROLLED_OPS
    unrolls = is_short if field.unrolls is None else field.unrolls
    find = _unrolled_stages if unrolls else _looped_stages
    stages = find(tableau, field, t, y, tau, slope)
    estimates = tuple(tau * weighted(weights, stages) for weights in tableau.errors)
    memory = None if slope is None else stages[-1]
    return Step(y + tau * weighted(tableau.b, stages), estimates, memory)


def stages_of(tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time) -> Array:
    """In the form that compiles fastest, unless the back end needs them written out."""
    if field.unrolls:
        return jnp.stack(_unrolled_stages(tableau, field, t, y, tau, None))
    return _looped_stages(tableau, field, t, y, tau, None)


def _looped_stages(
    tableau: Tableau, field: Field, t: Time, y: FlatState, tau: Time, slope: FlatState | None
) -> Array:
    """The slopes `(stages, size, lanes)`, by a loop in which the field is compiled once."""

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
    """The weighted sum of the first stages, less the terms known to vanish."""
    terms = [w * stages[i] for i, w in enumerate(weights) if not (isinstance(w, float) and w == 0)]
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(stages[0])
