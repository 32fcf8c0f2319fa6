"""One backward step of y' = f, λ' = -λ ∂f/∂y and g' = -λ ∂f/∂p, by an explicit embedded pair.

The pair's own estimates give the errors of λ and g, at no further cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._methods.explicit import weighted
from ..._methods.tableau import Tableau
from ..._types import FlatState, Time

# (t, y, weights) -> the slope, and its weighted derivatives by y and by the packed parameters
Pull = Callable[[Time, FlatState, FlatState], tuple[FlatState, FlatState, list[Array]]]
_Stages = tuple[Array, list[Array]]  # those of y and λ; the weighted sums of those of g


class Change(NamedTuple):
    """Of some quantity, across the step."""

    total: Array
    estimates: tuple[Array, ...]
    sample: Array  # the change at the rate found at a point of the caller's choice, or 0


class BackStep(NamedTuple):
    y: Change
    cotangent: Change
    params: list[Change]


def step_back(
    tableau: Tableau,
    pull: Pull,
    t: Time,
    point: Array,
    tau: Time,
    sample: Array,
    takes_sample: Array,
    params: list[Array],
) -> BackStep:
    """`point` and `sample` each hold y above λ. `params` only gives the shapes."""
    count, dtype = len(tableau.b), point.dtype
    table = _coefficients(tableau).astype(dtype)

    def add_stage(index: Array, carry: _Stages) -> _Stages:
        stages, sums = carry
        row = lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)
        a, c, weights = row[: count - 1], row[count], row[count + 1 :, None, None]
        here = jnp.where(index == count, sample, point + weighted(list(a), stages))
        # Without barriers XLA copies the stages that it reads, and repeats work for each sum.
        y, cotangent = jnp.split(lax.optimization_barrier(here), 2)
        slope, of_y, of_params = pull(t + c * tau, y, -tau * cotangent)
        new = jnp.vstack([tau * slope, of_y])
        stages = lax.dynamic_update_index_in_dim(
            stages, new, index, 0, allow_negative_indices=False
        )
        # A parameter's stages are summed at once, since there may be millions of them.
        pairs = zip(sums, lax.optimization_barrier(of_params), strict=True)
        return stages, [x + jnp.where(weights == 0, 0, weights * more) for x, more in pairs]

    sums = [jnp.zeros((len(tableau.errors) + 2, *x.shape), x.dtype) for x in params]
    blank, last = (jnp.zeros((count + 1, *point.shape), dtype), sums), count + takes_sample
    stages, sums = lax.fori_loop(jnp.int32(0), last.astype(jnp.int32), add_stage, blank)
    results = [*(weighted(w, stages) for w in (tableau.b, *tableau.errors)), stages[-1]]
    y, cotangent = ([x[rows] for x in results] for rows in _halves(len(point)))
    return BackStep(_change(y), _change(cotangent), [_change(list(x)) for x in sums])


def _coefficients(tableau: Tableau) -> np.ndarray:
    """For each stage its row of a, its node, and its weight in each part of a `Change`.

    The sample is one more stage, so that the field and its pullback are compiled once.
    """
    table = np.pad(np.column_stack([tableau.a, tableau.c, tableau.b, *tableau.errors]), (0, 1))
    table[-1, -1] = 1
    return table


def _halves(rows: int) -> tuple[slice, slice]:
    return slice(rows // 2), slice(rows // 2, rows)


def _change(parts: list[Array]) -> Change:
    return Change(parts[0], tuple(parts[1:-1]), parts[-1])
