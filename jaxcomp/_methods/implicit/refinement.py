"""Solve for the derivatives of the stages, by the iteration that found the stages themselves."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.dense import Dense
from ..._linalg.numbers import RealOrPair, magnitude
from ..._tracing.lanes import largest
from ..._types import FlatState
from .newton import Accuracy, Map, find_root


def refined(
    solve_roughly: Map[RealOrPair],
    y: FlatState,
    scale: FlatState | None,
    last_resort: Dense | None,
    is_transposed: bool,
    multiply: Map[RealOrPair],
    b: RealOrPair,
) -> RealOrPair:
    """Solve `multiply(x) = b` by iterative refinement of what `solve_roughly` gives.

    The result has the relative accuracy that `scale` asks of y, or nearly full accuracy with no
    scale. It is NaN where the iteration fails. With a scale a tangent is returned even then, so
    that its error estimate rejects the step.
    """
    # A cotangent may have faded to the edge of underflow, where no correction is small beside it.
    norm = largest(magnitude(b).max(axis=0))
    norm = jnp.where(norm == 0, 1, norm)
    b = jax.tree.map(lambda x: x / norm, b)
    guess = solve_roughly(b)
    size = magnitude(guess).max(axis=0)
    allowed = float(jnp.finfo(size.dtype).eps) ** (2 / 3) * largest(size)
    if scale is not None:
        units = jnp.maximum(scale / largest(scale), jnp.finfo(size.dtype).tiny ** 0.3)
        units = 1 / units if is_transposed else units
        typical = jnp.minimum(units * largest(size / units), largest(size))
        allowed = jnp.maximum(_precision(y, scale), 100 * jnp.finfo(y.dtype).eps) * typical
    accuracy = Accuracy(size, allowed)
    root = find_root(lambda x: multiply(x) - b, solve_roughly, guess, accuracy, True, last_resort)
    if scale is None or is_transposed:
        norm = jnp.where(root.converged, norm, jnp.nan)
    return jax.tree.map(lambda x: x * norm, root.z)


def _precision(y: FlatState, scale: FlatState) -> Array:
    """Infer the relative tolerance from the scale, or guess it for a state near zero."""
    digits = largest(y / scale)
    return jnp.where(digits > 1e3, 1 / jnp.maximum(digits, 1), jnp.finfo(y.dtype).eps ** 0.5)
