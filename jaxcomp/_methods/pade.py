"""The denominator of a Padé approximant, for each element of an array of series at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A pole this many times nearer than the growth of the coefficients suggests is spurious.
_SPURIOUS = 3.0
# At a node, the denominator must keep this fraction of the size of its terms.
_CLEARANCE = 0.05


def denominator(series: Sequence[Array], degree: int, nodes: np.ndarray) -> list[Array]:
    """Return the coefficients of the denominator, after its leading 1.

    They are zero where the approximant is unreliable: where the Padé table is degenerate or nearly
    so, and where a pole lies near a node. Any bounded denominator gives an approximant of full
    order, so derivatives hold this one fixed.
    """
    series = lax.stop_gradient(list(series))
    coefficients = _solve(series, degree)
    sound = _is_regular(series, coefficients) & _clears(coefficients, nodes)
    return [jnp.where(sound, q, 0) for q in coefficients]


def _solve(series: Sequence[Array], degree: int) -> list[Array]:
    """Find the denominator that makes the last `degree` terms of denominator × series vanish.

    This is Gauss-Jordan elimination. A zero pivot gives no finite result, and so counts as a
    degenerate table.
    """
    orders = range(len(series) - degree, len(series))
    rows = [[*(series[k - j] for j in range(1, degree + 1)), -series[k]] for k in orders]
    system = jnp.stack([jnp.stack(row) for row in rows])
    for _ in range(degree):
        # Each pass clears the first column, drops it, and moves its pivot row to the bottom.
        pivot_row = system[:1, 1:] / system[:1, :1]
        system = jnp.concatenate([system[1:, 1:] - system[1:, :1] * pivot_row, pivot_row])
    return list(system[:, 0])


def _is_regular(series: Sequence[Array], coefficients: Sequence[Array]) -> Array:
    """Return True where the denominator has no spurious pole, judged by the series' growth.

    The test does not depend on the length of the step, or composition would not gain its order.
    """

    def log_size(x: Array) -> Array:  # continued to complex x, its real part is still log |x|
        return jnp.log(jnp.abs(x) + jnp.finfo(x.dtype).tiny)

    def growth_from(first: int) -> Array:
        # Two coefficients at each end, since every other one may vanish.
        ends = [k for k in (len(series) - 2, len(series) - 1) if k > first]
        rates = [(log_size(series[k]) - log_size(series[first])) / (k - first) for k in ends]
        return functools.reduce(jnp.maximum, rates)

    limit = jnp.minimum(growth_from(0), growth_from(1)) + math.log(_SPURIOUS)
    tests = [log_size(q) <= j * limit for j, q in enumerate(coefficients, 1)]
    return functools.reduce(jnp.logical_and, tests)


def _clears(coefficients: Sequence[Array], nodes: np.ndarray) -> Array:
    """Return True where the denominator stays clear of zero at every node."""
    x = nodes.astype(coefficients[0].dtype)[:, None, None]
    value, size = 1, 1
    for j, q in enumerate(coefficients, 1):
        value, size = value + q[None] * x**j, size + jnp.abs(q)[None] * x**j
    return jnp.all(jnp.abs(value) > _CLEARANCE * size, axis=0)
