"""One backward step of y' = f, λ' = -λ ∂f/∂y and g' = -λ ∂f/∂p, by an explicit embedded pair.

The pair's own estimates give the errors of λ and g, at no further cost.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._methods.explicit import weighted
from ..._methods.tableau import Tableau
from ..._system.system import Parameters
from ..._tracing.rows import row_at, with_row_at
from ..._types import FlatState, Time

# (t, y, weights) -> the slope, and its weighted derivatives by y and by the parameters
Pull = Callable[[Time, FlatState, FlatState], tuple[FlatState, FlatState, Parameters]]
Sample = tuple[Array, Array]  # a point, and whether to evaluate it
_Stages = tuple[Array, Parameters]  # those of y and λ; the weighted sums of those of g


class Change(NamedTuple):
    """The change of some quantity across the step."""

    total: Array
    estimates: tuple[Array, ...]
    sample: Array  # the change at the rate of a point of the caller's choice, or 0


class BackStep(NamedTuple):
    y: Change
    cotangent: Change
    params: dict[str, Change]


def step_back(
    tableau: Tableau, pull: Pull, t: Time, point: Array, tau: Time, sample: Sample, like: Parameters
) -> BackStep:
    """Step from a point, which like the sample holds y above λ. `like` gives the shapes of g."""
    count, table = len(tableau.b), _coefficients(tableau).astype(tau.dtype)

    def add_stage(index: Array, so_far: _Stages) -> _Stages:
        (stages, sums), row = so_far, row_at(jnp.asarray(table), index)
        (*a, _, c), weights = row[: count + 1], row[count + 1 :]
        here = jnp.where(index == count, sample[0], point + weighted(a, stages))
        # Without barriers XLA copies the stages that it reads, and repeats work for each sum.
        y, cotangent = jnp.split(lax.optimization_barrier(here), 2)
        slope, of_y, params = pull(t + c * tau, y, -tau * cotangent)
        add = functools.partial(_added, weights)
        sums = jax.tree.map(add, sums, lax.optimization_barrier(params))
        return with_row_at(stages, index, jnp.vstack([tau * slope, of_y])), sums

    sums = jax.tree.map(lambda x: jnp.zeros((len(tableau.errors) + 2, *x.shape), x.dtype), like)
    start = jnp.zeros((count + 1, *point.shape), tau.dtype), sums
    stages, sums = lax.fori_loop(
        jnp.int32(0), count + sample[1].astype(jnp.int32), add_stage, start
    )
    parts = [*(weighted(w, stages) for w in (tableau.b, *tableau.errors)), stages[-1]]
    y, cotangent = (_change([jnp.split(x, 2)[half] for x in parts]) for half in (0, 1))
    return BackStep(y, cotangent, {name: _change(list(x)) for name, x in sums.items()})


def _added(weights: Array, sums: Array, stage: Array) -> Array:
    """Add a stage of g to its weighted sums at once, since there may be millions of parameters."""
    weights = jnp.expand_dims(weights, range(1, sums.ndim))
    return sums + jnp.where(weights == 0, 0, weights * stage).astype(sums.dtype)


def _coefficients(tableau: Tableau) -> np.ndarray:
    """Tabulate for each stage its row of a, its node, and its weights in a `Change`.

    The sample is one more stage, so that the field and its pullback are compiled once.
    """
    table = np.column_stack([tableau.a, tableau.c, tableau.b, *tableau.errors])
    table = np.pad(table, (0, 1))
    table[-1, -1] = 1
    return table


def _change(parts: list[Array]) -> Change:
    return Change(parts[0], tuple(parts[1:-1]), parts[-1])
