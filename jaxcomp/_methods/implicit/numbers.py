"""Operations on real or complex arrays, so that one solver serves both kinds of step."""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.continuation import Pair

Number = Any  # a real array, or a Pair of them


def part(x: Number, index: Any) -> Number:
    return jax.tree.map(lambda leaf: leaf[index], x)


def shape_of(x: Number) -> tuple[int, ...]:
    return jax.tree.leaves(x)[0].shape


def reshape(x: Number, shape: tuple[int, ...]) -> Number:
    return jax.tree.map(lambda leaf: leaf.reshape(shape), x)


def zeros_like(x: Number) -> Number:
    return jax.tree.map(jnp.zeros_like, x)


def magnitude(x: Number) -> Array:
    """The modulus, to within a factor of √2."""
    return functools.reduce(jnp.maximum, map(jnp.abs, jax.tree.leaves(x)))


def constant(values: Any, like: Number) -> Number:
    """NumPy values in the precision of `like`."""
    dtype = jax.tree.leaves(like)[0].dtype
    if np.iscomplexobj(values):
        return Pair(np.asarray(values.real, dtype), np.asarray(values.imag, dtype))
    return np.asarray(values, dtype)


def mix(matrix: np.ndarray, stages: Number) -> Number:
    """Apply a matrix along the first axis of `(stages, size, lanes)`, in one fused loop."""
    terms = [
        part(stages, np.s_[j : j + 1]) * constant(column[:, None, None], stages)
        for j, column in enumerate(matrix.T)
        if column.any() or j == 0
    ]
    return functools.reduce(operator.add, terms)


def stage_sum(weights: np.ndarray, stages: Number) -> Number:
    return part(mix(weights[None], stages), 0)
