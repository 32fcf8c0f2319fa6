"""Operations on real or complex arrays, so that one solver serves both kinds of step."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._tracing.continuation import Pair
from .._tracing.lanes import Tree

RealOrPair = TypeVar("RealOrPair", Array, Pair)  # real throughout, or complex throughout
Index: TypeAlias = int | slice | None | tuple[int | slice | None, ...]


class Pivots(NamedTuple):
    """What the elimination of a matrix finds for each component. The two differ if rows swap."""

    own: Array | Pair  # its diagonal entry, once the earlier components are eliminated
    signed: Array | Pair  # the product of these is the determinant


def part(x: Tree, index: Index) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], x)


def shape_of(x: Array | Pair) -> tuple[int, ...]:
    return jax.tree.leaves(x)[0].shape


def reshape(x: RealOrPair, shape: tuple[int, ...]) -> RealOrPair:
    return jax.tree.map(lambda leaf: leaf.reshape(shape), x)


def zeros_like(x: RealOrPair) -> RealOrPair:
    return jax.tree.map(jnp.zeros_like, x)


def magnitude(x: Array | Pair) -> Array:
    """Return the modulus, to within a factor of √2."""
    return functools.reduce(jnp.maximum, map(jnp.abs, jax.tree.leaves(x)))


def constant(values: ArrayLike, like: Array | Pair) -> np.ndarray:
    """Return real NumPy values in the precision of `like`."""
    return np.asarray(values, jax.tree.leaves(like)[0].dtype)


def complex_constant(values: np.ndarray | complex, like: Array | Pair) -> Pair:
    return Pair(constant(values.real, like), constant(values.imag, like))


def mix(matrix: np.ndarray, stages: RealOrPair) -> RealOrPair:
    """Apply a real matrix along the first axis of `(stages, size, lanes)`, in one fused loop."""
    terms = [x * constant(column, x) for x, column in _with_columns(stages, matrix)]
    return functools.reduce(operator.add, terms)


def complex_mix(matrix: np.ndarray, stages: Array | Pair) -> Pair:
    """Apply a complex matrix along the first axis."""
    terms = [x * complex_constant(column, x) for x, column in _with_columns(stages, matrix)]
    return functools.reduce(operator.add, terms)


def _with_columns(stages: Tree, matrix: np.ndarray) -> Iterator[tuple[Tree, np.ndarray]]:
    for j, column in enumerate(matrix.T):
        if column.any() or j == 0:
            yield part(stages, np.s_[j : j + 1]), column[:, None, None]


def stage_sum(weights: np.ndarray, stages: RealOrPair) -> RealOrPair:
    return part(mix(weights[None], stages), 0)
