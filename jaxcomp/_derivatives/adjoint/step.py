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
from ..._types import AnyArray, FlatState, Time

# (t, y, weights) -> the slope, and its weighted derivatives by y and by the packed parameters
Pull = Callable[[Time, FlatState, FlatState], tuple[FlatState, FlatState, list[Array]]]


class Change(NamedTuple):
    """Of some quantity, across the step."""

    total: Array
    estimates: tuple[Array, ...]
    sample: Array  # the change at the rate found at a point of the caller's choice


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
    params: list[Array],
) -> BackStep:
    """`point` and `sample` each hold y above λ. `params` only gives the shapes."""
    count, dtype = len(tableau.b), point.dtype
    # The sample is one more stage, so that the field and its pullback are compiled once.
    a = np.array([*tableau.a, [0] * count], dtype)[:, : max(1, count - 1)]
    weights = np.zeros((count + 1, len(tableau.errors) + 2), dtype)
    weights[:-1, :-1], weights[-1, -1] = np.transpose([tableau.b, *tableau.errors]), 1

    def add_stage(carry: tuple[Array, list[Array]], row: tuple[AnyArray, ...]) -> tuple:
        (stages, sums), (index, a, c, weights) = carry, row
        here = jnp.where(index == count, sample, point + weighted(list(a), stages))
        y, cotangent = jnp.split(here, 2)
        slope, of_y, of_params = pull(t + c * tau, y, -tau * cotangent)
        stages = lax.dynamic_update_index_in_dim(stages, jnp.vstack([tau * slope, of_y]), index, 0)
        # A parameter's stages are summed at once, since there may be millions of them.
        weights, pairs = weights[:, None, None], zip(sums, of_params, strict=True)
        return (stages, [x + jnp.where(weights == 0, 0, weights * new) for x, new in pairs]), None

    sums = [jnp.zeros((weights.shape[1], *x.shape), x.dtype) for x in params]
    rows = np.arange(count + 1, dtype=np.uint32), a, np.append(tableau.c, 0).astype(dtype), weights
    stages, sums = lax.scan(add_stage, (jnp.zeros((count + 1, *point.shape), dtype), sums), rows)[0]
    results = [*(weighted(w, stages) for w in (tableau.b, *tableau.errors)), stages[-1]]
    y, cotangent = zip(*(jnp.split(x, 2) for x in results), strict=True)
    changes = [Change(x[0], tuple(x[1:-1]), x[-1]) for x in (y, cotangent, *sums)]
    return BackStep(changes[0], changes[1], changes[2:])
