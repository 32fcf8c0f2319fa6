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
    last: Array  # the change at the rate of the last stage
    sample: Array  # the same for a point of the caller's choice, or 0


class Rates(NamedTuple):
    """The last stage of one step, which in some pairs is the first of the next."""

    are_known: Array
    point: Array
    params: list[Array]

    @classmethod
    def unknown(cls, y: FlatState, params: list[Array]) -> Rates:
        return cls(jnp.array(False), jnp.vstack([y, y]), params)


class BackStep(NamedTuple):
    y: Change
    cotangent: Change
    params: list[Change]

    def rates(self, tau: Time, are_known: Array) -> Rates:
        point = jnp.vstack([self.y.last, self.cotangent.last])
        return Rates(
            are_known, point / tau, [(x.last / tau).astype(x.last.dtype) for x in self.params]
        )


class Start(NamedTuple):
    """`point` and `sample` each hold y above λ."""

    t: Time
    point: Array
    params: list[Array]  # only their shapes matter
    rates: Rates | None
    sample: Array
    takes_sample: Array


def step_back(tableau: Tableau, pull: Pull, start: Start, tau: Time) -> BackStep:
    count, table = len(tableau.b), _coefficients(tableau).astype(tau.dtype)

    def with_stage(index: Array | int, so_far: _Stages, new: Array, params: list[Array]) -> _Stages:
        """A parameter's stages are summed at once, since there may be millions of them."""
        weights, pairs = (
            _row(table, index)[count + 1 :, None, None],
            zip(so_far[1], params, strict=True),
        )
        stages = lax.dynamic_update_index_in_dim(
            so_far[0], new, index, 0, allow_negative_indices=False
        )
        terms = ((x, jnp.where(weights == 0, 0, weights * more)) for x, more in pairs)
        return stages, [x + term.astype(x.dtype) for x, term in terms]

    def add_stage(index: Array, so_far: _Stages) -> _Stages:
        *a, _, c = _row(table, index)[: count + 1]
        here = jnp.where(index == count, start.sample, start.point + weighted(a, so_far[0]))
        # Without barriers XLA copies the stages that it reads, and repeats work for each sum.
        y, cotangent = jnp.split(lax.optimization_barrier(here), 2)
        slope, of_y, params = pull(start.t + c * tau, y, -tau * cotangent)
        new = jnp.vstack([tau * slope, of_y])
        return with_stage(index, so_far, new, lax.optimization_barrier(params))

    sums = [jnp.zeros((len(tableau.errors) + 3, *x.shape), x.dtype) for x in start.params]
    first, so_far = jnp.int32(0), (jnp.zeros((count + 1, *start.point.shape), tau.dtype), sums)
    if start.rates is not None:
        first = start.rates.are_known.astype(jnp.int32)
        point, *params = (
            jnp.where(first, tau * x, 0) for x in (start.rates.point, *start.rates.params)
        )
        so_far = with_stage(0, so_far, point, params)
    stages, sums = lax.fori_loop(
        first, count + start.takes_sample.astype(jnp.int32), add_stage, so_far
    )
    parts = [*(weighted(w, stages) for w in (tableau.b, *tableau.errors)), *stages[-2:]]
    y, cotangent = (_change([jnp.split(x, 2)[half] for x in parts]) for half in (0, 1))
    return BackStep(y, cotangent, [_change(list(x)) for x in sums])


def _coefficients(tableau: Tableau) -> np.ndarray:
    """For each stage its row of a, its node, and its weight in each part of a `Change`.

    The sample is one more stage, so that the field and its pullback are compiled once.
    """
    table = np.column_stack([tableau.a, tableau.c, tableau.b, *tableau.errors])
    table = np.pad(table, ((0, 1), (0, 2)))
    table[-2:, -2:] = np.eye(2)
    return table


def _row(table: np.ndarray, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _change(parts: list[Array]) -> Change:
    return Change(parts[0], tuple(parts[1:-2]), *parts[-2:])
